"""Which sets of lost shards a code survives, tested thousands at a time."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations, islice
from operator import or_
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ecstore.coding.field import Field, Matrix, gf
from ecstore.coding.lazy import lazy
from ecstore.coding.solver import Solver

Pattern: TypeAlias = tuple[int, ...]
Method: TypeAlias = Literal["proved", "enumerated", "sampled"]

_BATCH = 4096
MAX_PATTERNS = 500_000
_MAX_MINORS = 20_000
_DENSE_SYMBOLS = 512  # up to here, one dense matrix of checks is worth having
# Budgets count work, not time, so that every machine reaches the same answer.
_PEEL_BUDGET = 2_000_000  # operations on a batch, in one sweep of the blocks
_RANK_BUDGET = 200_000_000  # field multiplications
_SOLVER_BUDGET = 1_000_000  # symbols visited


class UncheckableError(ValueError):
    """A code is too large for every loss to be tested."""

    def __init__(self, n: int, losses: int) -> None:
        super().__init__(f"the ways to lose {losses} of its {n} shards take too long to check")


class Tolerance(NamedTuple):
    losses: int
    method: Method


class Tally(NamedTuple):
    """Of the `patterns` ways to lose some number of shards, how many were tested and survived."""

    patterns: int
    tested: int
    survived: int


class Losses:
    def __init__(self, solver: Solver, field: Field = gf) -> None:
        self._solver, self._scheme, self._field = solver, solver.scheme, field
        self._complete: dict[int, Tally] = {}

    @lazy
    def tolerance(self) -> Tolerance:
        floor = self._proved()
        # After a promise was tested, the next loss usually settles it.
        for losses, tally in list(self._complete.items()):
            if losses > floor and tally.survived == tally.patterns:
                beyond = self.tally(losses + 1, stop_at_failure=True)
                if beyond.survived < beyond.tested:
                    return Tolerance(losses, "enumerated")
        for losses in range(self._ceiling(floor), floor, -1):
            tally = self.tally(losses, stop_at_failure=True)
            if tally.survived == tally.tested:
                whole = tally.tested == tally.patterns
                return Tolerance(losses, "enumerated" if whole else "sampled")
        return Tolerance(floor, "proved")

    def guarantees(self, losses: int) -> bool:
        """Whether any loss of this many shards is survived. A sample is never the ground for it."""
        tally = self.confirm(losses)
        if tally.survived == tally.tested < tally.patterns:
            raise UncheckableError(self._scheme.n, losses)
        return tally.survived == tally.patterns

    def confirm(self, losses: int) -> Tally:
        """Try to show that any loss of this many shards is survived."""
        if losses > self._proved():
            return self.tally(losses, stop_at_failure=True)
        total = math.comb(self._scheme.n, losses)
        return Tally(total, total, total)

    def tally(self, losses: int, stop_at_failure: bool = False) -> Tally:
        """Test every way to lose this many shards if that is affordable, and else a sample."""
        tally = self._complete.get(losses) or self._tally(losses, stop_at_failure)
        if tally.tested == tally.patterns:
            self._complete[losses] = tally
        return tally

    def _tally(self, losses: int, stop_at_failure: bool) -> Tally:
        n = self._scheme.n
        total = math.comb(n, losses)
        if n - losses < self._scheme.fewest_shards:
            return Tally(total, total, 0)
        sweep = sum(self._scheme.arrays[matrix].size for matrix, _ in self._scheme.blocks)
        limit = min(MAX_PATTERNS, _BATCH * max(3, _PEEL_BUDGET // (sweep + 1)))
        hard_limit = self._affordable(losses)
        tested = survived = hard = 0
        if total <= limit:
            for batch in _batches(combinations(range(n), losses)):
                rest = self._unpeeled(batch)
                hard += len(rest)
                if hard > hard_limit:
                    break
                tested += len(batch)
                survived += len(batch) - len(rest) + sum(self._solved(rest))
                if tested == total or (stop_at_failure and survived < tested):
                    return Tally(total, tested, survived)
        batch = _sample(n, losses, min(total - 1, _BATCH))
        share = max(1, len(self._unpeeled(batch))) / len(batch)
        batch = batch[: max(1, int(hard_limit / 4 / share))]
        return Tally(total, len(batch), sum(self.survived(batch)))

    def survived(self, patterns: Sequence[Pattern]) -> list[bool]:
        """For each pattern, all of one size, whether the other shards decode."""
        results: list[bool] = []
        for batch in _batches(iter(patterns)):
            rest = self._unpeeled(batch)
            answers = dict(zip(rest, self._solved(rest), strict=True))
            results.extend(answers.get(pattern, True) for pattern in batch)
        return results

    def _proved(self) -> int:
        """An MDS block of r checks, on sub-chunks of different shards, repairs any r losses."""
        scheme = self._scheme
        covered = [0] * scheme.stored
        for matrix, symbols in scheme.blocks:
            shards = {symbol // scheme.alpha for symbol in symbols}
            if len(shards) == len(symbols) and max(shards) < scheme.n:
                for symbol in symbols:
                    covered[symbol] = max(covered[symbol], self._strengths[matrix])
        return min(covered)

    def _ceiling(self, floor: int) -> int:
        """Losing all the shards that one message symbol changes is fatal, however rare."""
        scheme = self._scheme
        ceiling = scheme.n - scheme.fewest_shards
        if ceiling <= floor:
            return floor
        rows = range(0, len(scheme.message), -(-len(scheme.message) // 256))
        units = np.zeros((len(scheme.free), len(rows)), np.uint8)
        units[rows, range(len(rows))] = 1
        words = self._solver.evaluate(units, range(scheme.stored))
        weights = words.reshape(scheme.n, scheme.alpha, -1).any(axis=1).sum(axis=0)
        return min(ceiling, int(weights.min()) - 1)

    @lazy
    def _strengths(self) -> list[int]:
        """For each matrix, how many unknowns it always solves: its rank if MDS, otherwise 0."""
        return [_strength(matrix, self._field) for matrix in self._scheme.arrays]

    def _unpeeled(self, patterns: Sequence[Pattern]) -> list[Pattern]:
        """Peel all the patterns at once, as one bit each of an integer per symbol."""
        scheme = self._scheme
        lost = np.zeros((scheme.n, len(patterns)), np.bool_)
        lost[np.array(patterns, np.intp).T, np.arange(len(patterns))] = True
        shards = [int.from_bytes(row, "little") for row in np.packbits(lost, 1, "little")]
        unknown = [bits for bits in shards for _ in range(scheme.alpha)]
        unknown += [(1 << len(patterns)) - 1] * (scheme.symbols - scheme.stored)
        blocks = [(self._strengths[m], block) for m, block in scheme.blocks if self._strengths[m]]

        def any_unknown(symbols: Iterable[int]) -> int:
            return reduce(or_, map(unknown.__getitem__, symbols))

        # Either will do, since all the shards together decode.
        while stuck := any_unknown(scheme.message) & any_unknown(range(scheme.stored)):
            if not sum(_peel_block(unknown, *block) for block in blocks):
                break
            blocks = [block for block in reversed(blocks) if any(unknown[s] for s in block[1])]
        return [pattern for bit, pattern in enumerate(patterns) if stuck >> bit & 1]

    def _affordable(self, losses: int) -> int:
        """How many patterns of this size `_solved` may be given."""
        if self._scheme.stored > _DENSE_SYMBOLS:
            return max(32, _SOLVER_BUDGET // (8 * self._scheme.symbols))
        height = self._scheme.stored - len(self._scheme.free) + 1
        return max(32, _RANK_BUDGET // (height * (losses * self._scheme.alpha) ** 2 + 1))

    def _solved(self, patterns: Sequence[Pattern]) -> list[bool]:
        scheme = self._scheme
        if not patterns or scheme.stored > _DENSE_SYMBOLS:
            kept = (scheme.symbols_of(set(range(scheme.n)) - set(lost)) for lost in patterns)
            return [self._solver.derive(scheme.message, frozenset(k)) is not None for k in kept]
        checks, decoder = self._dense
        columns = np.array([scheme.symbols_of(lost) for lost in patterns], np.intp)
        ranks = self._field.pivots(checks[:, columns].swapaxes(0, 1)).sum(axis=1)
        results: list[bool] = (ranks == columns.shape[1]).tolist()
        if scheme.random:
            # Lost shards that cannot be rebuilt are harmless if the message does not need them.
            doubtful = np.flatnonzero(ranks < columns.shape[1])
            both = np.vstack([checks, decoder])[:, columns[doubtful]].swapaxes(0, 1)
            for index, rank in zip(doubtful, self._field.pivots(both).sum(axis=1), strict=True):
                results[index] = bool(rank == ranks[index])
        return results

    @lazy
    def _dense(self) -> tuple[Matrix, Matrix]:
        """Matrices that take the stored symbols to zero, and to the message."""
        scheme = self._scheme
        free = np.eye(len(scheme.free), dtype=np.uint8)
        generator = self._solver.evaluate(free, range(scheme.stored))
        identity = np.eye(scheme.stored, dtype=np.uint8)
        reduced, leads = self._field.reduce(np.hstack([generator, identity]))
        rank = sum(lead < len(free) for lead in leads)
        return reduced[rank:, len(free) :], reduced[: len(scheme.message), len(free) :]


def _sample(n: int, size: int, count: int) -> list[Pattern]:
    """Seeded draws, with replacement, of `size` numbers below n."""
    draw = random.Random(f"{n},{size}")
    return [tuple(sorted(draw.sample(range(n), size))) for _ in range(count)]


def _batches(patterns: Iterator[Pattern]) -> Iterator[list[Pattern]]:
    while batch := list(islice(patterns, _BATCH)):
        yield batch


def _peel_block(unknown: list[int], strength: int, symbols: Sequence[int]) -> bool:
    """Solve the block in each pattern where it has few enough unknowns. True if it did in any."""
    more_than = [0] * (strength + 1)
    for symbol in symbols:
        if bits := unknown[symbol]:
            for count in range(strength, 0, -1):
                more_than[count] |= more_than[count - 1] & bits
            more_than[0] |= bits
    if more_than[0] == more_than[-1]:
        return False
    for symbol in symbols:
        unknown[symbol] &= more_than[-1]
    return True


def _strength(matrix: Matrix, field: Field) -> int:
    reduced, leads = field.reduce(matrix)
    rank, rest = len(leads), np.delete(reduced, leads, axis=1)
    if not rest.all():
        return 0
    if min(rest.shape) <= 1 or _is_cauchy(rest, field):
        return rank
    if math.comb(matrix.shape[1], rank) * rank**3 > _MAX_MINORS * 64:
        return 0
    minors = reduced[:, list(combinations(range(matrix.shape[1]), rank))].swapaxes(0, 1)
    return rank if field.pivots(minors).all() else 0


def _is_cauchy(matrix: Matrix, field: Field) -> bool:
    """Whether it is a scaled Cauchy matrix, all of whose square parts are invertible.

    Those are the matrices whose entries' reciprocals have rank 2, with no row or column a
    multiple of another.
    """
    flipped = field.invert(matrix)
    return field.rank(flipped) == 2 and all(
        len({line.tobytes() for line in field.multiply(lines, field.invert(lines[:, :1]))})
        == len(lines)
        for lines in (flipped, flipped.T)
    )
