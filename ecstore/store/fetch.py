"""Gets symbols of one segment from whichever shards answer first and check out."""

import asyncio
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ecstore.coding.planner import Plan
from ecstore.errors import DataLossError, UnavailableError
from ecstore.nodes.base import KeyMissingError, NodeError
from ecstore.nodes.link import SILENT_SECONDS, Link
from ecstore.store.asking import first_done
from ecstore.store.concurrency import spawn
from ecstore.store.pool import Pool
from ecstore.store.striped import Segment

_SCRATCH_BYTES = 4 * 2**20


class Want(NamedTuple):
    """Some columns of a symbol, and where to put them."""

    symbol: int
    columns: range
    out: memoryview

    def part(self, columns: range) -> memoryview:
        return self.out[columns.start - self.columns.start : columns.stop - self.columns.start]


def payload_wants(segment: Segment, start: int, out: memoryview) -> list[Want]:
    """What fills `out` with a segment's payload from `start` on."""
    width, end = segment.framing.width, start + len(out)
    wants = []
    for row in range(start // width, -(-end // width)):
        low, high = max(start, row * width), min(end, (row + 1) * width)
        columns = range(low - row * width, high - row * width)
        wants.append(Want(segment.code.message[row], columns, out[low - start : high - start]))
    return wants


class Band(NamedTuple):
    """Columns in which the same symbols are wanted and the same are missing."""

    columns: range
    wanted: frozenset[int]
    missing: frozenset[int]
    held: frozenset[int]


@dataclass(eq=False)
class _Range:
    shard: int
    blocks: range
    link: Link
    started: float
    framed: memoryview | None = None
    task: asyncio.Task[None] = field(init=False)


@dataclass
class _Attempt:
    """One recovery set: a plan for each band, and the blocks and requests that those rest on."""

    plans: list[tuple[range, Plan]]
    blocks: dict[int, set[int]]
    ranges: list[_Range] = field(default_factory=list)


class SegmentFetch:
    """Runs once. Nothing reaches a `Want` until all that it is computed from has been checked."""

    def __init__(
        self,
        pool: Pool,
        segment: Segment,
        path: str,
        without: Collection[int] = (),
        thrifty: bool = False,
    ) -> None:
        """The shards in `without` are never read. A `thrifty` fetch waits rather than read more."""
        self.failed: dict[int, NodeError] = {}
        """Why a shard could not be read."""
        self.corrupt: dict[int, set[int]] = {}
        """The blocks of a shard that failed their checksums."""
        self.degraded = False
        self._pool = pool
        self._segment = segment
        self._path = path
        self._code = segment.code
        self._grid = segment.framing
        self._without = without
        self._links: dict[int, Link] = {}
        for shard in range(self._code.n):
            if link := pool.roster.links.get(segment.slot(shard)):
                self._links[shard] = link
            else:
                self.failed[shard] = NodeError("not in the local definition")
        self._thrifty = thrifty
        reluctant = pool.roster.reluctant()
        if thrifty:
            reluctant = {link: rank for link, rank in reluctant.items() if self._given_up(link)}
        self._ranks = {s: reluctant[link] for s, link in self._links.items() if link in reluctant}
        self._late: set[int] = set()
        self._ranges: list[_Range] = []
        self._range_of: dict[int, dict[int, _Range]] = {}

    def damaged(self) -> list[int]:
        """The shards that a node which answered has lost or spoiled."""
        missing = (s for s, why in self.failed.items() if isinstance(why, KeyMissingError))
        return sorted({*missing, *self.corrupt})

    async def read_everything(self) -> dict[int, memoryview]:
        """Fetch and check every shard, and return each key as read. `run` then needs no I/O."""
        blocks = range(self._grid.blocks)
        for shard in sorted(self._links.keys() - self._without):
            # One byte more than there should be, to notice a key that is too long.
            sent = self._request(shard, blocks, beyond=self._segment.footer_size + 1)
            self._range_of[shard] = dict.fromkeys(blocks, sent)
        await asyncio.gather(*(sent.task for sent in self._ranges))
        return {sent.shard: sent.framed for sent in self._ranges if sent.framed is not None}

    async def run(self, wants: Sequence[Want]) -> None:
        try:
            attempt = await self._gather(wants)
        finally:
            for sent in self._ranges:
                sent.task.cancel()
        size = sum(len(columns) * len(plan.inputs) for columns, plan in attempt.plans)
        await self._pool.runtime.compute(self._assemble, attempt, wants, size=size)

    async def _gather(self, wants: Sequence[Want]) -> _Attempt:
        """Keep every attempt that may yet succeed running, and take the first that does."""
        attempts = [await self._attempt(wants, extra=False)]
        while True:
            latest = attempts[-1]
            attempts = [attempt for attempt in attempts if self._viable(attempt)]
            for attempt in attempts:
                if all(sent.framed is not None for sent in attempt.ranges):
                    return attempt
            if latest not in attempts:
                attempts.append(await self._attempt(wants, extra=False))
                continue
            pending = [sent for sent in latest.ranges if not sent.task.done()]
            watched = {s.shard: s for s in reversed(pending) if s.shard not in self._late}
            late = [shard for shard, sent in watched.items() if self._is_late(sent)]
            if late:
                self._late.update(late)
                self._ranks |= {shard: max(1, self._ranks.get(shard, 0)) for shard in late}
                attempts.append(await self._attempt(wants, extra=True))
                continue
            running = [sent.task for sent in self._ranges if sent.framed is None]
            for task in running:
                if task.done():
                    task.result()  # anything but a node's failure is raised here
            await first_done(
                [task for task in running if not task.done()],
                map(self._due, watched.values()),
            )

    def _is_late(self, sent: _Range) -> bool:
        if self._thrifty:
            return self._given_up(sent.link)
        return self._pool.roster.hedging.write_off(sent.link, sent.started)

    def _due(self, sent: _Range) -> float:
        if self._thrifty:
            return asyncio.get_running_loop().time() + SILENT_SECONDS
        return self._pool.roster.hedging.due(sent.link, sent.started)

    def _given_up(self, link: Link) -> bool:
        return bool(link.unreachable) or link.silent(self._pool.settings.straggler_timeout)

    def _viable(self, attempt: _Attempt) -> bool:
        return not any(
            shard in self.failed or not blocks.isdisjoint(self.corrupt.get(shard, ()))
            for shard, blocks in attempt.blocks.items()
        ) and not any(sent.shard in self.failed for sent in attempt.ranges)

    async def _attempt(self, wants: Sequence[Want], *, extra: bool) -> _Attempt:
        bands, ranks = list(self._bands(wants)), dict(self._ranks)
        if all(self._is_direct(want.symbol) for want in wants):
            attempt = self._plan(bands, ranks)
        else:
            attempt = await self._pool.runtime.compute(self._plan, bands, ranks)
        if attempt is None:
            raise await self._failure(wants)
        self.degraded |= any(band.missing for band in bands) or any(
            want.symbol // self._code.alpha in ranks for want in wants
        )
        for shard, blocks in attempt.blocks.items():
            known = self._range_of.setdefault(shard, {})
            for run in self._merge(shard, sorted(blocks - known.keys())):
                self._pool.roster.hedging.sent(extra=extra)
                known |= dict.fromkeys(set(run) - known.keys(), self._request(shard, run))
            attempt.ranges += dict.fromkeys(known[block] for block in sorted(blocks))
        return attempt

    def _is_direct(self, symbol: int) -> bool:
        shard = symbol // self._code.alpha
        troubled = (self.failed, self.corrupt, self._ranks, self._without)
        return shard < self._code.n and not any(shard in shards for shards in troubled)

    def _bands(self, wants: Sequence[Want], back: Collection[int] = ()) -> Iterator[Band]:
        """Cut the columns wherever what is wanted or missing changes. `back` counts as readable."""
        lost = self._symbols({*self.failed, *self._without}.difference(back))
        rotten: dict[range, set[int]] = {}
        for shard, blocks in self.corrupt.items():
            for rows, columns in map(self._grid.cells_of, blocks):
                rotten.setdefault(columns, set()).update(shard * self._code.alpha + r for r in rows)
        spans: dict[range, set[int]] = {}
        for want in wants:
            spans.setdefault(want.columns, set()).add(want.symbol)
        edges = sorted({edge for span in (*spans, *rotten) for edge in (span.start, span.stop)})

        def state(strip: tuple[int, int]) -> tuple[frozenset[int], frozenset[int]]:
            wanted = frozenset().union(*(v for span, v in spans.items() if strip[0] in span))
            return wanted, lost.union(*(v for span, v in rotten.items() if strip[0] in span))

        for (wanted, missing), group in groupby(pairwise(edges), state):
            strips = list(group)
            if wanted:
                columns = range(strips[0][0], strips[-1][1])
                yield Band(columns, wanted, missing, self._held(columns) - missing)

    def _symbols(self, shards: Iterable[int]) -> frozenset[int]:
        alpha = self._code.alpha
        return frozenset(shard * alpha + row for shard in shards for row in range(alpha))

    def _held(self, columns: range) -> frozenset[int]:
        """The symbols that cost nothing more: fetched, or on their way from a punctual node."""
        held = set()
        for shard, known in self._range_of.items():
            for row in range(self._code.alpha):
                blocks = self._grid.blocks_of(row, columns)
                first, last = known.get(blocks[0]), known.get(blocks[-1])
                if first and last and (shard not in self._late or last.framed is not None):
                    held.add(shard * self._code.alpha + row)
        return frozenset(held)

    def _plan(self, bands: Sequence[Band], ranks: dict[int, int]) -> _Attempt | None:
        attempt = _Attempt([], {})
        for band in bands:
            if (plan := self._plan_band(band, ranks)) is None:
                return None
            attempt.plans.append((band.columns, plan))
            for symbol in plan.inputs:
                shard, row = divmod(symbol, self._code.alpha)
                attempt.blocks.setdefault(shard, set()).update(
                    self._grid.blocks_of(row, band.columns)
                )
        return attempt

    def _plan_band(self, band: Band, ranks: dict[int, int]) -> Plan | None:
        """Do without every troubled node if possible, else without the most troubled."""
        block_bytes = min(self._grid.width, self._grid.block_size)
        price = max((link.node.request_price for link in self._links.values()), default=0)
        if self._grid.rows_per_block > 1:
            price = max(price, self._grid.block_size)
        plan = None
        for worst in (*sorted(set(ranks.values())), None):
            shunned = [s for s, rank in ranks.items() if worst is not None and rank >= worst]
            plan = self._code.plan(
                band.wanted,
                band.missing | (self._symbols(shunned) - band.held),
                held=band.held,
                avoid=frozenset(ranks).difference(shunned),
                request_price=price / max(len(band.columns), block_bytes),
            )
            if plan is not None:
                break
        return plan

    def _merge(self, shard: int, blocks: Sequence[int]) -> list[range]:
        """Join blocks into ranges, across gaps that cost less than another request."""
        price = 0 if self._code.secret_repairs else self._links[shard].node.request_price
        runs: list[range] = []
        for block in blocks:
            if runs and (
                block == runs[-1].stop
                or self._grid.offset(block) - self._grid.offset(runs[-1].stop) <= price
            ):
                runs[-1] = range(runs[-1].start, block + 1)
            else:
                runs.append(range(block, block + 1))
        return runs

    def _request(self, shard: int, blocks: range, beyond: int = 0) -> _Range:
        sent = _Range(shard, blocks, self._links[shard], asyncio.get_running_loop().time())
        sent.task = spawn(self._receive(sent, beyond))
        self._ranges.append(sent)
        return sent

    async def _receive(self, sent: _Range, beyond: int) -> None:
        start, end = self._grid.offset(sent.blocks.start), self._grid.offset(sent.blocks.stop)
        try:
            framed = await sent.link.read(
                self._segment.key(sent.shard), start, end - start + beyond
            )
        except NodeError as error:
            self.failed[sent.shard] = error
            return
        seed = self._segment.seed(sent.shard)
        compute = self._pool.runtime.compute
        if damaged := await compute(
            self._grid.damaged, framed, sent.blocks, seed, size=end - start
        ):
            self.corrupt.setdefault(sent.shard, set()).update(damaged)
        sent.framed = framed

    def _assemble(self, attempt: _Attempt, wants: Sequence[Want]) -> None:
        by_symbol = {want.symbol: want for want in wants}
        for band, plan in attempt.plans:
            for columns in self._tiles(band, plan):
                sources = []
                for symbol in plan.inputs:
                    want = by_symbol.get(symbol)
                    wanted = want is not None and columns.start in want.columns
                    out = want.part(columns) if want and wanted else None
                    sources.append(self._cut(symbol, columns, out))
                if plan.outputs:
                    targets = [by_symbol[symbol].part(columns) for symbol in plan.outputs]
                    plan.run(sources, targets, len(columns))

    def _tiles(self, band: range, plan: Plan) -> list[range]:
        """Decode a few blocks at a time, while they are still in the cache."""
        if not plan.outputs:
            return [band]
        size = self._grid.block_size
        step = size * max(1, _SCRATCH_BYTES // (size * max(1, len(plan.inputs))))
        edges = [band.start, *range((band.start // step + 1) * step, band.stop, step), band.stop]
        return [range(*pair) for pair in pairwise(edges)]

    def _cut(self, symbol: int, columns: range, out: memoryview | None) -> memoryview:
        shard, row = divmod(symbol, self._code.alpha)
        grid, start = self._grid, columns.start
        blocks = grid.blocks_of(row, columns)
        for sent, run in groupby(blocks, self._range_of[shard].__getitem__):
            if sent.framed is None:
                raise RuntimeError("a block was used before it was checked")
            part = range(start, min(columns.stop, grid.cells_of(max(run))[1].stop))
            if part == columns:
                return grid.extract(sent.framed, sent.blocks.start, row, columns, out)
            if out is None:
                out = np.empty(len(columns), np.uint8).data
            target = out[part.start - columns.start : part.stop - columns.start]
            grid.extract(sent.framed, sent.blocks.start, row, part, target)
            start = part.stop
        return out if out is not None else memoryview(b"")

    async def _doubt_missing(self) -> None:
        """An unmounted disk lacks every shard, and has lost none."""
        roster = self._pool.roster
        missing = [s for s, why in self.failed.items() if isinstance(why, KeyMissingError)]
        shard_on = {self._links[shard]: shard for shard in missing}
        proofs = await roster.ask_all(lambda link: roster.confirm(link, fresh=True), bool, shard_on)
        self.failed |= {shard_on[link]: why for link, why in proofs.failures.items()}

    async def _failure(self, wants: Sequence[Want]) -> OSError:
        # Nodes that are already known to be down have not all been asked, but must be named.
        for shard, link in self._links.items():
            if link.unreachable and shard not in self.failed:
                self.failed[shard] = NodeError(link.unreachable)
        await self._doubt_missing()
        answers = {}
        for shard in range(self._code.n):
            if shard in self._without or isinstance(self.failed.get(shard), KeyMissingError):
                answer = "shard missing"
            elif shard in self.failed:
                answer = str(self.failed[shard])
            elif shard in self.corrupt:
                answer = "shard corrupt or short"
            else:
                answer = "ok" if shard in self._range_of else "not asked"
            answers[self._pool.roster.name_of(self._segment.slot(shard))] = answer
        away = [s for s, why in self.failed.items() if not isinstance(why, KeyMissingError)]
        if_back = await self._pool.runtime.compute(self._plan, list(self._bands(wants, away)), {})
        kind = UnavailableError if if_back else DataLossError
        problem = (
            f"too few shards of segment {self._segment.index} can be read for {self._code.spec}"
        )
        return kind(problem, self._path, answers)
