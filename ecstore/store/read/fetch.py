"""Gets symbols of one segment from whichever shards answer first and check out."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.errors import DataLossError, UnavailableError
from ecstore.nodes.base import KeyDamagedError, NodeError, NodeUnreachableError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import OBSTACLES, ShardFault, fault_of, obstacles_in
from ecstore.store.cluster.health import holds_up_reads, lagging
from ecstore.store.cluster.members import Trouble
from ecstore.store.cluster.proof import may_return, verified
from ecstore.store.cluster.requests import detached, first_done
from ecstore.store.data.layout import Segment
from ecstore.store.pool import Pool
from ecstore.store.read.decode import Assembly, Blocks, make_room
from ecstore.store.read.plan import Band, Recovery, Want, cut_bands, merge_blocks, plan_recovery
from ecstore.store.read.receive import Receiver
from ecstore.util.tasks import spawn

_LOOK_SECONDS = 0.5


@dataclass(eq=False, kw_only=True)
class _Range(Blocks):
    node: NodeClient
    started: float
    receiver: Receiver
    task: asyncio.Task[bytes | None] = field(init=False)


class _Attempt(NamedTuple):
    recovery: Recovery
    ranges: list[_Range]
    """The requests that it waits for."""


class SegmentFetch:
    """Runs once. Nothing reaches a `Want` until all that it is computed from has been checked."""

    def __init__(
        self,
        pool: Pool,
        segment: Segment,
        path: str,
        without: Collection[int] = (),
        thrifty: bool = False,
        sources: Mapping[int, NodeClient] | None = None,
    ) -> None:
        """The shards in `without` are never read. A `thrifty` fetch waits rather than read more.

        `sources` gives, by slot, nodes to read from in place of the pool's own.
        """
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
        self._nodes: dict[int, NodeClient] = {}
        nodes = {**pool.members.nodes, **sources} if sources else pool.members.nodes
        for shard in range(self._code.n):
            if node := nodes.get(segment.slot(shard)):
                self._nodes[shard] = node
            else:
                self.failed[shard] = NodeUnreachableError("not in the local definition")
        self._thrifty = thrifty
        avoided = pool.members.nodes_to_avoid()
        if thrifty:
            avoided = {node: rank for node, rank in avoided.items() if self._given_up(node)}
        self._troubled = {s: avoided[node] for s, node in self._nodes.items() if node in avoided}
        self._late: set[int] = set()
        self._wants: dict[int, Want] = {}
        self._ranges: list[_Range] = []
        self._range_of: dict[int, dict[int, _Range]] = {}

    def damaged(self) -> list[int]:
        """The shards that a node which answered has lost or spoiled."""
        lacking = (s for s, why in self.failed.items() if fault_of(why) not in OBSTACLES)
        return sorted({*lacking, *self.corrupt})

    async def faults(self) -> dict[int, ShardFault]:
        """What is wrong with each shard that failed, once its node has proved its identity."""
        rot = KeyDamagedError("shard corrupt or short")
        claims = dict.fromkeys(self.corrupt, rot) | self.failed
        shard_on = {self._nodes[shard]: shard for shard in claims if shard in self._nodes}
        checked = await verified(self._pool.members, {k: claims[s] for k, s in shard_on.items()})
        claims |= {shard_on[node]: why for node, why in checked.items()}
        self.failed |= {shard: why for shard, why in claims.items() if why is not rot}
        return {shard: fault_of(why) for shard, why in claims.items()}

    async def read_everything(self) -> dict[int, bytes | None]:
        """Fetch and check every shard that is not among `failed`, after which `run` needs no I/O.

        Returns the footer of each that was read, or None for a key of the wrong size.
        """
        blocks, size = range(self._grid.blocks), self._segment.footer_size
        for shard in sorted(self._nodes.keys() - {*self._without, *self.failed}):
            # One byte more than there should be, to notice a key that is too long.
            sent = self._request(shard, blocks, trailer_size=size + 1)
            self._range_of[shard] = dict.fromkeys(blocks, sent)
        trailers = await asyncio.gather(*(sent.task for sent in self._ranges))
        return {
            sent.shard: trailer if trailer is not None and len(trailer) == size else None
            for sent, trailer in zip(self._ranges, trailers, strict=True)
            if sent.checked
        }

    async def run(self, wants: Sequence[Want]) -> None:
        self._wants = {want.symbol: want for want in wants}
        try:
            recovery = (await self._gather(wants)).recovery
            assembly = Assembly(self._grid, recovery, self._range_of, self._wants)
        finally:
            for sent in self._ranges:
                sent.task.cancel()
                sent.receiver.close()
            self._wants, self._ranges, self._range_of = {}, [], {}  # a kept error would keep them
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
            if came := self._late - arrived - {s.shard for s in self._ranges if not s.checked}:
                arrived |= came
                attempts.append(await self._attempt(wants, extra=True))
                continue
            running = [sent.task for sent in self._ranges if not sent.checked]
            for task in running:
                if task.done():
                    task.result()  # anything but a node's failure is raised here
            await first_done(
                [task for task in running if not task.done()],
                map(self._due, watched.values()),
            )

    def _is_late(self, sent: _Range) -> bool:
        if self._thrifty:
            return self._given_up(sent.node)
        hedging = self._pool.members.hedging
        return hedging.write_off(sent.node, sent.started, outrun=self._can_be_outrun(sent))

    def _can_be_outrun(self, sent: _Range) -> bool:
        """Whether its node is moving, but so slowly that enough others would be done sooner."""
        nodes = self._nodes.values()
        if not holds_up_reads(sent.node, nodes):
            return False
        slow = lagging(nodes)
        unfit = {*self.failed, *self._troubled, *self._without}
        unfit.update(shard for shard, node in self._nodes.items() if node in slow)
        return len(unfit) <= self._code.tolerance

    def _due(self, sent: _Range) -> float:
        next_look = asyncio.get_running_loop().time() + _LOOK_SECONDS
        if self._thrifty:
            return next_look
        return min(next_look, self._pool.members.hedging.due(sent.node, sent.started))

    def _given_up(self, node: NodeClient) -> bool:
        return bool(node.unreachable) or node.silent(self._pool.settings.straggler_timeout)

    def _viable(self, attempt: _Attempt) -> bool:
        return not any(
            shard in self.failed or not blocks.isdisjoint(self.corrupt.get(shard, ()))
            for shard, blocks in attempt.recovery.blocks.items()
        ) and not any(sent.shard in self.failed for sent in attempt.ranges)

    async def _attempt(self, wants: Sequence[Want], *, extra: bool) -> _Attempt:
        bands, troubled = self._bands(wants), dict(self._troubled)
        price = max((node.driver.request_price for node in self._nodes.values()), default=0)
        # Only a plan that computes something takes long enough to need a thread.
        size = 0 if all(self._is_direct(want.symbol) for want in wants) else None
        compute = self._pool.runtime.compute
        # A shard that is late now is a worse bet than any that has yet to be asked for.
        ranks = troubled | dict.fromkeys(self._late, max(Trouble) + 1)
        recovery = await compute(plan_recovery, self._segment, bands, ranks, price, size=size)
        if recovery is None:
            raise await self._failure(wants)
        self.degraded |= any(band.missing for band in bands) or any(
            troubled.get(want.symbol // self._code.alpha, 0) >= Trouble.OFFLINE for want in wants
        )
        ranges: list[_Range] = []
        for shard, blocks in recovery.blocks.items():
            known = self._range_of.setdefault(shard, {})
            # A watched repair must show nothing beyond its plan.
            price = 0 if self._code.secret_repairs else self._nodes[shard].driver.request_price
            for run in merge_blocks(self._grid, blocks - known.keys(), price):
                self._pool.members.hedging.sent(extra=extra)
                known |= dict.fromkeys(set(run) - known.keys(), self._request(shard, run))
            ranges += dict.fromkeys(map(known.__getitem__, sorted(blocks)))
        return _Attempt(recovery, ranges)

    def _is_direct(self, symbol: int) -> bool:
        shard = symbol // self._code.alpha
        troubled = (self.failed, self.corrupt, self._troubled, self._without)
        return shard < self._code.n and not any(shard in shards for shards in troubled)

    def _bands(self, wants: Sequence[Want], back: Collection[int] = ()) -> list[Band]:
        """The shards in `back` count as readable, although they failed."""
        lost = {*self.failed, *self._without}.difference(back)
        corrupt = {shard: blocks for shard, blocks in self.corrupt.items() if shard not in back}
        bands = cut_bands(self._grid, wants, lost, corrupt)
        return [band._replace(held=self._held(band.columns) - band.missing) for band in bands]

    def _held(self, columns: range) -> frozenset[int]:
        """The symbols that cost nothing more: fetched, or on their way from a punctual node."""
        held = set()
        for shard, known in self._range_of.items():
            for row in range(self._code.alpha):
                blocks = self._grid.blocks_of(row, columns)
                first, last = known.get(blocks[0]), known.get(blocks[-1])
                if first and last and (shard not in self._late or last.checked):
                    held.add(shard * self._code.alpha + row)
        return frozenset(held)

    def _request(self, shard: int, blocks: range, trailer_size: int = 0) -> _Range:
        room = make_room(self._grid, shard, blocks, self._wants)
        sent = _Range(
            **vars(room),
            node=self._nodes[shard],
            started=asyncio.get_running_loop().time(),
            receiver=Receiver(
                self._grid, blocks, self._segment.seed(shard), room.data, trailer_size
            ),
        )
        sent.task = spawn(self._receive(sent))
        self._ranges.append(sent)
        return sent

    async def _receive(self, sent: _Range) -> bytes | None:
        key, receiver = self._segment.key(sent.shard), sent.receiver
        try:
            receipt = await sent.node.read_in_pieces(
                key, receiver.start, receiver.length, receiver.receive
            )
        except NodeError as error:
            self.failed[sent.shard] = detached(error)
            return None
        if receipt.damaged:
            self.corrupt.setdefault(sent.shard, set()).update(receipt.damaged)
        sent.checked = True
        return receipt.trailer

    async def _failure(self, wants: Sequence[Want]) -> OSError:
        """A `DataLossError` from here is a suspicion, which `verdict.judge` has yet to confirm."""
        # Nodes that are already known to be down have not all been asked, but must be named.
        for shard, node in self._nodes.items():
            if node.unreachable and shard not in self.failed:
                self.failed[shard] = NodeUnreachableError(node.unreachable)
        faults = await self.faults()
        members, answers = self._pool.members, {}
        for shard in range(self._code.n):
            if faults.get(shard) == "missing" or (shard in self._without and shard not in faults):
                answer = "shard missing"
            elif shard in self.failed:
                answer = str(self.failed[shard])
            elif shard in self.corrupt:
                answer = "shard corrupt or short"
            else:
                answer = "ok" if shard in self._range_of else "not asked"
            answers[members.name_of(self._segment.slot(shard))] = answer
        away = [
            s for s, fault in faults.items() if may_return(members, self._segment.slot(s), fault)
        ]
        if_back = await self._pool.runtime.compute(
            plan_recovery, self._segment, self._bands(wants, away), {}, 0
        )
        kind = UnavailableError if if_back else DataLossError
        problem = (
            f"too few shards of segment {self._segment.index} can be read for {self._code.spec}"
        )
        return kind(problem, self._path, answers, obstacles_in(faults.values()))
