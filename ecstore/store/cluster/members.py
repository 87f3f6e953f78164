"""Which node fills which slot, and whether it has lately proved it."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import Descriptor, Slot
from ecstore.nodes.base import KeyMissingError, NodeError, NodeUnreachableError
from ecstore.nodes.client.activity import SILENT_SECONDS
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.health import distant, lagging
from ecstore.store.cluster.quorum import ANY_ONE, Enough, Quorum
from ecstore.store.cluster.records import Records, read_identity
from ecstore.store.cluster.requests import Answers, Hedging, Request, fan_out, race
from ecstore.store.definition import Definition
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util.tasks import spawn

T = TypeVar("T")

log = logging.getLogger(__name__)

TRUST_SECONDS = 2.0

_WARM_UP_SECONDS = 20.0


class Trouble(IntEnum):
    """Why reads avoid a node. One that fails at once costs less to try than a silent one."""

    LATE = 1
    OFFLINE = 2
    SILENT = 3


@dataclass
class _Proof:
    """The outcome of the last look at a node's markers."""

    number: int = 0
    started: float = float("-inf")
    node_ids: Sequence[str] = ()
    ready: frozenset[str] = frozenset()
    problem: NodeError | None = None


class Members:
    def __init__(self, definition: Definition, settings: Settings, runtime: Runtime) -> None:
        self.hedging = Hedging()
        self.nodes: dict[int, NodeClient] = {}
        """By slot id. A slot that the definition gives no place for is left out."""
        self._definition = definition
        self._settings = settings
        self._runtime = runtime
        self.records = Records(definition.id)
        self._descriptor: Descriptor | None = None
        self._newest_epoch = 0
        self._by_url: dict[str, NodeClient] = {}
        self._proofs: dict[NodeClient, _Proof] = {}
        self._probes: dict[NodeClient, asyncio.Task[None]] = {}
        self._probe_numbers = itertools.count(1)
        self._loading: dict[str, asyncio.Task[None]] = {}
        self._slots: dict[NodeClient, Slot] = {}
        self._defined = [self.node_at(url) for url in definition.nodes]

    @property
    def descriptor(self) -> Descriptor:
        if self._descriptor is None:
            raise RuntimeError("the pool is not connected yet")
        return self._descriptor

    @property
    def quorum(self) -> Quorum:
        return Quorum(self.descriptor)

    def newest_epoch(self) -> int:
        """The highest that any node has shown, even if no whole descriptor of it was found."""
        return max(self._newest_epoch, self.descriptor.epoch)

    def node_at(self, url: str) -> NodeClient:
        if url not in self._by_url:
            driver = self._runtime.open_node(url, self._settings.timeouts)
            self._by_url[url] = node = NodeClient(driver, self._settings.request_timeout)
            self._proofs[node] = _Proof()
        return self._by_url[url]

    def adopt(self, url: str) -> NodeClient:
        """Look for a node at one more place than the definition lists."""
        node = self.node_at(url)
        node.driver.anchor = None
        if node not in self._defined:
            self._defined.append(node)
        return node

    async def connect(self) -> None:
        """Learn the descriptor if it is not known, and look again at nodes that are out of use."""
        if self._descriptor is not None:
            for node in self.nodes_to_avoid():
                if self._proofs[node].started < self._trusted_since():
                    self._probe(node)
            return
        warming = [spawn(node.driver.warm_up()) for node in self._defined]
        await asyncio.wait(warming, timeout=_WARM_UP_SECONDS)
        if self.records.pool_id is None:
            self.records.pool_id = await self._find_pool_id()
        for node in self._defined:
            self._probe(node)
        answers = await race(self._defined, self.confirm, self.hedging)
        if not answers.values:
            raise UnavailableError("no node is online", self._definition.name, answers.describe())

    async def confirm(self, node: NodeClient, *, fresh: bool = False) -> Slot:
        """Return the slot that a node has lately proved to fill, or raise `NodeError`.

        With `fresh`, the proof must date from after this call.
        """
        after = next(self._probe_numbers) if fresh else 0
        since = self._trusted_since()
        if node.unreachable or self._proofs[node].problem:
            await asyncio.shield(self._probe(node))
        while True:
            proof = self._proofs[node]
            if proof.problem:
                raise type(proof.problem)(*proof.problem.args)
            if proof.number > after and proof.started >= since:
                break
            await asyncio.shield(self._probe(node))
        if slot := self.slot_of(node):
            return slot
        raise NodeUnreachableError("it was replaced, or is a copy of another node")

    async def voter_id(self, node: NodeClient) -> str | None:
        """The id under which a node may vote, to be taken before it is asked and compared after.

        What a node answered while it was being filled does not become a vote when it is ready.
        """
        if not self.votes(node):
            await self.confirm(node)
        return self._slots[node].node_id if self.votes(node) else None

    async def verify_if_missing(self, node: NodeClient, request: Awaitable[T]) -> T:
        """Believe that a node lacks a key only if it then proves to be the node it should be."""
        try:
            return await request
        except KeyMissingError:
            await self.confirm(node, fresh=True)
            raise

    def slot_of(self, node: NodeClient) -> Slot | None:
        """The slot that a node's last proof entitles it to, under the newest descriptor."""
        slot = self._slots.get(node)
        return slot if slot and slot.node_id in self._proofs[node].node_ids else None

    def votes(self, node: NodeClient) -> bool:
        slot = self.slot_of(node)
        return slot is not None and slot.node_id in self._proofs[node].ready

    def is_filling(self, node: NodeClient) -> bool:
        return self.slot_of(node) is not None and not self.votes(node)

    def nodes_to_avoid(self) -> dict[NodeClient, Trouble]:
        """The nodes that reads should avoid, each with how strongly."""
        now = asyncio.get_running_loop().time()
        slow = {*distant(self.nodes.values()), *lagging(self.nodes.values())}
        ranks = {}
        for node in self.nodes.values():
            proof = self._proofs[node]
            if node.silent():
                ranks[node] = Trouble.SILENT
            elif node.unreachable or proof.problem or (proof.number and not self.votes(node)):
                ranks[node] = Trouble.OFFLINE
            elif node in slow or now > node.late_at():
                ranks[node] = Trouble.LATE
        return ranks

    def by_preference(self, spread: int = 0) -> list[NodeClient]:
        """Every node, the healthy first, starting from a place that `spread` picks."""
        nodes = list(self.nodes.values())
        start = spread % len(nodes)
        ranks = self.nodes_to_avoid()
        return sorted(nodes[start:] + nodes[:start], key=lambda node: ranks.get(node, 0))

    async def ask_all(
        self,
        request: Request[T],
        enough: Enough = lambda nodes: True,
        nodes: Iterable[NodeClient] | None = None,
        skip: dict[NodeClient, NodeError] | None = None,
    ) -> Answers[T]:
        """Ask every node. Silent ones, and those in `skip`, are asked only when needed."""
        nodes = list(self.nodes.values() if nodes is None else nodes)
        await self._hear_from_returned(nodes)
        reserve = self._reserve(nodes) | (skip or {})
        return await fan_out(nodes, request, enough, self._settings.straggler_timeout, reserve)

    async def confirm_all(self, nodes: Collection[NodeClient], enough: Enough) -> Answers[Slot]:
        """`confirm` through `ask_all`, whose tasks are spared while every proof still holds."""
        since = self._trusted_since()
        trusted = {
            node: slot
            for node in nodes
            if (proof := self._proofs[node]).started >= since
            and not (proof.problem or node.unreachable)
            and (slot := self.slot_of(node))
        }
        if len(trusted) == len(nodes) and not self._reserve(nodes):
            return Answers(trusted)
        return await self.ask_all(self.confirm, enough, nodes)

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

    async def _hear_from_returned(self, nodes: Iterable[NodeClient]) -> None:
        """A node that timed out may be back since. Its new probe gets a moment to say so."""
        now = asyncio.get_running_loop().time()
        probes = [
            self._probes[k]
            for k in nodes
            if k.timed_out and k in self._probes and k.late_at() > now
        ]
        if probes:
            await asyncio.wait(probes, timeout=SILENT_SECONDS)

    def _trusted_since(self) -> float:
        return self._runtime.steady() - TRUST_SECONDS

    def _reserve(self, nodes: Iterable[NodeClient]) -> dict[NodeClient, NodeError]:
        patience = self._settings.straggler_timeout
        return {node: node.why_silent() for node in nodes if node.silent(patience)}

    async def _find_pool_id(self) -> str:
        answers = await self.ask_all(read_identity, enough=ANY_ONE, nodes=self._defined)
        found = {pool: node for node, seen in answers.values.items() for pool in seen.pools}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise ValueError(f"{first.name} and {second.name} belong to different pools")
        if not found:
            seen = answers.problems() | {node.name: "no pool there" for node in answers.values}
            raise UnavailableError("no node is online", self._definition.name, seen)
        return next(iter(found))

    def _probe(self, node: NodeClient) -> asyncio.Task[None]:
        if node not in self._probes:
            self._probes[node] = spawn(self._prove(node))
        return self._probes[node]

    async def _prove(self, node: NodeClient) -> None:
        last = self._proofs[node]
        proof = _Proof(next(self._probe_numbers), self._runtime.steady())
        try:
            identity = await read_identity(node)
            proof.node_ids, proof.ready = self._own_markers(identity), identity.ready
            if identity.descriptors:
                self._newest_epoch = max(
                    self._newest_epoch, keys.epoch_of(identity.descriptors[-1])
                )
                await self._catch_up(identity.descriptors[-1], node)
            if self._descriptor is None:
                raise NodeUnreachableError("it holds no descriptor of the pool")
        except NodeError as error:
            # It keeps its slot, so that a read with no other choice knows where to try.
            proof.node_ids, proof.problem = last.node_ids, error
        finally:
            del self._probes[node]
        self._proofs[node] = proof
        if proof.node_ids != last.node_ids or node.driver.anchor is None:
            self._assign_slots()
        if bool(proof.problem) != bool(last.problem):
            log.warning(
                "%s is %s", node.name, f"offline: {proof.problem}" if proof.problem else "back"
            )

    def _own_markers(self, identity: keys.Identity) -> list[str]:
        if self.records.pool_id in identity.pools:
            return identity.pools[self.records.pool_id]
        if identity.pools:
            raise NodeUnreachableError("it belongs to another pool")
        raise NodeUnreachableError("it has no marker of this pool: is it unmounted or emptied?")

    async def _catch_up(self, key: str, seen_on: NodeClient) -> None:
        """A node proves nothing until the newest descriptor that it shows has been read."""
        if self._descriptor is None or key > self._descriptor.key:
            if key not in self._loading:
                self._loading[key] = spawn(self._load_descriptor(key, seen_on))
            await asyncio.shield(self._loading[key])

    async def _load_descriptor(self, key: str, seen_on: NodeClient) -> None:
        nodes = [seen_on, *(node for node in self._by_url.values() if node is not seen_on)]
        try:
            answers = await race(
                nodes, lambda node: self.records.load_descriptor(node, key), self.hedging
            )
        finally:
            del self._loading[key]
        if not answers.values:
            raise NodeUnreachableError(
                f"no node has a whole copy of {key}: {answers.failures[seen_on]}"
            )
        if self._descriptor is None or key > self._descriptor.key:
            self._descriptor = next(iter(answers.values.values()))
            self._assign_slots()

    def _assign_slots(self) -> None:
        """Markers decide. Until a node shows one, it is taken for the slot it is listed in."""
        if self._descriptor is None:
            return
        slots, epoch = self._descriptor.slots, self._definition.epoch
        # Older slots' addresses are never followed: this may be a copy of the pool they lead to.
        joined: dict[int, NodeClient] = {}
        for slot in slots:
            if epoch is not None and slot.since_epoch > epoch:
                # An address that cannot be opened here costs one node, not the pool.
                with suppress(ValueError, ImportError):
                    joined[slot.id] = self.node_at(slot.url)
        self._slots = {}
        for slot in slots:
            for node in (*self._defined, *joined.values()):
                if slot.node_id in self._proofs[node].node_ids and node not in self._slots:
                    self._slots[node] = slot
                    node.driver.anchor = keys.marker_key(self._descriptor.pool_id, slot.node_id)
                    break
        listed = dict(zip((slot.id for slot in slots), self._defined, strict=False))
        for guess in (lambda s: joined.get(s.id), lambda s: listed.get(s.id), self._any_spare):
            for slot in slots:
                spare = None if slot in self._slots.values() else guess(slot)
                if spare is not None and spare not in self._slots:
                    self._slots[spare] = slot
        by_slot = {slot.id: node for node, slot in self._slots.items()}
        self.nodes = dict(sorted(by_slot.items()))

    def _any_spare(self, slot: Slot) -> NodeClient | None:
        return next((node for node in self._defined if node not in self._slots), None)
