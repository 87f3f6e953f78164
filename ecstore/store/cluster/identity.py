"""Reads what each node shows under `pool/`: its markers, trusted briefly, and the descriptor."""

import asyncio
import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from ecstore.format import keys
from ecstore.format.records import Descriptor
from ecstore.nodes.base import NodeError, NodeUnreachableError
from ecstore.nodes.client.activity import SILENT_SECONDS
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.clients import Clients
from ecstore.store.cluster.records import Records, read_identity
from ecstore.store.cluster.requests import Hedging, race
from ecstore.store.runtime import Runtime
from ecstore.util.tasks import spawn

log = logging.getLogger(__name__)

TRUST_SECONDS = 2.0
_RENEW_AHEAD_SECONDS = 0.5  # so that a proof seldom expires between the steps of one call


@dataclass
class _Proof:
    """The outcome of the last look at a node's markers."""

    number: int = 0
    started: float = float("-inf")
    node_ids: Sequence[str] = ()
    ready: frozenset[str] = frozenset()
    descriptors: Sequence[str] = ()
    claim: str = ""
    """The highest."""
    problem: NodeError | None = None

    @property
    def shown(self) -> object:
        return self.node_ids, self.ready, self.descriptors, self.problem is None


class Identities:
    def __init__(
        self,
        records: Records,
        clients: Clients,
        hedging: Hedging,
        runtime: Runtime,
        on_change: Callable[[], None],
    ) -> None:
        self.proofs: defaultdict[NodeClient, _Proof] = defaultdict(_Proof)
        self.descriptor: Descriptor | None = None
        """The newest that any node has shown."""
        self.highest_epoch = 0
        """The highest that any node has shown, even if no whole descriptor of it was found."""
        self._records = records
        self._clients = clients
        self._hedging = hedging
        self._runtime = runtime
        self._on_change = on_change
        self._probes: dict[NodeClient, asyncio.Task[None]] = {}
        self._probe_numbers = itertools.count(1)
        self._loading: dict[str, asyncio.Task[None]] = {}

    def trusted_since(self) -> float:
        return self._runtime.steady() - TRUST_SECONDS

    def is_failing(self, node: NodeClient) -> bool:
        return bool(node.unreachable or self.proofs[node].problem)

    async def require(self, node: NodeClient, *, fresh: bool) -> None:
        """Wait for a proof that is still trusted, or raise `NodeError`."""
        after = next(self._probe_numbers) if fresh else 0
        since = self.trusted_since()
        if self.is_failing(node):
            await asyncio.shield(self.probe(node))
        while True:
            proof = self.proofs[node]
            if proof.problem:
                raise type(proof.problem)(*proof.problem.args)
            if proof.number > after and proof.started >= since:
                return
            await asyncio.shield(self.probe(node))

    def renew(self, nodes: Iterable[NodeClient]) -> None:
        """Start on the proofs that have expired or soon will. It is `require` that waits."""
        due = self.trusted_since() + _RENEW_AHEAD_SECONDS
        for node in nodes:
            if self.proofs[node].started < due and not self.is_failing(node):
                self.probe(node)

    def probe(self, node: NodeClient) -> asyncio.Task[None]:
        if node not in self._probes:
            self._probes[node] = spawn(self._prove(node))
        return self._probes[node]

    async def hear_from_returned(self, nodes: Iterable[NodeClient]) -> None:
        """A node that timed out may be back since. Its new probe gets a moment to say so."""
        now = asyncio.get_running_loop().time()
        probes = [
            self._probes[k]
            for k in nodes
            if k.timed_out and k in self._probes and k.late_at() > now
        ]
        if probes:
            await asyncio.wait(probes, timeout=SILENT_SECONDS)

    async def _prove(self, node: NodeClient) -> None:
        last = self.proofs[node]
        proof = _Proof(next(self._probe_numbers), self._runtime.steady())
        try:
            identity = await read_identity(node)
            proof.node_ids, proof.ready = self._own_markers(identity), identity.ready
            proof.descriptors, proof.claim = identity.descriptors, max(identity.claimed, default="")
            # A node proves nothing until the newest descriptor that it shows has been read.
            if identity.descriptors:
                await self._catch_up(identity.descriptors[-1], node)
            if self.descriptor is None:
                raise NodeUnreachableError("it holds no descriptor of the pool")
        except NodeError as error:
            # It keeps its slot, so that a read with no other choice knows where to try.
            proof.node_ids, proof.problem = last.node_ids, error
        finally:
            del self._probes[node]
        self.proofs[node] = proof
        if proof.shown != last.shown or node.driver.anchor is None:
            self._on_change()
        if bool(proof.problem) != bool(last.problem):
            state = f"offline: {proof.problem}" if proof.problem else "back"
            log.warning("%s is %s", node.name, state)

    async def _catch_up(self, key: str, seen_on: NodeClient) -> None:
        """Load the descriptor under `key`, unless a newer one is known."""
        self.highest_epoch = max(self.highest_epoch, keys.epoch_of(key))
        if self.descriptor is None or key > self.descriptor.key:
            if key not in self._loading:
                self._loading[key] = spawn(self._load(key, seen_on))
            await asyncio.shield(self._loading[key])

    async def _load(self, key: str, seen_on: NodeClient) -> None:
        nodes = [seen_on, *(node for node in self._clients.by_url.values() if node is not seen_on)]
        load = partial(self._records.load_descriptor, key=key)
        try:
            copies = await race(nodes, load, self._hedging)
        finally:
            del self._loading[key]
        if not copies.values:
            why = copies.failures[seen_on]
            raise NodeUnreachableError(f"no node has a whole copy of {key}: {why}")
        if self.descriptor is None or key > self.descriptor.key:
            self.descriptor = copies.first
            self._on_change()

    def _own_markers(self, identity: keys.Identity) -> list[str]:
        if self._records.pool_id in identity.pools:
            return identity.pools[self._records.pool_id]
        if identity.pools:
            raise NodeUnreachableError("it belongs to another pool")
        raise NodeUnreachableError("it has no marker of this pool: is it unmounted or emptied?")
