"""Repeats a code's proofs with arithmetic that is not ours. It imports galois, lazily."""

from collections import defaultdict
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel

from ecstore.coding.code import Code
from ecstore.coding.field import Field, Matrix, elements
from ecstore.coding.losses import Losses
from ecstore.coding.secrecy import audit

_PROBE_WIDTH = 16


class Certificate(BaseModel, frozen=True):
    """What was confirmed. Unless `exhaustive`, some patterns or views were only sampled."""

    spec: str
    fingerprint: str
    exhaustive: bool
    tolerance: int
    patterns: int
    patterns_tested: int
    secrecy: int
    secret_repairs: int
    views: int
    views_tested: int


def certify(code: Code) -> Certificate:
    """Confirm the code's encoder, tolerance and secrecy, or raise a `ValueError`."""
    field = _galois()
    _check_encoder(code, field)
    tally = Losses(code.solver, field).confirm(code.tolerance)
    if tally.survived < tally.tested:
        raise ValueError(f"{code.spec} does not survive every loss of {code.tolerance} shards")
    views = audit(code.solver, field)
    if views.leak:
        raise ValueError(f"{code.spec} is not secure: the data leaks from {views.leak}")
    return Certificate(
        spec=code.spec,
        fingerprint=code.fingerprint,
        exhaustive=tally.tested == tally.patterns and views.tested == views.views,
        tolerance=code.tolerance,
        patterns=tally.patterns,
        patterns_tested=tally.tested,
        secrecy=code.secrecy,
        secret_repairs=code.secret_repairs,
        views=views.views,
        views_tested=views.tested,
    )


class _Galois(Field):
    def __init__(self) -> None:
        import galois

        # Building the tables in Python spares compiling code that would run only once.
        self._field = galois.GF(
            2**8,
            irreducible_poly=0x11D,
            primitive_element=2,
            verify=False,
            compile="python-calculate",
        )
        self._field.compile("jit-lookup")

    def multiply(self, left: ArrayLike, right: ArrayLike) -> Matrix:
        return np.asarray(self._field(elements(left)) * self._field(elements(right)), np.uint8)

    def invert(self, values: ArrayLike) -> Matrix:
        return np.asarray(np.reciprocal(self._field(elements(values))), np.uint8)


@cache
def _galois() -> Field:
    return _Galois()


def _check_encoder(code: Code, field: Field) -> None:
    """The other tests read their matrices off the encoder, so its words must meet the checks."""
    scheme = code.scheme
    if not code.decodes(range(code.n)):
        raise ValueError(f"{code.spec} does not decode even with every shard")
    blocks = defaultdict(list)
    for matrix, symbols in scheme.blocks:
        blocks[matrix].append(symbols)
    checked = sorted({symbol for _, symbols in scheme.blocks for symbol in symbols})
    probe = field.seeded("certify", len(scheme.free), _PROBE_WIDTH)
    values = np.zeros((scheme.symbols, _PROBE_WIDTH), np.uint8)
    values[checked] = code.solver.evaluate(probe, checked)
    for matrix, columns in blocks.items():
        words = values[np.array(columns).T].reshape(len(columns[0]), -1)
        if field.matmul(scheme.arrays[matrix], words).any():
            raise ValueError(f"{code.spec} encodes words that fail its own checks")
