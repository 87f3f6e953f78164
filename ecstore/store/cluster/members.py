"""The nodes that have lately proved to fill a pool's slots, to which every request goes."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor, Slot
from ecstore.nodes.base import KeyMissingError, NodeError, NodeUnreachableError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster import health
from ecstore.store.cluster.clients import Clients
from ecstore.store.cluster.identity import Identities
from ecstore.store.cluster.quorum import ANY_ONE, Enough, Quorum
from ecstore.store.cluster.records import Records, read_identity
from ecstore.store.cluster.requests import Answers, Hedging, Request, fan_out, race
from ecstore.store.definition import Definition
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util.tasks import spawn

T = TypeVar("T")

_WARM_UP_SECONDS = 20.0


class Members:
    """A pool's nodes as its newest descriptor and their own markers show them."""

    def __init__(self, definition: Definition, settings: Settings, runtime: Runtime) -> None:
        self.hedging = Hedging()
        self.records = Records(definition.id)
        self.clients = Clients(definition, settings, runtime)
        self.nodes: dict[int, NodeClient] = {}
        """By slot id. A slot that the definition gives no place for is left out."""
        self.identities = Identities(
            self.records, self.clients, self.hedging, runtime, self._assign
        )
        self._proofs = self.identities.proofs
        self._definition = definition
        self._settings = settings
        self._slots: dict[NodeClient, Slot] = {}

    @property
    def descriptor(self) -> Descriptor:
        if self.identities.descriptor is None:
            raise RuntimeError("the pool is not connected yet")
        return self.identities.descriptor

    @property
    def quorum(self) -> Quorum:
        return Quorum(self.descriptor)

    async def connect(self) -> None:
        """Learn the descriptor if it is not known, and look again at nodes that are out of use."""
        if self.identities.descriptor is not None:
            since = self.identities.trusted_since()
            if expired := [k for k in self.nodes.values() if self._proofs[k].started < since]:
                for node in filter(self.nodes_to_avoid().__contains__, expired):
                    self.identities.probe(node)
            return
        defined = self.clients.defined
        warming = [spawn(node.driver.warm_up()) for node in defined]
        await asyncio.wait(warming, timeout=_WARM_UP_SECONDS)
        if self.records.pool_id is None:
            self.records.pool_id = await self._find_pool_id()
        for node in defined:
            self.identities.probe(node)
        answers = await race(defined, self.confirm, self.hedging)
        if not answers.values:
            raise UnavailableError("no node is online", self._definition.name, answers.describe())

    async def confirm(self, node: NodeClient, *, fresh: bool = False) -> Slot:
        """Return the slot that a node has lately proved to fill, or raise `NodeError`.

        With `fresh`, the proof must date from after this call.
        """
        await self.identities.require(node, fresh=fresh)
        if slot := self.slot_of(node):
            return slot
        raise NodeUnreachableError("it was replaced, or is a copy of another node")

    async def verify_if_missing(self, node: NodeClient, request: Awaitable[T]) -> T:
        """Believe that a node lacks a key only if it then proves to be the node it should be."""
        try:
            return await request
        except KeyMissingError:
            await self.confirm(node, fresh=True)
            raise

    async def holds(self, node: NodeClient, key: str) -> bool:
        try:
            await self.verify_if_missing(node, node.read(key, 0, 1))
        except KeyMissingError:
            return False
        return True

    def slot_of(self, node: NodeClient) -> Slot | None:
        """The slot that a node's last proof entitles it to, under the newest descriptor."""
        slot = self._slots.get(node)
        return slot if slot and slot.node_id in self._proofs[node].node_ids else None

    def votes(self, node: NodeClient) -> bool:
        slot = self.slot_of(node)
        return slot is not None and slot.node_id in self._proofs[node].ready

    def is_filling(self, node: NodeClient) -> bool:
        return self.slot_of(node) is not None and not self.votes(node)

    def nodes_to_avoid(self) -> dict[NodeClient, health.Trouble]:
        return health.troubles(self.nodes.values(), self._is_offline)

    def by_preference(self, spread: int = 0) -> list[NodeClient]:
        """The healthy first. Equals keep their order, starting from a place that `spread` picks."""
        ranks, ring = self.nodes_to_avoid(), list(self.nodes.values())
        start = spread % len(ring)
        return sorted(ring[start:] + ring[:start], key=lambda node: ranks.get(node, 0))

    async def ask_all(
        self,
        request: Request[T],
        enough: Enough = ANY_ONE,
        nodes: Iterable[NodeClient] | None = None,
        skip: dict[NodeClient, NodeError] | None = None,
    ) -> Answers[T]:
        """Ask every node. Silent ones, and those in `skip`, are asked only when needed."""
        nodes = list(self.nodes.values() if nodes is None else nodes)
        await self.identities.hear_from_returned(nodes)
        last_resort = self._silent(nodes) | (skip or {})
        return await fan_out(nodes, request, enough, self._settings.straggler_timeout, last_resort)

    async def confirm_all(self, nodes: Collection[NodeClient], enough: Enough) -> Answers[Slot]:
        """`confirm` on each node. No task is started while every proof is still trusted."""
        since = self.identities.trusted_since()
        trusted = {
            node: slot
            for node in nodes
            if self._proofs[node].started >= since
            and not self.identities.is_failing(node)
            and (slot := self.slot_of(node))
        }
        if len(trusted) == len(nodes) and not self._silent(nodes):
            return Answers(trusted)
        return await self.ask_all(self.confirm, enough, nodes)

    async def confirm_afresh(
        self, enough: Enough = ANY_ONE, nodes: Iterable[NodeClient] | None = None
    ) -> Answers[Slot]:
        return await self.ask_all(lambda node: self.confirm(node, fresh=True), enough, nodes)

    async def writable_nodes(self, enough: Enough) -> Answers[Slot]:
        """Find which nodes can take writes now, waiting on silent ones only to have `enough`."""
        await self.connect()
        return await self.confirm_all(self.nodes.values(), enough)

    async def on_every_node(
        self, request: Request[None], error: Callable[[dict[str, str]], Exception]
    ) -> None:
        """Raise `error` of the answers, unless each slot's node proves itself and succeeds."""

        async def ask(node: NodeClient) -> None:
            await self.confirm(node)
            await request(node)

        answers = await self.ask_all(ask, self.quorum.everyone)
        if not self.quorum.everyone(answers.values):
            raise error(self.describe(answers))

    def describe(self, answers: Answers[T]) -> dict[str, str]:
        unplaced = [slot for slot in self.descriptor.slots if slot.id not in self.nodes]
        return answers.describe() | {slot.url: "not in the local definition" for slot in unplaced}

    def name_of(self, slot_id: int) -> str:
        return self.nodes[slot_id].name if slot_id in self.nodes else f"slot {slot_id}"

    def _is_offline(self, node: NodeClient) -> bool:
        probed = self._proofs[node].number > 0
        return self.identities.is_failing(node) or (probed and not self.votes(node))

    def _silent(self, nodes: Iterable[NodeClient]) -> dict[NodeClient, NodeError]:
        patience = self._settings.straggler_timeout
        return {node: node.why_silent() for node in nodes if node.silent(patience)}

    async def _find_pool_id(self) -> str:
        answers = await self.ask_all(read_identity, nodes=self.clients.defined)
        found = {pool: node for node, seen in answers.values.items() for pool in seen.pools}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise ValueError(f"{first.name} and {second.name} belong to different pools")
        if not found:
            seen = answers.problems() | {node.name: "no pool there" for node in answers.values}
            raise UnavailableError("no node is online", self._definition.name, seen)
        return next(iter(found))

    def _assign(self) -> None:
        if descriptor := self.identities.descriptor:
            self._slots = self.clients.assign_slots(descriptor, lambda k: self._proofs[k].node_ids)
            self.nodes = dict(sorted((slot.id, node) for node, slot in self._slots.items()))
