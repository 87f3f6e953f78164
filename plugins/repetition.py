"""Codes that repair by copying: each symbol of an outer code is kept on several shards."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import or_

from ecstore.coding import Design, codec, gf

from .parts import Checks, grid_lines, information_set, runs

_MAX_SYMBOLS = 256  # the longest Reed-Solomon code in GF(256)


@codec(example="mbr:n=5,k=3", specialist=True)
def mbr(n: int, k: int) -> Design:
    """Polygonal MBR: any k decode, and a repair copies one sub-chunk from every other shard."""
    if not 1 <= k < n or math.comb(n, 2) > _MAX_SYMBOLS:
        raise ValueError("k must be from 1 to n-1, and n at most 23")
    design = Design(n, k, n - 1)
    design.promise(n - k)
    edges = list(combinations(range(n), 2))
    return _replicate(design, edges, [_powers(range(len(edges)), 0, math.comb(n - k, 2))])


@codec(example="fractional:side=3,k=3", specialist=True)
def fractional(side: int, k: int, copies: int = 2) -> Design:
    """Fractional repetition: shards are the lines of a square, and repair by copying crossings."""
    n = side * copies
    if not 2 <= side <= math.isqrt(_MAX_SYMBOLS) or copies < 2 or not 1 <= k < n:
        raise ValueError("side must be from 2 to 16, copies at least 2, and k below side * copies")
    design = Design(n, k, side)
    design.promise(n - k)
    cells = range(side * side)
    lines = [line for direction in grid_lines(len(cells), side, copies) for line in direction]
    masks = [sum(1 << cell for cell in line) for line in lines]
    data = min(reduce(or_, chosen).bit_count() for chosen in combinations(masks, k))
    holders = [[shard for shard, line in enumerate(lines) if cell in line] for cell in cells]
    return _replicate(design, holders, [_powers(cells, 0, len(cells) - data)])


@codec(example="local-mbr:groups=3,size=5,r=3,data=20", specialist=True)
def local_mbr(groups: int, size: int, r: int, data: int) -> Design:
    """Locally regenerating: groups that are each mbr:n=size,k=r, holding `data` sub-chunks."""
    edges = math.comb(size, 2)
    if not 1 <= r < size or not 1 <= groups * edges <= _MAX_SYMBOLS:
        raise ValueError(
            f"r must be from 1 to size-1, and groups * size * (size-1) / 2 from 1 to {_MAX_SYMBOLS}"
        )
    local = math.comb(size - r, 2)
    if not edges - local <= data <= groups * (edges - local):
        raise ValueError(f"data must be from {edges - local} to {groups * (edges - local)} here")
    checks = groups * (edges - local) - data + local
    design = Design(groups * size, -(-data // (size - 1)), size - 1)
    # A symbol goes when both its shards do, and the most go when groups fail one after another.
    gone = (lost // size * edges + math.comb(lost % size, 2) for lost in range(1, design.n))
    design.promise(sum(symbols <= checks for symbols in gone))
    design.groups += runs([size] * groups)
    holders = [edge for group in design.groups for edge in combinations(group, 2)]
    outer = [_powers(symbols, 0, local) for symbols in runs([edges] * groups)]
    return _replicate(design, holders, [*outer, _powers(range(len(holders)), local, checks)])


def _powers(positions: range, first: int, stop: int) -> Checks:
    return Checks(gf.vandermonde(positions, stop)[first:], positions)


def _replicate(design: Design, holders: Sequence[Sequence[int]], outer: Sequence[Checks]) -> Design:
    """Keep outer symbol i on the shards `holders[i]`. No two shards may share more than one."""
    held = [[i for i, shards in enumerate(holders) if s in shards] for s in range(design.n)]
    copies = [[design.stored(s, held[s].index(i)) for s in on] for i, on in enumerate(holders)]
    for first, *others in copies:
        design.define(others, [[1]] * len(others), [first])
    for matrix, positions in outer:
        design.check(matrix, [copies[i][0] for i in positions])
    design.message = [copies[i][0] for i in information_set(len(holders), outer)]
    for shard, symbols in enumerate(held):
        for step in range(1, len(holders[0])):
            helpers = {holders[i][holders[i].index(shard) - step]: i for i in symbols}
            design.repair(shard, {helper: [held[helper].index(i)] for helper, i in helpers.items()})
    return design
