"""Follows the newest descriptor that any node shows."""

import asyncio
from collections.abc import Callable
from functools import partial

from ecstore.format import keys
from ecstore.format.records import Descriptor
from ecstore.nodes.base import NodeUnreachableError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.clients import Clients
from ecstore.store.cluster.records import Records
from ecstore.store.cluster.requests import Hedging, race
from ecstore.util.tasks import spawn


class Descriptors:
    def __init__(
        self, records: Records, clients: Clients, hedging: Hedging, on_change: Callable[[], None]
    ) -> None:
        self.newest: Descriptor | None = None
        self.highest_epoch = 0
        """The highest that any node has shown, even if no whole descriptor of it was found."""
        self._records = records
        self._clients = clients
        self._hedging = hedging
        self._on_change = on_change
        self._loading: dict[str, asyncio.Task[None]] = {}

    async def catch_up(self, key: str, seen_on: NodeClient) -> None:
        """Load the descriptor under `key`, unless a newer one is known. Raises `NodeError`."""
        self.highest_epoch = max(self.highest_epoch, keys.epoch_of(key))
        if self.newest is None or key > self.newest.key:
            if key not in self._loading:
                self._loading[key] = spawn(self._load(key, seen_on))
            await asyncio.shield(self._loading[key])

    async def _load(self, key: str, seen_on: NodeClient) -> None:
        nodes = [seen_on, *(node for node in self._clients.by_url.values() if node is not seen_on)]
        try:
            copies = await race(
                nodes, partial(self._records.load_descriptor, key=key), self._hedging
            )
        finally:
            del self._loading[key]
        if not copies.values:
            why = copies.failures[seen_on]
            raise NodeUnreachableError(f"no node has a whole copy of {key}: {why}")
        if self.newest is None or key > self.newest.key:
            self.newest = next(iter(copies.values.values()))
            self._on_change()
