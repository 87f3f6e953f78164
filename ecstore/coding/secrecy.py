"""The rank test: a view leaks nothing exactly when the random symbols alone give it its rank."""

import math
import random
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ecstore.coding.field import Field, Matrix, gf
from ecstore.coding.scheme import Scheme
from ecstore.coding.solver import Solver

_BUDGET = 2_000_000_000  # field multiplications, were the matrices dense
_MAX_VIEWS = 100_000
_BATCH_CELLS = 1 << 22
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
    rows = _rows(solver)
    height = scheme.secrecy * scheme.alpha + sum(sorted(map(len, reads.values()))[::-1][:watches])
    cells = max(1, height * rows.shape[1])
    limit = min(_MAX_VIEWS, max(1, _BUDGET // (cells * min(height + 1, rows.shape[1]))))
    every = total <= limit
    views = list(_all(scheme, reads, watches) if every else _sample(scheme, reads, watches, limit))
    step = max(1, _BATCH_CELLS // cells)
    for start in range(0, len(views), step):
        batch = views[start : start + step]
        stack = np.zeros((len(batch), height, rows.shape[1]), np.uint8)
        for matrix, (seen, watched) in zip(stack, batch, strict=True):
            symbols = sorted(set(scheme.symbols_of(seen)).union(*(reads[s] for s in watched)))
            matrix[: len(symbols)] = rows[symbols]
        leaks = field.pivots(stack)[:, len(scheme.random) :].any(axis=1)
        if leaks.any():
            return Audit(total, start + len(batch), batch[int(leaks.argmax())])
    return Audit(total, len(views), None)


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
    for watched in combinations(reads, watches):
        for seen in combinations(sorted(set(range(scheme.n)) - set(watched)), scheme.secrecy):
            yield View(seen, watched)


def _sample(scheme: Scheme, reads: dict[int, set[int]], watches: int, count: int) -> Iterator[View]:
    draw = random.Random(scheme.spec)
    for _ in range(count):
        watched = sorted(draw.sample(list(reads), watches))
        seen = draw.sample(sorted(set(range(scheme.n)) - set(watched)), scheme.secrecy)
        yield View(tuple(sorted(seen)), tuple(watched))
