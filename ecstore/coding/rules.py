"""Rules say how one symbol follows from others. A list of them, in order, is a derivation."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ecstore.coding.field import Matrix, gf


class Rule(NamedTuple):
    """A symbol is the sum of these sources, each times its coefficient, none of them zero."""

    sources: tuple[int, ...]
    coefficients: bytes

    @classmethod
    def of(cls, symbols: Sequence[int], row: Matrix) -> "Rule":
        used = np.flatnonzero(row)
        return cls(tuple(symbols[column] for column in used.tolist()), row[used].tobytes())


Rules: TypeAlias = dict[int, Rule]
"""By target. Each source is either the target of an earlier rule or has no rule."""


def slice_rules(rules: Mapping[int, Rule], wanted: Iterable[int]) -> tuple[Rules, set[int]]:
    """Only the rules that the wanted symbols depend on, and the symbols that those start from.

    The order is depth first, so a symbol is computed just before its first use.
    """
    kept: Rules = {}
    leaves: set[int] = set()
    stack = [(symbol, False) for symbol in reversed(list(wanted))]
    while stack:
        symbol, ready = stack.pop()
        if ready:
            kept[symbol] = rules[symbol]
        elif symbol not in rules:
            leaves.add(symbol)
        elif symbol not in kept:
            stack.append((symbol, True))
            stack.extend((source, False) for source in reversed(rules[symbol].sources))
    return kept, leaves


def expand(rules: Rules, sums: Mapping[int, Matrix]) -> dict[int, Matrix]:
    """Rewrite several sums, given as each symbol's coefficient in each, without any target."""
    terms = dict(sums)
    for target in reversed(rules):
        weights = terms.pop(target, None)
        if weights is None:
            continue
        sources, coefficients = rules[target]
        products = gf.multiply(np.frombuffer(coefficients, np.uint8)[:, None], weights)
        for source, product in zip(sources, products, strict=True):
            terms[source] = terms[source] ^ product if source in terms else product
    return terms
