"""Sends an unpublished version's shards, and knows whether enough of them are stored."""

from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.errors import UnavailableError
from ecstore.format.records import Slot
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.cluster.requests import Answers
from ecstore.store.data.layout import Segment, admit_shard, shard_by_node
from ecstore.store.data.shards import delete_shards
from ecstore.store.pool import Pool
from ecstore.store.settings import Settings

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
        self._pool = pool
        self._members = pool.members
        self._version_id = version_id
        self._subject = subject
        # For each segment, the node id that took each shard. Few differ, so a set stays small.
        self._takers: set[tuple[str | None, ...]] = set()
        self._sent_to: dict[NodeClient, None] = {}
        self._full: set[NodeClient] = set()

    async def place(self, segment: Segment, put: PutShard, online: Answers[Slot]) -> bool:
        self.code = code = segment.code
        shard_on = shard_by_node(self._pool, segment, range(code.n))

        async def send(node: NodeClient) -> str:
            slot = await admit_shard(self._pool, node, segment, shard_on[node])
            self._sent_to[node] = None
            await put(node, shard_on[node])
            return slot.node_id

        def enough(takers: Collection[NodeClient]) -> bool:
            return self._is_safe([shard_on[node] for node in takers])

        answers = await self._members.ask_all(send, enough, shard_on, online.failures)
        self.missed |= answers.problems()
        self._full.update(full_nodes(answers))
        if not enough(answers.values):
            raise self.too_few(self._members.describe(answers))
        taken = {shard_on[node]: node_id for node, node_id in answers.values.items()}
        self._takers.add(tuple(taken.get(shard) for shard in range(code.n)))
        return len(taken) == code.n

    def receipt(self) -> Receipt:
        return Receipt(self.code.fingerprint if self.code else "", self._takers, self.missed)

    async def restore(self, receipt: Receipt) -> None:
        self.code = await self._pool.codes.load(receipt.code, self._subject)
        self._takers, self.missed = receipt.takers, receipt.missed
        self._sent_to = dict.fromkeys(self._members.nodes.values())

    async def discard(self) -> None:
        async def remove(node: NodeClient) -> None:
            await self._members.confirm(node)
            await delete_shards(node, self._version_id)

        if self._sent_to:
            self._takers.add(())  # so that it can never be published
            await self._members.ask_all(remove, nodes=self._sent_to)

    def _is_safe(self, shards: Collection[int]) -> bool:
        return self.code is not None and self.code.survives(
            shards, write_margin(self.code, self._pool.settings)
        )

    def are_safe(self, slots: Collection[Slot]) -> bool:
        present = {slot.node_id for slot in slots}
        return all(
            self._is_safe([shard for shard, node_id in enumerate(takers) if node_id in present])
            for takers in self._takers
        )

    def too_few(self, answers: dict[str, str]) -> UnavailableError:
        margin = write_margin(self.code, self._pool.settings) if self.code else 0
        goal = "to read it back"
        if margin:
            goal = f"to survive {margin} more lost (see write_margin, or --write-margin)"
        self.out_of_room = bool(self._full)
        problem = f"not written: too few nodes took shards {goal}"
        return not_taken(problem, self._subject, answers, len(self._full))
