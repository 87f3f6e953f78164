"""The rank test: a view leaks nothing exactly when the random symbols alone give it its rank."""

import math
import random
from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecstore.coding.field import Field, Matrix, gf
from ecstore.coding.scheme import Scheme
from ecstore.coding.solver import Solver

_BUDGET = 120_000_000  # field multiplications: counting work, not time, gives one answer anywhere
_CALL_COST = 10_000
_MAX_VIEWS = 20_000
_BATCH_CELLS = 1 << 20
_MESSAGE_COLUMNS = 32


class View(NamedTuple):
    """The shards that an eavesdropper reads, and those whose cheap repairs it watches."""

    seen: tuple[int, ...]
    watched: tuple[int, ...]

    def __str__(self) -> str:
        repairs = f" with the repairs of {list(self.watched)}" if self.watched else ""
        return f"shards {list(self.seen)}{repairs}"


class Audit(NamedTuple):
    views: int
    tested: int
    leak: View | None


def audit(solver: Solver, field: Field = gf) -> Audit:
    """Test the views that the code claims are safe: all if that is affordable, else a sample."""
    scheme = solver.scheme
    if not (scheme.secrecy or scheme.secret_repairs):
        return Audit(0, 0, None)
    reads = repair_reads(scheme)
    watches = min(scheme.secret_repairs, len(reads))
    total = math.comb(len(reads), watches) * math.comb(scheme.n - watches, scheme.secrecy)
    views = (_all if total <= _MAX_VIEWS else _sample)(scheme, reads, watches)
    rows, meter = _rows(solver), _Metered(field)
    tested, size = 0, 1
    while size > 0 and (batch := list(islice(views, size))):
        symbols = [
            sorted(set(scheme.symbols_of(seen)).union(*(reads[shard] for shard in watched)))
            for seen, watched in batch
        ]
        stack = np.zeros((len(batch), max(map(len, symbols)), rows.shape[1]), np.uint8)
        for matrix, shown in zip(stack, symbols, strict=True):
            matrix[: len(shown)] = rows[shown]
        leaks = meter.pivots(stack)[:, len(scheme.random) :].any(axis=1)
        tested += len(batch)
        if leaks.any():
            return Audit(total, tested, batch[int(leaks.argmax())])
        affordable = (_BUDGET - meter.spent) * tested // (meter.spent + 1)
        size = min(affordable, 4 * tested, max(1, _BATCH_CELLS // (stack[0].size + 1)))
    return Audit(total, tested, None)


class _Metered(Field):
    """Counts the work done, which for sparse views is far less than their size suggests."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self.spent = 0

    def multiply(self, left: ArrayLike, right: ArrayLike) -> Matrix:
        product = self._field.multiply(left, right)
        self.spent += product.size + _CALL_COST
        return product

    def invert(self, values: ArrayLike) -> Matrix:
        return self._field.invert(values)


def repair_reads(scheme: Scheme) -> dict[int, set[int]]:
    """For each shard with a cheap repair, all that any such repair may read."""
    reads: dict[int, set[int]] = {}
    for repair in scheme.repairs:
        reads.setdefault(repair.shard, set()).update(*scheme.reads_of(repair))
    return dict(sorted(reads.items()))


def _rows(solver: Solver) -> Matrix:
    """Each stored symbol in terms of the random symbols, and then of the message.

    A long message is stood in for by 32 arbitrary mixes of it, which hide a leak once in 2 ** 256.
    """
    message, keys = len(solver.scheme.message), len(solver.scheme.random)
    mixes = gf.seeded("audit", message, _MESSAGE_COLUMNS)
    if message <= _MESSAGE_COLUMNS:
        mixes = np.eye(message, dtype=np.uint8)
    free = np.zeros((message + keys, keys + mixes.shape[1]), np.uint8)
    free[:message, keys:], free[message:, :keys] = mixes, np.eye(keys, dtype=np.uint8)
    return solver.evaluate(free, range(solver.scheme.stored))


def _all(scheme: Scheme, reads: dict[int, set[int]], watches: int) -> Iterator[View]:
    """Shuffled, so that they are a fair sample if the budget runs out."""
    views = [
        View(seen, watched)
        for watched in combinations(reads, watches)
        for seen in combinations(sorted(set(range(scheme.n)) - set(watched)), scheme.secrecy)
    ]
    random.Random(scheme.spec).shuffle(views)
    return iter(views)


def _sample(scheme: Scheme, reads: dict[int, set[int]], watches: int) -> Iterator[View]:
    draw = random.Random(scheme.spec)
    for _ in range(_MAX_VIEWS):
        watched = sorted(draw.sample(list(reads), watches))
        seen = draw.sample(sorted(set(range(scheme.n)) - set(watched)), scheme.secrecy)
        yield View(tuple(sorted(seen)), tuple(watched))
