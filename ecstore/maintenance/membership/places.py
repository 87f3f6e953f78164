"""The places that a command names: which slot has each, and how an empty one becomes a node."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from ecstore.format import keys
from ecstore.format.records import Descriptor, PastDomain, Slot
from ecstore.nodes.base import Node, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.urls import split_weight
from ecstore.store.cluster import admission
from ecstore.store.cluster.records import read_identity
from ecstore.store.cluster.requests import race
from ecstore.store.pool import Pool
from ecstore.store.write.publish import require_format_2

_MOST_DESCRIPTORS = 64


def open_driver(pool: Pool, url: str) -> Node:
    return pool.runtime.open_node(url, pool.settings.timeouts)


def drivers_of(pool: Pool, slots: Iterable[Slot]) -> dict[int, Node]:
    """By slot id, where this client looks for each."""
    nodes = pool.members.nodes
    return {s.id: nodes[s.id].driver if s.id in nodes else open_driver(pool, s.url) for s in slots}


def slot_at(pool: Pool, driver: Node) -> Slot | None:
    """The slot whose node is at a place, or was when it was last seen. It may block."""
    members, location = pool.members, driver.location()
    slots, nodes = members.descriptor.slots, members.nodes
    in_order = bool(members.clients.listed(members.descriptor))
    known = [s for s in slots if s.id in nodes and (in_order or members.slot_of(nodes[s.id]))]
    matches = [
        *(s for s in known if nodes[s.id].driver.location() == location),
        *(s for s in slots if is_recorded_at(pool, s, driver)),
    ]
    return matches[0] if matches else None


def not_a_node(pool: Pool, driver: Node) -> ValueError:
    known = ", ".join(each.url for each in drivers_of(pool, pool.members.descriptor.slots).values())
    return ValueError(f"{driver.name} is not a node of {pool.name}, which has {known}")


async def retired_slot(pool: Pool, matches: Callable[[Slot], bool]) -> Slot | None:
    """One that an earlier descriptor had, and that has since been removed."""
    members = pool.members
    present, proofs = {slot.id for slot in members.descriptor.slots}, members.identities.proofs
    held = {key for node in members.voters for key in proofs[node].descriptors}
    for key in sorted(held, reverse=True)[:_MOST_DESCRIPTORS]:
        holders = [node for node in members.voters if key in proofs[node].descriptors]
        load = partial(pool.records.load_descriptor, key=key)
        earlier = (await race(holders, load, members.hedging)).first
        for slot in earlier.slots if earlier else ():
            if slot.id not in present and matches(slot):
                return slot
    return None


def with_slots(base: Descriptor, changed: Collection[Slot]) -> tuple[Slot, ...]:
    """The base's slots, with these in place of those that have their ids, or else after them."""
    return tuple(({s.id: s for s in base.slots} | {s.id: s for s in changed}).values())


def domains_seen(slot: Slot, epoch: int) -> tuple[PastDomain, ...]:
    """What a slot's `past` becomes when it leaves its domain."""
    past = {each.domain: each for each in slot.past}
    past[slot.domain] = PastDomain(domain=slot.domain, until_epoch=epoch)
    return tuple(past.values())


async def on_new_node(
    pool: Pool, node: NodeClient, work: Callable[[NodeClient], Awaitable[object]]
) -> None:
    await admission.on_each([node], work, "the new node cannot be used", pool.name)


