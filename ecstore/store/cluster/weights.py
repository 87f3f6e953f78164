"""Draws n of N slots, each as often as its weight asks and the rule on domains allows. No I/O.

The rule is that shards are dealt to the domains in turn, so that no domain has two more than
another which still has a free slot.
"""

import math
import random
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count

Domains = tuple[tuple[float, ...], ...]
"""The weights of each domain's slots."""

_LOG_LIMIT = 300.0
_HALVINGS = 64


@lru_cache(maxsize=64)
def chances(domains: Domains, n: int) -> Domains:
    """How likely each slot is to be among the n. None is over 1, and together they make n."""
    limits = _limits(domains, n)

    def totals(scale: float) -> list[float]:
        free = (sum(_capped(weights, scale)) for weights in domains)
        return [min(max(x, low), high) for x, (low, high) in zip(free, limits, strict=True)]

    def divide(weights: Sequence[float], total: float) -> tuple[float, ...]:
        return _capped(weights, _scale_for(lambda scale: sum(_capped(weights, scale)), total))

    return tuple(map(divide, domains, totals(_scale_for(lambda scale: sum(totals(scale)), n))))


def draw(domains: Domains, n: int, chance: random.Random) -> list[list[int]]:
    """The places of those chosen in each domain.

    This is systematic sampling. A domain's slots stay together on the line, so it gets its
    expected number, rounded up or down.
    """
    likely, limits = chances(domains, n), _limits(domains, n)
    while True:  # again only after an error in rounding
        chosen: list[list[int]] = [[] for _ in domains]
        position = chance.random()
        for domain in chance.sample(range(len(domains)), len(domains)):
            for place in chance.sample(range(len(domains[domain])), len(domains[domain])):
                position += likely[domain][place]
                if position >= 1:
                    position -= 1
                    chosen[domain].append(place)
        within = all(low <= len(x) <= high for x, (low, high) in zip(chosen, limits, strict=True))
        if within and sum(map(len, chosen)) == n:
            return chosen


def _limits(domains: Domains, n: int) -> list[tuple[int, int]]:
    """The fewest and the most shards that each domain may get."""
    sizes = list(map(len, domains))
    turns = next(turn for turn in count(1) if sum(min(size, turn) for size in sizes) >= n)
    return [(min(size, turns - 1), min(size, turns)) for size in sizes]


def _capped(weights: Sequence[float], scale: float) -> tuple[float, ...]:
    return tuple(min(1.0, weight * scale) for weight in weights)


def _scale_for(total_at: Callable[[float], float], total: float) -> float:
    low, high = -_LOG_LIMIT, _LOG_LIMIT
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if total_at(math.exp(middle)) < total else (low, middle)
    return math.exp(high)
