"""Given these symbols, compute those: the one question behind encoding, reading and repair.

The solver peels, solving each block of checks once few enough of its symbols are unknown. If
that stalls, it guesses symbols until peeling can finish, and eliminates over the guesses alone.
"""

import copy
import heapq
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from ecstore.coding.compiler import run_rules
from ecstore.coding.field import Matrix, gf
from ecstore.coding.lazy import lazy
from ecstore.coding.rules import Rule, Rules, expand, slice_rules
from ecstore.coding.scheme import Scheme

_PROBE_WIDTH = 16  # a random probe misses a fault once in 256 ** 16
_CACHED_COEFFICIENTS = 1 << 21
_CACHED_SYMBOLS = 1 << 18
_NEVER = 1 << 30


class Solver:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.blocks_of: list[list[tuple[int, int]]] = [[] for _ in range(scheme.symbols)]
        for block, (_, symbols) in enumerate(scheme.blocks):
            for column, symbol in enumerate(symbols):
                self.blocks_of[symbol].append((block, 1 << column))
        ranks = [gf.rank(matrix) for matrix in scheme.arrays]
        self.needs = [len(symbols) - ranks[matrix] for matrix, symbols in scheme.blocks]
        largest = max((matrix.size for matrix in scheme.arrays), default=1)
        solutions = min(8192, max(4, _CACHED_COEFFICIENTS // largest))
        self.solve_block = lru_cache(maxsize=solutions)(self._solve_block)
        peelings = min(256, max(3, _CACHED_SYMBOLS // scheme.symbols))
        self._peel = lru_cache(maxsize=peelings)(self._peel_afresh)

    def derive(
        self, wanted: Iterable[int], known: frozenset[int], free: frozenset[int] = frozenset()
    ) -> tuple[Rules, set[int]] | None:
        """Rules for the wanted symbols and the known ones they use, or None if there are none.

        Where there is a choice, it uses few known symbols, not counting the free ones.
        """
        targets = sorted(wanted)
        peeled = self._peel(known, free)
        unsolved = [symbol for symbol in targets if not peeled.solved[symbol]]
        if not unsolved:
            return slice_rules(peeled.rules, targets)
        more = _eliminate(peeled, unsolved)
        return None if more is None else slice_rules(peeled.rules | more, targets)

    @lazy
    def encoding(self) -> Rules:
        """Rules for every symbol that matters, from the message and random symbols."""
        scheme = self.scheme
        wanted = {*range(scheme.stored), *(s for _, symbols in scheme.blocks for s in symbols)}
        derived = self.derive(wanted, frozenset(scheme.free))
        if derived is None:
            raise ValueError("its checks do not determine every symbol from the message")
        return derived[0]

    def evaluate(self, free: Matrix, symbols: Iterable[int]) -> Matrix:
        """Encode rows of message and random values, and give the rows of these symbols."""
        return run_rules(self.encoding, self.scheme.free, free, symbols)

    def validate(self) -> None:
        """Raise unless every message has an encoding, and decodes from it."""
        scheme = self.scheme
        probe = gf.seeded("validate", len(scheme.free), _PROBE_WIDTH)
        checks = _checks(scheme, range(len(scheme.blocks)))
        if run_rules(self.encoding | checks, scheme.free, probe, checks).any():
            raise ValueError("its checks contradict each other for some messages")
        if self.derive(scheme.message, frozenset(range(scheme.stored))) is None:
            raise ValueError("its shards do not determine the message")

    def _peel_afresh(self, known: frozenset[int], free: frozenset[int]) -> "_Peeling":
        peeling = _Peeling(self, known)
        peeling.learn(sorted(known & free), cost=0)
        peeling.learn(sorted(known - free), cost=1)
        return peeling

    def _solve_block(self, matrix: int, known: int) -> list[tuple[int, tuple[int, ...], bytes]]:
        """Each column that follows from a mask of known ones, with its sources and coefficients."""
        array = self.scheme.arrays[matrix]
        order = sorted(range(array.shape[1]), key=lambda column: known >> column & 1)
        unknown = len(order) - known.bit_count()
        reduced, leads = gf.reduce(array[:, order])
        return [
            (order[lead], *Rule.of(order[unknown:], row[unknown:]))
            for row, lead in zip(reduced, leads, strict=True)
            if lead < unknown and np.count_nonzero(row[:unknown]) == 1
        ]


class _Peeling:
    """Solves the cheapest symbol first, where a symbol costs the sum of its sources."""

    def __init__(self, solver: Solver, known: Iterable[int]) -> None:
        self.solver = solver
        self.rules: Rules = {}
        self.solved = bytearray(solver.scheme.symbols)
        for symbol in known:
            self.solved[symbol] = True
        self._costs = [0] * solver.scheme.symbols
        self._masks = [0] * len(solver.needs)
        self._needs = solver.needs.copy()
        self._queue: list[tuple[int, int, int, Rule]] = []
        for block, need in enumerate(solver.needs):
            if not need:
                self._offer(block)

    def branch(self) -> "_Peeling":
        """A copy to carry on with, which keeps only the rules found from here on."""
        other = copy.copy(self)
        other.rules, other._queue = {}, []
        other.solved, other._costs = self.solved.copy(), self._costs.copy()
        other._masks, other._needs = self._masks.copy(), self._needs.copy()
        return other

    def learn(self, symbols: Iterable[int], cost: int) -> None:
        for symbol in symbols:
            self._settle(symbol, cost)
        while self._queue:
            total, _, symbol, rule = heapq.heappop(self._queue)
            if not self.solved[symbol]:
                self.rules[symbol] = rule
                self._settle(symbol, total)

    def _settle(self, symbol: int, cost: int) -> None:
        self.solved[symbol], self._costs[symbol] = True, cost
        masks, needs = self._masks, self._needs
        for block, bit in self.solver.blocks_of[symbol]:
            masks[block] |= bit
            needs[block] -= 1
            if needs[block] <= 0:
                self._offer(block)

    def _offer(self, block: int) -> None:
        matrix, symbols = self.solver.scheme.blocks[block]
        solutions = self.solver.solve_block(matrix, self._masks[block])
        for column, columns, coefficients in solutions:
            if not self.solved[symbols[column]]:
                sources = tuple([symbols[source] for source in columns])
                cost = sum(map(self._costs.__getitem__, sources))
                rule = Rule(sources, coefficients)
                heapq.heappush(self._queue, (cost, len(sources), symbols[column], rule))
        if len(solutions) + self._masks[block].bit_count() == len(symbols):
            self._needs[block] = _NEVER


def _checks(scheme: Scheme, blocks: Iterable[int]) -> Rules:
    """A rule for each check, under a negative number. In a codeword they all give zero."""
    rows = [[Rule.of(range(len(row)), row) for row in matrix] for matrix in scheme.arrays]
    checks: Rules = {}
    for matrix, symbols in map(scheme.blocks.__getitem__, blocks):
        for columns, coefficients in rows[matrix]:
            checks[~len(checks)] = Rule(tuple([symbols[c] for c in columns]), coefficients)
    return checks


def _eliminate(peeled: _Peeling, wanted: Sequence[int]) -> Rules | None:
    """Rules for symbols that peeling left unsolved, or None if any of them is undetermined."""
    unknown, blocks = _tangle(peeled, wanted)
    guesses, rules = _guess(peeled, unknown)
    checks = _checks(peeled.solver.scheme, blocks)
    # With every solved symbol at zero, what remains is the effect of the guesses.
    zeros = {s: Rule((), b"") for rule in checks.values() for s in rule.sources if peeled.solved[s]}
    effects, watched = zeros | rules | checks, list(checks)
    if len(guesses) > _PROBE_WIDTH:
        # A narrow probe shows which checks bind the guesses. If none does, that settles it.
        probe = gf.seeded("guesses", len(guesses), _PROBE_WIDTH)
        moved = run_rules(effects, guesses, probe, [*checks, *wanted]).max(axis=1)
        watched = list(compress(checks, moved))
        if not watched and moved.any():
            return None

    identity = np.eye(len(guesses), dtype=np.uint8)
    effect = run_rules(effects, guesses, identity, [*watched, *wanted])
    chosen = gf.reduce(effect[: len(watched)].T)[1]
    settled = len(chosen) == len(guesses)
    targets = guesses if settled else wanted
    weights = _combine(effect[chosen], identity if settled else effect[len(watched) :])
    if weights is None:
        return None
    # Each target plus its mix of checks is still that target, and the guesses cancel in it.
    sums = dict(zip(targets, np.eye(len(targets), dtype=np.uint8), strict=True))
    sums.update(zip((watched[row] for row in chosen), weights.T, strict=True))
    terms = expand(rules | checks, sums)
    symbols, matrix = list(terms), np.array(list(terms.values())).T
    return rules | {t: Rule.of(symbols, row) for t, row in zip(targets, matrix, strict=True)}


def _tangle(peeled: _Peeling, wanted: Sequence[int]) -> tuple[set[int], list[int]]:
    """The unsolved symbols that blocks tie to the wanted ones, and those blocks."""
    solver = peeled.solver
    unknown, pending = set(wanted), list(wanted)
    blocks: set[int] = set()
    while pending:
        for block, _ in solver.blocks_of[pending.pop()]:
            if block not in blocks:
                blocks.add(block)
                symbols = solver.scheme.blocks[block][1]
                fresh = [s for s in symbols if not peeled.solved[s] and s not in unknown]
                unknown.update(fresh)
                pending.extend(fresh)
    return unknown, sorted(blocks)


def _guess(peeled: _Peeling, unknown: set[int]) -> tuple[list[int], Rules]:
    """Symbols from which peeling finds all the unknown ones, and the rules that it finds."""
    alpha, stored = peeled.solver.scheme.alpha, peeled.solver.scheme.stored
    damage = Counter(symbol // alpha for symbol in unknown)
    branch = peeled.branch()
    guesses = []
    # Completing the least damaged shards first keeps the guesses few.
    for symbol in sorted(unknown, key=lambda s: (s >= stored, damage[s // alpha], s)):
        if not branch.solved[symbol]:
            guesses.append(symbol)
            branch.learn([symbol], cost=1)
    return guesses, branch.rules


def _combine(rows: Matrix, goals: Matrix) -> Matrix | None:
    """Weights with `weights @ rows == goals`, for independent rows, or None if there are none."""
    count = len(rows)
    reduced, leads = gf.reduce(np.hstack([rows.T, goals.T]))
    return reduced[:, count:].T if len(leads) == count else None
