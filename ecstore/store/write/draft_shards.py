"""Sends an unpublished version's shards, and knows whether enough of them are stored."""

from collections.abc import Awaitable, Callable, Collection
from functools import partial
from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.errors import UnavailableError
from ecstore.format.records import Slot, Striping
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.cluster.requests import Answers
from ecstore.store.data.layout import Segment, admit_shard, shard_by_node
from ecstore.store.data.shards import delete_shards
from ecstore.store.pool import Pool
from ecstore.store.settings import Settings
from ecstore.store.write.stand_ins import StandIns

PutShard = Callable[[NodeClient, int], Awaitable[None]]


class Receipt(NamedTuple):
    """What another process needs in order to publish shards that this one has stored."""

    code: str
    takers: set[tuple[str | None, ...]]
    missed: dict[str, str]


def write_margin(code: Code, settings: Settings) -> int:
    margin = int(code.tolerance > 1) if settings.write_margin is None else settings.write_margin
    return min(code.tolerance, margin)


class DraftShards:
    def __init__(self, pool: Pool, version_id: str, subject: str) -> None:
        self.code: Code | None = None
        self.missed: dict[str, str] = {}
        """Why nodes did not take their shards, by name."""
        self.out_of_room = False
        self.must_be_whole = False
        """A write may miss a node, but a relocation must not leave a file weaker than it was."""
        self.stand_ins: StandIns | None = None
        """Set if the shards may go to other slots than were chosen for them."""
        self._pool = pool
        self._members = pool.members
        self._version_id = version_id
        self._subject = subject
        # For each segment, the node id that took each shard. Few differ, so a set stays small.
        self._takers: set[tuple[str | None, ...]] = set()
        self._sent_to: dict[NodeClient, None] = {}
        self._full: set[NodeClient] = set()

    async def place(self, segment: Segment, put: PutShard, online: Answers[Slot]) -> bool:
        self.code, stand_ins = segment.code, self.stand_ins
        segment = stand_ins.redirect(segment) if stand_ins else segment
        taken: dict[int, str] = {}
        seen: dict[str, str] = {}
        shards = list(range(segment.code.n))
        while shards:
            shard_on = shard_by_node(self._pool, segment, shards)
            answers = await self._send(segment, put, shard_on, taken, online)
            seen |= self._members.describe(answers)
            full = [segment.slot(shard_on[node]) for node in full_nodes(answers)]
            sent, segment = segment, stand_ins.redirect(segment, full) if stand_ins else segment
            shards = [
                s for s in range(sent.code.n) if s not in taken and sent.slot(s) != segment.slot(s)
            ]
            answers.failures = {
                k: v for k, v in answers.failures.items() if shard_on[k] not in shards
            }
            self.missed |= answers.problems()
            self._full.update(full_nodes(answers))
        if not self._is_safe(taken):
            raise self.too_few(seen)
        self._takers.add(tuple(taken.get(shard) for shard in range(segment.code.n)))
        return len(taken) == segment.code.n

    async def _send(
        self,
        segment: Segment,
        put: PutShard,
        shard_on: dict[NodeClient, int],
        taken: dict[int, str],
        online: Answers[Slot],
    ) -> Answers[str]:
        """Adds to `taken` the id of the node that took each shard."""

        async def send(node: NodeClient) -> str:
            slot = await admit_shard(self._pool, node, segment, shard_on[node])
            self._sent_to[node] = None
            await put(node, shard_on[node])
            return slot.node_id

        def enough(takers: Collection[NodeClient]) -> bool:
            return self._is_safe([*taken, *(shard_on[node] for node in takers)])

        answers = await self._members.ask_all(send, enough, shard_on, online.failures)
        for node, node_id in answers.values.items():
            taken[shard := shard_on[node]] = node_id
            if self.stand_ins:
                self.stand_ins.note(segment, shard, node_id)
        return answers

    async def gather(self, striping: Striping) -> Striping:
        """Once every segment is placed, give each stand-in the earlier shards of its place."""
        if not (stand_ins := self.stand_ins):
            return striping
        for old, node_id, node in stand_ins.due():
            self._sent_to[node] = None
            passed = await self._members.ask_all(partial(stand_ins.pass_on, old), nodes=[node])
            self.missed |= passed.problems()
            self._takers = {
                tuple(passed.first if taker == node_id else taker for taker in takers)
                for takers in self._takers
            }
        await delete_shards(self._pool, self._version_id, stand_ins.given_up())
        return stand_ins.apply(striping)

    def receipt(self) -> Receipt:
        return Receipt(self.code.fingerprint if self.code else "", self._takers, self.missed)

    async def restore(self, receipt: Receipt) -> None:
        self.code = await self._pool.codes.load(receipt.code, self._subject)
        self._takers, self.missed = receipt.takers, receipt.missed
        self._sent_to = dict.fromkeys(self._members.nodes.values())

    async def discard(self) -> None:
        if self._sent_to:
            self._takers.add(())  # so that it can never be published
            await delete_shards(self._pool, self._version_id, self._sent_to)

    def _is_safe(self, shards: Collection[int]) -> bool:
        if self.code is not None and self.must_be_whole:
            return len(shards) == self.code.n
        return self.code is not None and self.code.survives(
            shards, write_margin(self.code, self._pool.settings)
        )

    def are_safe(self, slots: Collection[Slot]) -> bool:
        # A drain may have made its last scan already, and so will never move what a write adds.
        present = {slot.node_id for slot in slots if not slot.leaving}
        return all(
            self._is_safe([shard for shard, node_id in enumerate(takers) if node_id in present])
            for takers in self._takers
        )

    def slots(self) -> list[int]:
        """Those whose nodes took shards."""
        takers = set[str | None]().union(*self._takers)
        return [slot.id for slot in self._members.descriptor.slots if slot.node_id in takers]

    def left_behind(self) -> dict[str, str]:
        """As `missed`, with the nodes that took shards but are leaving the pool."""
        slots = [s for s in self._members.descriptor.slots if s.leaving and s.id in self.slots()]
        return self.missed | {self._members.name_of(s.id): "it is being removed" for s in slots}

    def too_few(self, answers: dict[str, str]) -> UnavailableError:
        margin = write_margin(self.code, self._pool.settings) if self.code else 0
        goal = "to read it back"
        if self.must_be_whole:
            goal = "to leave it whole"
        elif margin:
            goal = f"to survive {margin} more lost (see write_margin, or --write-margin)"
        self.out_of_room = bool(self._full)
        problem = f"not written: too few nodes took shards {goal}"
        return not_taken(problem, self._subject, answers, len(self._full))
