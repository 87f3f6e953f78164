"""Decides which node stands for which slot."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from ecstore.format import keys
from ecstore.format.records import Descriptor, Slot
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.clients import Clients


def assign_slots(
    descriptor: Descriptor,
    clients: Clients,
    defined_epoch: int | None,
    markers: Callable[[NodeClient], Sequence[str]],
) -> dict[NodeClient, Slot]:
    """Markers decide. Until a node shows one, it is taken for the slot it is listed in."""
    slots, defined = descriptor.slots, clients.defined
    # Older slots' addresses are never followed: this may be a copy of the pool they lead to.
    joined: dict[int, NodeClient] = {}
    for slot in slots:
        if defined_epoch is not None and slot.since_epoch > defined_epoch:
            # An address that cannot be opened here costs one node, not the pool.
            with suppress(ValueError, ImportError):
                joined[slot.id] = clients.at(slot.url)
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
