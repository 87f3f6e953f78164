"""Chooses the blocks of a segment from which the wanted bytes follow. No I/O."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from ecstore.coding.planner import Plan
from ecstore.format.framing import Framing
from ecstore.store.data.layout import Segment


class Want(NamedTuple):
    """Some columns of a symbol, and where to put them."""

    symbol: int
    columns: range
    buffer: memoryview
    at: int

    def part(self, columns: range) -> memoryview:
        start = self.at + columns.start - self.columns.start
        return self.buffer[start : start + len(columns)]


class Band(NamedTuple):
    """Columns in which the same symbols are wanted and the same are missing."""

    columns: range
    wanted: frozenset[int]
    missing: frozenset[int]
    held: frozenset[int] = frozenset()


class Recovery(NamedTuple):
    """A plan for each band, and by shard the blocks that they read."""

    plans: list[tuple[range, Plan]]
    blocks: dict[int, set[int]]


def payload_wants(segment: Segment, start: int, out: memoryview) -> list[Want]:
    """What fills `out` with a segment's payload from `start` on."""
    width, end = segment.framing.width, start + len(out)
    wants = []
    for row in range(start // width, -(-end // width)):
        low, high = max(start, row * width), min(end, (row + 1) * width)
        columns = range(low - row * width, high - row * width)
        wants.append(Want(segment.code.message[row], columns, out, low - start))
    return wants


def cut_bands(
    grid: Framing, wants: Sequence[Want], lost: Iterable[int], corrupt: Mapping[int, Iterable[int]]
) -> Iterator[Band]:
    """Cut wherever what is wanted or missing changes, so that rot costs only its own columns."""
    gone = _symbols(grid, lost)
    rotten: dict[range, set[int]] = {}
    for shard, blocks in corrupt.items():
        for rows, columns in map(grid.cells_of, blocks):
            rotten.setdefault(columns, set()).update(shard * grid.alpha + row for row in rows)
    spans: dict[range, set[int]] = {}
    for want in wants:
        spans.setdefault(want.columns, set()).add(want.symbol)
    edges = sorted({edge for span in (*spans, *rotten) for edge in (span.start, span.stop)})

    def state(strip: tuple[int, int]) -> tuple[frozenset[int], frozenset[int]]:
        wanted = frozenset().union(*(v for span, v in spans.items() if strip[0] in span))
        return wanted, gone.union(*(v for span, v in rotten.items() if strip[0] in span))

    for (wanted, missing), group in groupby(pairwise(edges), state):
        strips = list(group)
        if wanted:
            yield Band(range(strips[0][0], strips[-1][1]), wanted, missing)


def plan_recovery(
    segment: Segment, bands: Iterable[Band], troubled: Mapping[int, int], request_price: int
) -> Recovery | None:
    """`troubled` ranks the shards to do without: all of them if possible, else the worst."""
    grid = segment.framing
    if grid.rows_per_block > 1:  # a row brings its neighbours along
        request_price = max(request_price, grid.block_size)
    recovery = Recovery([], {})
    for band in bands:
        row_bytes = max(len(band.columns), min(grid.width, grid.block_size))
        if (plan := _plan_band(segment, band, troubled, request_price / row_bytes)) is None:
            return None
        recovery.plans.append((band.columns, plan))
        for symbol in plan.inputs:
            shard, row = divmod(symbol, grid.alpha)
            recovery.blocks.setdefault(shard, set()).update(grid.blocks_of(row, band.columns))
    return recovery


def merge_blocks(grid: Framing, blocks: Collection[int], request_price: int) -> list[range]:
    """Join blocks into ranges, across gaps that cost less than another request."""
    if blocks and max(blocks) - min(blocks) + 1 == len(blocks):
        return [range(min(blocks), max(blocks) + 1)]
    runs: list[range] = []
    for block in sorted(blocks):
        stop = runs[-1].stop if runs else None
        if stop is not None and (
            block == stop or grid.offset(block) - grid.offset(stop) <= request_price
        ):
            runs[-1] = range(runs[-1].start, block + 1)
        else:
            runs.append(range(block, block + 1))
    return runs


def _plan_band(
    segment: Segment, band: Band, troubled: Mapping[int, int], price: float
) -> Plan | None:
    for worst in (*sorted(set(troubled.values())), None):
        shunned = [s for s, rank in troubled.items() if worst is not None and rank >= worst]
        plan = segment.code.plan(
            band.wanted,
            band.missing | (_symbols(segment.framing, shunned) - band.held),
            held=band.held,
            avoid=frozenset(troubled).difference(shunned),
            request_price=price,
        )
        if plan is not None:
            return plan
    return None


def _symbols(grid: Framing, shards: Iterable[int]) -> frozenset[int]:
    return frozenset(shard * grid.alpha + row for shard in shards for row in range(grid.alpha))
