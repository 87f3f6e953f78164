"""Where a pool's nodes are: a client for each address, and the slot that it stands for."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from ecstore.format import keys
from ecstore.format.records import Descriptor, Slot
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.definition import Definition
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings


class Clients:
    def __init__(self, definition: Definition, settings: Settings, runtime: Runtime) -> None:
        self.by_url: dict[str, NodeClient] = {}
        self._settings = settings
        self._runtime = runtime
        self._epoch = definition.epoch
        self.defined = [self.at(url) for url in definition.nodes]
        """Those of the local definition, in its order."""

    def at(self, url: str) -> NodeClient:
        if url not in self.by_url:
            driver = self._runtime.open_node(url, self._settings.timeouts)
            self.by_url[url] = NodeClient(driver, self._settings.request_timeout)
        return self.by_url[url]

    def adopt(self, url: str) -> NodeClient:
        """Look for a node at one more place than the definition lists."""
        node = self.at(url)
        node.driver.anchor = None
        if node not in self.defined:
            self.defined.append(node)
        return node

    def assign_slots(
        self, descriptor: Descriptor, markers: Callable[[NodeClient], Sequence[str]]
    ) -> dict[NodeClient, Slot]:
        """Markers decide. Until a node shows one, it is taken for the slot it is listed in."""
        slots, defined = descriptor.slots, self.defined
        # Older slots' addresses are never followed: this may be a copy of the pool they lead to.
        joined: dict[int, NodeClient] = {}
        for slot in slots:
            if self._epoch is not None and slot.since_epoch > self._epoch:
                # An address that cannot be opened here costs one node, not the pool.
                with suppress(ValueError, ImportError):
                    joined[slot.id] = self.at(slot.url)
        assigned: dict[NodeClient, Slot] = {}
        for slot in slots:
            for node in (*defined, *joined.values()):
                if slot.node_id in markers(node) and node not in assigned:
                    assigned[node] = slot
                    node.driver.anchor = keys.marker_key(descriptor.pool_id, slot.node_id)
                    break

        def any_spare(slot_id: int) -> NodeClient | None:
            return next((node for node in defined if node not in assigned), None)

        listed = dict(zip((slot.id for slot in slots), defined, strict=False))
        for guess in (joined.get, listed.get, any_spare):
            for slot in slots:
                spare = None if slot in assigned.values() else guess(slot.id)
                if spare is not None and spare not in assigned:
                    assigned[spare] = slot
        return assigned
