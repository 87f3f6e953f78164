"""Turns checked blocks into the wanted bytes. No I/O."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ecstore.coding.planner import Plan
from ecstore.format.framing import Framing
from ecstore.store.read.plan import Recovery, Want


@dataclass(eq=False)
class Blocks:
    """Neighbouring blocks of a shard, without their checksums."""

    shard: int
    blocks: range
    data: memoryview
    in_place: bool
    """`data` is the very memory in which these bytes are wanted."""
    checked: bool = False


def make_room(grid: Framing, shard: int, blocks: range, wants: Mapping[int, Want]) -> Blocks:
    """Blocks go straight to their place if they are wanted whole, and side by side."""
    start, stop = grid.position(blocks.start), grid.position(blocks.stop)
    first = wants.get(shard * grid.alpha + start // grid.width)
    if first is not None:
        shift = first.at - first.columns.start - start // grid.width * grid.width

        def lines_up(row: int) -> bool:
            want, base = wants.get(shard * grid.alpha + row), row * grid.width
            return (
                want is not None
                and want.buffer is first.buffer
                and want.at - want.columns.start == base + shift
                and base + want.columns.start <= max(start, base)
                and base + want.columns.stop >= min(stop, base + grid.width)
            )

        if all(map(lines_up, range(start // grid.width, -(-stop // grid.width)))):
            return Blocks(shard, blocks, first.buffer[start + shift : stop + shift], True)
    return Blocks(shard, blocks, np.empty(stop - start, np.uint8).data, False)


class _Step(NamedTuple):
    plan: Plan
    sources: list[memoryview]
    targets: list[memoryview]
    width: int


class Assembly:
    """The copying and decoding that is left to do once a recovery's blocks have arrived."""

    def __init__(
        self,
        grid: Framing,
        recovery: Recovery,
        found: Mapping[int, Mapping[int, Blocks]],
        wants: Mapping[int, Want],
    ) -> None:
        """`found` says, by shard and block, where each block of the recovery is."""
        self._grid = grid
        self._found = found
        self._copies: list[tuple[memoryview, memoryview]] = []
        self._steps: list[_Step] = []
        for band, plan in recovery.plans:
            sources = [self._source(symbol, band, wants.get(symbol)) for symbol in plan.inputs]
            if plan.outputs:
                targets = [wants[symbol].part(band) for symbol in plan.outputs]
                self._steps.append(_Step(plan, sources, targets, len(band)))

    @property
    def size(self) -> int:
        """About how many bytes `run` goes through."""
        copied = sum(len(source) for source, _ in self._copies)
        return copied + sum(len(step.sources) * step.width for step in self._steps)

    def run(self) -> None:
        for source, target in self._copies:
            np.copyto(np.asarray(target), np.asarray(source))  # without the GIL
        for plan, sources, targets, width in self._steps:
            plan.run(sources, targets, width)

    def _source(self, symbol: int, columns: range, want: Want | None) -> memoryview:
        """Where some columns of a symbol will be, in one piece, after the copies."""
        pieces = list(self._pieces(symbol, columns))
        if want and columns.start in want.columns:
            whole, wanted = want.part(columns), True
        elif len(pieces) > 1:
            whole, wanted = np.empty(len(columns), np.uint8).data, False
        else:
            return pieces[0][1]
        at = 0
        for read, piece in pieces:
            if not (wanted and read.in_place):
                self._copies.append((piece, whole[at : at + len(piece)]))
            at += len(piece)
        return whole

    def _pieces(self, symbol: int, columns: range) -> Iterator[tuple[Blocks, memoryview]]:
        """A row's blocks may have come in several requests."""
        grid = self._grid
        shard, row = divmod(symbol, grid.alpha)
        start, end = row * grid.width + columns.start, row * grid.width + columns.stop
        for read, run in groupby(grid.blocks_of(row, columns), self._found[shard].__getitem__):
            if not read.checked:
                raise RuntimeError("a block was used before it was checked")
            base, stop = grid.position(read.blocks.start), min(end, grid.position(max(run) + 1))
            yield read, read.data[start - base : stop - base]
            start = stop