class Place:
    """An address that a slot is to have."""

    def __init__(self, pool: Pool, url: str) -> None:
        self._pool = pool
        url, self.weight = split_weight(url)
        self.driver = open_driver(pool, url)
        self.node = NodeClient(self.driver, pool.settings.request_timeout)
        """A client of its own, which is tied to no earlier node's marker."""
        self._ask = partial(on_new_node, pool, self.node)

    def fields(self, epoch: int) -> dict[str, Any]:
        """Those of its slot, from the descriptor of that epoch on."""
        self._pool.members.clients.confirmed.add(self.driver.url)
        if self.weight is not None:
            require_format_2(self._pool, "weights")
        fields = {"url": self.driver.url, "domain": self.driver.domain, "since_epoch": epoch}
        return fields | ({} if self.weight is None else {"weight": self.weight})

    @property
    def names_domain(self) -> bool:
        """Whether its URL gives a domain, and does not leave that to the address."""
        options = self.driver.url.partition("?")[2].split("&")
        return any(option.startswith("domain=") for option in options)

    async def _node_ids(self) -> list[str]:
        """Those of the pool's nodes for which it has a marker. Raises `NodeError`."""
        return (await read_identity(self.node)).pools.get(self._pool.records.pool_id or "", [])

    async def has(self, slot: Slot) -> bool:
        """Whether it answers, with the marker of the slot's node."""
        with suppress(NodeError):
            return slot.node_id in await self._node_ids()
        return False

    async def check_vacant(self, *, may_be_retired: bool = False) -> None:
        """Refuse what `prepare` would, as far as reading shows it."""
        with suppress(NodeError):  # it may not exist yet
            if not (await self._spent_markers() or (may_be_retired and await self._is_retired())):
                await admission.refuse_occupied(self.node, keys.SELF_PROVING)

    async def create(self, *, may_be_retired: bool = False) -> None:
        """Make it if it is missing, and see that it is empty."""

        async def check(node: NodeClient) -> None:
            await node.call(lambda driver: driver.create())
            await node.delete(await self._spent_markers())
            if not (may_be_retired and await self._is_retired()):
                await admission.refuse_occupied(node, keys.SELF_PROVING)

        await self._ask(check)

    async def mark(self, slot: Slot) -> NodeClient:
        """Make it the slot's node. No client may still count another. Returns the pool's client."""
        pool = self._pool
        marker = keys.marker_key(pool.members.descriptor.pool_id, slot.node_id)
        await self._ask(lambda node: pool.records.mark(node, marker))
        return await self.adopt()

    async def adopt(self) -> NodeClient:
        members = self._pool.members
        node = members.clients.adopt(self.driver.url)
        await self._ask(lambda _: members.confirm(node, fresh=True))
        return node

    async def _spent_markers(self) -> list[str]:
        """A marker alone, of no node of the pool, is what an overtaken run left behind."""
        descriptor, identity = self._pool.members.descriptor, await read_identity(self.node)
        node_ids = identity.pools.get(descriptor.pool_id, [])
        in_use = [slot for slot in descriptor.slots if slot.node_id in node_ids]
        for driver in drivers_of(self._pool, in_use).values():
            if driver.location() == self.driver.location():
                raise NodeError("it did not answer at first; run the same command again")
        if not (in_use or identity.ready or identity.descriptors):
            return [keys.marker_key(descriptor.pool_id, each) for each in node_ids]
        return []

    async def _is_retired(self) -> bool:
        """What a node that was removed has left is harmless, as long as it does not vote."""
        node_ids, slots = await self._node_ids(), self._pool.members.descriptor.slots
        if not node_ids or any(slot.node_id in node_ids for slot in slots):
            return False
        return await retired_slot(self._pool, lambda slot: slot.node_id in node_ids) is not None


async def prepare(pool: Pool, places: Sequence[Place], *, may_be_retired: bool = False) -> None:
    """See that they exist, are empty and work."""
    for place in places:
        await place.create(may_be_retired=may_be_retired)
    await admission.probe([place.node for place in places], pool.runtime, pool.name)


@asynccontextmanager
async def removed_on_failure(places: Sequence[Place]) -> AsyncIterator[None]:
    """Take away the folders and buckets that were made for a change that failed, if still empty."""
    try:
        yield
    except BaseException:
        for place in reversed(places):
            with suppress(NodeError):
                await place.node.call(lambda driver: driver.undo_create())
        raise


def is_recorded_at(pool: Pool, slot: Slot, driver: Node) -> bool:
    with suppress(ValueError, ImportError):  # an address that cannot be opened here
        return open_driver(pool, slot.url).location() == driver.location()
    return False
