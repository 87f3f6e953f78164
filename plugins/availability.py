"""Codes in which a shard has several disjoint recovery sets, so a read can avoid slow nodes."""

import math
from itertools import combinations
from itertools import product as cartesian

from ecstore.coding import Design, codec

from .parts import (
    Layer,
    from_checks,
    grid_lines,
    require_shards,
    split_parities,
    xor,
)


@codec(example="product:r=3,t=2", specialist=True)
def product(r: int, t: int) -> Design:
    """Product: a cube with an XOR on every line. Each shard has t disjoint recovery sets of r."""
    _require_sets(r, t)
    require_shards((r + 1) ** t)
    cells = list(cartesian(range(r + 1), repeat=t))
    lines: dict[tuple[int, ...], list[int]] = {}
    for axis in range(t):
        for position, cell in enumerate(cells):
            lines.setdefault((axis, *cell[:axis], *cell[axis + 1 :]), []).append(position)
    return from_checks(len(cells), 2**t - 1, [xor(line) for line in lines.values()])


@codec(example="wang:r=3,t=2", specialist=True)
def wang(r: int, t: int) -> Design:
    """Wang et al.: t disjoint recovery sets of r for each shard, at an overhead of 1 + t/r."""
    _require_sets(r, t)
    require_shards(math.comb(r + t, t))
    subsets = list(combinations(range(r + t), t))
    stars: dict[tuple[int, ...], list[int]] = {}
    for position, subset in enumerate(subsets):
        for smaller in combinations(subset, t - 1):
            stars.setdefault(smaller, []).append(position)
    return from_checks(len(subsets), t, [xor(star) for star in stars.values()])


@codec(example="multilayer:k=6,width=3,delta=3-2,g=3", specialist=True)
def multilayer(k: int, width: int, delta: tuple[int, ...], g: int) -> Design:
    """Multi-layer: data in a grid, with delta-1 parities for each row, each column, and so on."""
    require_shards(k)
    if not 1 <= width <= k or min(delta) < 2:
        raise ValueError("width must be from 1 to k, and each delta at least 2")
    partitions = grid_lines(k, width, len(delta))
    return split_parities(k, [Layer(p, d - 1) for p, d in zip(partitions, delta, strict=True)], g)


@codec(example="multisymbol:k=8,r=4,bundle=2,t=2,g=2", specialist=True)
def multisymbol(k: int, r: int, bundle: int, t: int, g: int) -> Design:
    """Multi-symbol: t disjoint sets of r shards that each give a whole bundle of data shards."""
    require_shards(k)
    if min(k, r, bundle, t) < 1 or r % bundle or k % r or k // r > r // bundle:
        raise ValueError(
            "bundle must divide r, r must divide k, k must be at most r * r / bundle, and t at "
            "least 1, as in multisymbol:k=8,r=4,bundle=2,t=2,g=2"
        )
    layers = [
        Layer(
            [[cell * bundle + i for cell in line for i in range(bundle)] for line in lines], bundle
        )
        for lines in grid_lines(k // bundle, r // bundle, t)
    ]
    return split_parities(k, layers, g)


def _require_sets(r: int, t: int) -> None:
    if min(r, t) < 1:
        raise ValueError("r and t must be at least 1")
    require_shards(r + t)
