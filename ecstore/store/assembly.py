"""Turns checked blocks into the wanted bytes. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from ecstore.coding.planner import Plan
from ecstore.format.framing import Framing
from ecstore.store.recovery import Recovery, Want

_TILE_BYTES = 4 * 2**20


@dataclass(eq=False)
class Blocks:
    """Neighbouring blocks of a shard. `framed` is set once they have been read and checked."""

    shard: int
    blocks: range
    framed: memoryview | None = None


def assemble(
    grid: Framing,
    recovery: Recovery,
    found: Mapping[int, Mapping[int, Blocks]],
    wants: Sequence[Want],
) -> None:
    """`found` says, by shard and block, where each block of the recovery is."""
    by_symbol = {want.symbol: want for want in wants}
    for band, plan in recovery.plans:
        for columns in _tiles(grid, band, plan):
            sources = []
            for symbol in plan.inputs:
                want = by_symbol.get(symbol)
                out = want.part(columns) if want and columns.start in want.columns else None
                shard, row = divmod(symbol, grid.alpha)
                sources.append(_cut(grid, found[shard], row, columns, out))
            if plan.outputs:
                targets = [by_symbol[symbol].part(columns) for symbol in plan.outputs]
                plan.run(sources, targets, len(columns))


def _tiles(grid: Framing, band: range, plan: Plan) -> list[range]:
    """Decode a few blocks at a time, while they are still in the cache."""
    if not plan.outputs:
        return [band]
    step = grid.block_size * max(1, _TILE_BYTES // (grid.block_size * max(1, len(plan.inputs))))
    edges = [band.start, *range((band.start // step + 1) * step, band.stop, step), band.stop]
    return [range(*pair) for pair in pairwise(edges)]


def _cut(
    grid: Framing, found: Mapping[int, Blocks], row: int, columns: range, out: memoryview | None
) -> memoryview:
    """Part of a row, whose blocks may have come in several requests."""
    runs = [
        (read, max(run)) for read, run in groupby(grid.blocks_of(row, columns), found.__getitem__)
    ]
    if out is None and len(runs) > 1:
        out = np.empty(len(columns), np.uint8).data
    start = columns.start
    for read, last in runs:
        if read.framed is None:
            raise RuntimeError("a block was used before it was checked")
        part = range(start, min(columns.stop, grid.cells_of(last)[1].stop))
        target = None if out is None else out[start - columns.start : part.stop - columns.start]
        piece = grid.extract(read.framed, read.blocks.start, row, part, target)
        start = part.stop
    return piece if out is None else out
