"""The nodes that have lately proved to fill a pool's slots, to which every request goes."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor, Slot
from ecstore.nodes.base import KeyMissingError, NodeError, NodeUnreachableError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster import health
from ecstore.store.cluster.addresses import Addresses
from ecstore.store.cluster.clients import Clients
from ecstore.store.cluster.identity import Identities
from ecstore.store.cluster.quorum import ANY_ONE, Enough, Quorum, half, none_needed
from ecstore.store.cluster.records import Records, read_identity
from ecstore.store.cluster.requests import Answers, Hedging, Request, fan_out, race
from ecstore.store.definition import Definition
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util.tasks import spawn

T = TypeVar("T")

_WARM_UP_SECONDS = 20.0
_MOST_CHANGES = 64
_UNCONFIRMED = "only one known node gives this address; if it is right, run 'ecstore attach'"


class Members:
    """A pool's nodes as its newest descriptor and their own markers show them."""

    def __init__(self, definition: Definition, settings: Settings, runtime: Runtime) -> None:
        self.hedging = Hedging()
        self.records = Records(definition.id)
        self.clients = Clients(definition, settings, runtime)
        self.nodes: dict[int, NodeClient] = {}
        """By slot id. A slot that the definition gives no place for is left out."""
        self.voters: list[NodeClient] = []
        """Those of `nodes` that hold names: in a joint epoch, of both sets."""
        self.on_won: Callable[[], None] = lambda: None
        """Called when the proofs show that the descriptor has won its election."""
        self.identities = Identities(
            self.records, self.clients, self.hedging, runtime, self._assign
        )
        self.addresses = Addresses(
            self.records, self.clients, self.identities, self.hedging, self._assign
        )
        self._proofs = self.identities.proofs
        self._definition = definition
        self._settings = settings
        self._slots: dict[NodeClient, Slot] = {}
        self.voter_ids: frozenset[int] = frozenset()
        self._quorum = Quorum([], {})

    @property
    def descriptor(self) -> Descriptor:
        if self.identities.descriptor is None:
            raise RuntimeError("the pool is not connected yet")
        return self.identities.descriptor

    @property
    def quorum(self) -> Quorum:
        """It follows the descriptor, however long it is kept."""
        _ = self.descriptor
        return self._quorum

    @property
    def non_voters(self) -> list[NodeClient]:
        return [node for slot, node in self.nodes.items() if slot not in self.voter_ids]

    async def connect(self) -> None:
        """Learn the descriptor if it is not known, and look again at nodes that are out of use."""
        since = self.identities.trusted_since()
        if self.identities.descriptor is None:
            await self._find_descriptor()
        elif expired := [k for k in self.nodes.values() if self._proofs[k].started < since]:
            for node in filter(self.nodes_to_avoid().__contains__, expired):
                self.identities.probe(node)
        if self.addresses.are_in_doubt():
            await self.addresses.locate()

    async def under_one_descriptor(
        self, ask: Callable[[], Awaitable[Answers[T]]], enough: Enough
    ) -> Answers[T]:
        """Ask the voters, and again if the pool changed meanwhile: others may vote now.

        If too few answer, the nodes that do not vote may know of a change.
        """
        for _ in range(_MOST_CHANGES):
            await self.connect()
            descriptor, voters = self.descriptor, self.voters
            answers = await ask()
            if self.descriptor is descriptor and not enough(answers.values):
                others = [k for k in self.clients.by_url.values() if k not in voters]
                await self.confirm_afresh(none_needed, others)
                await self.addresses.confirm_awaited()
                if not set(voters).issuperset(self.voters):
                    continue
            if self.descriptor is descriptor:
                return answers
        raise UnavailableError("the pool keeps changing; try again", self._definition.name)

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

    def is_ready(self, node: NodeClient) -> bool:
        slot = self.slot_of(node)
        return slot is not None and slot.node_id in self._proofs[node].ready

    def votes(self, node: NodeClient) -> bool:
        return self.is_ready(node) and self._slots[node].id in self.voter_ids

    def is_filling(self, node: NodeClient) -> bool:
        return self.slot_of(node) is not None and not self.is_ready(node)

    def nodes_to_avoid(self) -> dict[NodeClient, health.Trouble]:
        return health.troubles(self.nodes.values(), self._is_offline)

    def by_preference(
        self, spread: int = 0, nodes: Iterable[NodeClient] | None = None
    ) -> list[NodeClient]:
        """The voters or these nodes, the healthy first. Equals start where `spread` says."""
        ranks, ring = self.nodes_to_avoid(), list(self.voters if nodes is None else nodes)
        start = spread % max(1, len(ring))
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

    async def catch_up(self) -> None:
        """Learn of any change that has won and outlasted the trust, if half the voters answer."""
        since, need = self.identities.trusted_since(), half(self.quorum.sets[0])
        if not self.quorum.can_read(k for k in self.voters if self._proofs[k].started >= since):
            await race(self.by_preference(), self.confirm, self.hedging, want=need, need=need)

    async def refresh(self) -> Answers[Slot]:
        """Learn the newest descriptor, and the state of every node that answers."""
        return await self.under_one_descriptor(
            self.confirm_afresh, lambda k: self.quorum.can_read(k)
        )

    async def writable_nodes(self, enough: Enough, slots: Collection[int] = ()) -> Answers[Slot]:
        """Find which voters, and which nodes of these other slots, can take writes now.

        Silent ones are waited for only to have `enough`.
        """

        def confirm() -> Awaitable[Answers[Slot]]:
            return self.confirm_all(self.voters_and(slots), enough)

        return await self.under_one_descriptor(confirm, enough)

    def nodes_of(self, slots: Iterable[int]) -> list[NodeClient]:
        return [self.nodes[slot] for slot in slots if slot in self.nodes]

    def voters_and(self, slots: Collection[int]) -> list[NodeClient]:
        return [k for slot, k in self.nodes.items() if slot in self.voter_ids or slot in slots]

    async def on_every_voter(
        self, request: Request[None], error: Callable[[dict[str, str]], Exception]
    ) -> None:
        """Raise `error` of the answers, unless every voter proves itself and succeeds."""

        async def ask(node: NodeClient) -> None:
            await self.confirm(node)
            await request(node)

        everyone = self.quorum.everyone
        answers = await self.under_one_descriptor(
            lambda: self.ask_all(ask, everyone, self.voters), everyone
        )
        if not everyone(answers.values):
            raise error(self.describe(answers))

    def describe(self, answers: Answers[T]) -> dict[str, str]:
        unplaced = [slot for slot in self.descriptor.slots if slot.id not in self.nodes]
        return (
            answers.describe()
            | {slot.url: "not in the local definition" for slot in unplaced}
            | dict.fromkeys(self.clients.awaited(self.descriptor), _UNCONFIRMED)
        )

    def name_of(self, slot_id: int) -> str:
        return self.nodes[slot_id].name if slot_id in self.nodes else f"slot {slot_id}"

    def _is_offline(self, node: NodeClient) -> bool:
        probed = self._proofs[node].number > 0
        return self.identities.is_failing(node) or (probed and not self.is_ready(node))

    def _silent(self, nodes: Iterable[NodeClient]) -> dict[NodeClient, NodeError]:
        patience = self._settings.straggler_timeout
        return {node: node.why_silent() for node in nodes if node.silent(patience)}

    async def _find_descriptor(self) -> None:
        defined, voters = self.clients.defined, self._definition.voters
        warming = [spawn(node.driver.warm_up()) for node in defined]
        await asyncio.wait(warming, timeout=_WARM_UP_SECONDS)
        if self.records.pool_id is None:
            self.records.pool_id = await self._find_pool_id()
        first = [defined[place] for place in voters] or defined
        for node in first:
            self.identities.probe(node)
        nodes = list(dict.fromkeys([*first, *defined]))
        answers = await race(nodes, self.confirm, self.hedging)
        # Nodes that have all left the pool may still lead to those that took their place.
        leads_on = self.identities.descriptor is not None and self.clients.epoch is not None
        if not (answers.values or leads_on):
            raise UnavailableError("no node is online", self._definition.name, answers.describe())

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
        if (descriptor := self.identities.descriptor) is None:
            return
        proofs = self._proofs
        self._slots = self.clients.assign_slots(
            descriptor, lambda k: proofs[k].node_ids, lambda k: bool(proofs[k].problem)
        )
        self.nodes = dict(sorted((slot.id, node) for node, slot in self._slots.items()))
        self._quorum.sets = descriptor.voter_sets
        self._quorum.slot_ids = {node: slot for slot, node in self.nodes.items()}
        self.voter_ids = frozenset().union(*self._quorum.sets)
        self.voters = self.voters_and(())
        holders = (
            node
            for node in filter(self.slot_of, self.voters)
            if descriptor.key in proofs[node].descriptors and proofs[node].claim <= descriptor.key
        )
        if self._quorum.can_write(holders):
            self.clients.epoch = self.clients.epoch or descriptor.epoch
            self.on_won()
