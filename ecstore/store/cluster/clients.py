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
        self.epoch = definition.epoch
        """An address that a slot got after this epoch is followed, once it is confirmed."""
        self.confirmed = set(definition.nodes)
        """The addresses that the user has given, or that two known nodes have."""
        self._settings = settings
        self._runtime = runtime
        self.defined = [self.at(url) for url in definition.nodes]
        """Those of the local definition, in its order."""
        self._listed, self._listed_epoch = list(self.defined), definition.epoch

    def at(self, url: str) -> NodeClient:
        if url not in self.by_url:
            driver = self._runtime.open_node(url, self._settings.timeouts)
            self.by_url[url] = NodeClient(driver, self._settings.request_timeout)
        return self.by_url[url]

    def adopt(self, url: str) -> NodeClient:
        """Look for a node at one more place than the definition lists."""
        node = self.at(url)
        node.driver.anchor = None
        self.confirmed.add(url)
        if node not in self.defined:
            self.defined.append(node)
        return node

    def awaited(self, descriptor: Descriptor) -> list[str]:
        """The addresses that would be followed, if they were confirmed."""
        return [s.url for s in self._joined(descriptor) if s.url not in self.confirmed]

    def listed(self, descriptor: Descriptor) -> dict[int, NodeClient]:
        """By slot id, the definition's node in that place, unless a removal may have shifted it."""
        ids = [slot.id for slot in descriptor.slots]
        in_place = self._listed_epoch == descriptor.epoch or descriptor.unused_slot_id == len(ids)
        return dict(zip(ids, self._listed, strict=False)) if in_place else {}

    def assign_slots(
        self,
        descriptor: Descriptor,
        markers: Callable[[NodeClient], Sequence[str]],
        is_failing: Callable[[NodeClient], bool],
    ) -> dict[NodeClient, Slot]:
        """Markers decide. Until a node shows one, it is taken for the slot it is listed in."""
        slots, defined = descriptor.slots, self.defined
        joined: dict[int, NodeClient] = {}
        for slot in self._joined(descriptor):
            if slot.url in self.confirmed:
                # An address that cannot be opened here costs one node, not the pool.
                with suppress(ValueError, ImportError):
                    joined[slot.id] = self.at(slot.url)
        by_node_id, known = {slot.node_id: slot for slot in slots}, [*defined, *joined.values()]
        assigned: dict[NodeClient, Slot] = {}
        taken: set[int] = set()

        def assign(node: NodeClient | None, slot: Slot) -> bool:
            if node is None or node in assigned or slot.id in taken:
                return False
            assigned[node] = slot
            taken.add(slot.id)
            return True

        for node in known:
            for slot in filter(None, map(by_node_id.get, markers(node))):
                has_moved = is_failing(node) and joined.get(slot.id, node) is not node
                if not has_moved and assign(node, slot):
                    node.driver.anchor = keys.marker_key(descriptor.pool_id, slot.node_id)
        at_address = {node.driver.url: node for node in defined}
        listed = self.listed(descriptor)
        guesses: list[Callable[[Slot], NodeClient | None]] = [
            lambda slot: joined.get(slot.id),
            lambda slot: at_address.get(slot.url),
            lambda slot: listed.get(slot.id),
            lambda slot: next((node for node in defined if node not in assigned), None),
        ]
        for guess in guesses:
            for slot in slots:
                if slot.id not in taken:
                    assign(guess(slot), slot)
        return assigned

    def _joined(self, descriptor: Descriptor) -> list[Slot]:
        """Older addresses are never followed: this may be a copy of the pool they lead to."""
        epoch = self.epoch
        return [s for s in descriptor.slots if epoch is not None and s.since_epoch > epoch]
