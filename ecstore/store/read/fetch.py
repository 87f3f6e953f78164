"""Schedules the requests for a segment's symbols, and plans again when one fails or is late."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.health import Trouble, holds_up_reads, lagging
from ecstore.store.cluster.requests import first_done
from ecstore.store.read.decode import Assembly
from ecstore.store.read.diagnose import explain_failure
from ecstore.store.read.plan import Recovery, Want, merge_blocks, plan_recovery
from ecstore.store.read.receive import Range, ShardReads

_POLL_SECONDS = 0.5


class _Attempt(NamedTuple):
    recovery: Recovery
    ranges: list[Range]
    """The requests that it waits for."""


class SegmentFetch:
    """Runs once. Nothing reaches a `Want` until all that it is computed from has been checked."""

    def __init__(self, reads: ShardReads, *, hedge: bool = True) -> None:
        """Without `hedge`, it waits for a slow node rather than read more from the others."""
        self.degraded = False
        self._reads = reads
        self._pool = reads.pool
        self._code = reads.segment.code
        self._grid = reads.segment.framing
        self._hedge = hedge
        avoided = self._pool.members.nodes_to_avoid()
        if not hedge:
            avoided = {node: rank for node, rank in avoided.items() if self._given_up(node)}
        self._troubled = {s: avoided[node] for s, node in reads.nodes.items() if node in avoided}
        self._late: set[int] = set()

    async def run(self, wants: Sequence[Want]) -> None:
        reads = self._reads
        reads.wants = {want.symbol: want for want in wants}
        try:
            recovery = (await self._gather(wants)).recovery
            assembly = Assembly(self._grid, recovery, reads.range_of, reads.wants)
        finally:
            reads.close()
        await self._pool.runtime.compute(assembly.run, size=assembly.size)

    async def _gather(self, wants: Sequence[Want]) -> _Attempt:
        """Keep every attempt that may yet succeed running, and take the first that does."""
        attempts = [await self._attempt(wants, extra=False)]
        arrived: set[int] = set()
        while True:
            latest = attempts[-1]
            attempts = [attempt for attempt in attempts if self._viable(attempt)]
            for attempt in attempts:
                if all(sent.checked for sent in attempt.ranges):
                    return attempt
            if not (attempts and attempts[-1] is latest):
                attempts.append(await self._attempt(wants, extra=False))
                continue
            pending = [sent for sent in latest.ranges if not sent.task.done()]
            watched = {s.shard: s for s in reversed(pending) if s.shard not in self._late}
            late = [shard for shard, sent in watched.items() if self._is_late(sent)]
            if late:
                self._late.update(late)
                self._troubled |= {shard: self._troubled.get(shard, Trouble.LATE) for shard in late}
                attempts.append(await self._attempt(wants, extra=True))
                continue
            # Late shards that came after all may be enough without one that never comes.
            waiting = [sent for sent in self._reads.ranges if not sent.checked]
            if came := self._late - arrived - {sent.shard for sent in waiting}:
                arrived |= came
                attempts.append(await self._attempt(wants, extra=True))
                continue
            running = [sent.task for sent in waiting]
            for task in running:
                if task.done():
                    task.result()  # anything but a node's failure is raised here
            await first_done(
                [task for task in running if not task.done()],
                map(self._due, watched.values()),
            )

    def _is_late(self, sent: Range) -> bool:
        if not self._hedge:
            return self._given_up(sent.node)
        hedging = self._pool.members.hedging
        return hedging.write_off(sent.node, sent.started, outrun=self._can_be_outrun(sent))

    def _can_be_outrun(self, sent: Range) -> bool:
        """Whether its node is moving, but so slowly that enough others would be done sooner."""
        nodes = self._reads.nodes.values()
        if not holds_up_reads(sent.node, nodes):
            return False
        slow = lagging(nodes)
        unusable = {*self._reads.failed, *self._troubled, *self._reads.without}
        unusable.update(shard for shard, node in self._reads.nodes.items() if node in slow)
        return len(unusable) <= self._code.tolerance

    def _due(self, sent: Range) -> float:
        next_poll = asyncio.get_running_loop().time() + _POLL_SECONDS
        if not self._hedge:
            return next_poll
        return min(next_poll, self._pool.members.hedging.due(sent.node, sent.started))

    def _given_up(self, node: NodeClient) -> bool:
        return bool(node.unreachable) or node.silent(self._pool.settings.straggler_timeout)

    def _viable(self, attempt: _Attempt) -> bool:
        return not any(
            shard in self._reads.failed or not blocks.isdisjoint(self._reads.corrupt.get(shard, ()))
            for shard, blocks in attempt.recovery.blocks.items()
        ) and not any(sent.shard in self._reads.failed for sent in attempt.ranges)

    async def _attempt(self, wants: Sequence[Want], *, extra: bool) -> _Attempt:
        reads, troubled = self._reads, dict(self._troubled)
        bands = [b._replace(held=self._held(b.columns) - b.missing) for b in reads.bands(wants)]
        price = max((node.driver.request_price for node in reads.nodes.values()), default=0)
        # Only a plan that computes something takes long enough to need a thread.
        size = 0 if all(self._is_direct(want.symbol) for want in wants) else None
        compute = self._pool.runtime.compute
        # A shard that is late now is a worse bet than any that has yet to be asked for.
        ranks = troubled | dict.fromkeys(self._late, max(Trouble) + 1)
        recovery = await compute(plan_recovery, reads.segment, bands, ranks, price, size=size)
        if recovery is None:
            raise await explain_failure(reads, wants)
        self.degraded |= any(band.missing for band in bands) or any(
            troubled.get(want.symbol // self._code.alpha, 0) >= Trouble.OFFLINE for want in wants
        )
        ranges: list[Range] = []
        for shard, blocks in recovery.blocks.items():
            known = reads.range_of.setdefault(shard, {})
            # A repair that must keep a secret may read no block beyond its plan.
            price = 0 if self._code.secret_repairs else reads.nodes[shard].driver.request_price
            for run in merge_blocks(self._grid, blocks - known.keys(), price):
                self._pool.members.hedging.sent(extra=extra)
                known |= dict.fromkeys(set(run) - known.keys(), reads.request(shard, run))
            ranges += dict.fromkeys(map(known.__getitem__, sorted(blocks)))
        return _Attempt(recovery, ranges)

    def _is_direct(self, symbol: int) -> bool:
        shard = symbol // self._code.alpha
        troubled = (self._reads.failed, self._reads.corrupt, self._troubled, self._reads.without)
        return shard < self._code.n and not any(shard in shards for shards in troubled)

    def _held(self, columns: range) -> frozenset[int]:
        """The symbols that cost nothing more: fetched, or on their way from a punctual node."""
        held = set()
        for shard, known in self._reads.range_of.items():
            for row in range(self._code.alpha):
                blocks = self._grid.blocks_of(row, columns)
                first, last = known.get(blocks[0]), known.get(blocks[-1])
                if first and last and (shard not in self._late or last.checked):
                    held.add(shard * self._code.alpha + row)
        return frozenset(held)
