"""Gives a node a new address. What it holds stays as it is."""

from contextlib import suppress
from dataclasses import replace

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import Descriptor, Slot
from ecstore.maintenance.membership.exposure import refuse_exposure
from ecstore.maintenance.membership.outcome import describe_change, foresee_change
from ecstore.maintenance.membership.paxos import Fields, Terms, elect
from ecstore.maintenance.membership.places import (
    Place,
    domains_seen,
    drivers_of,
    is_recorded_at,
    not_a_node,
    on_new_node,
    slot_at,
    with_slots,
)
from ecstore.maintenance.reports import ChangeReport
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster import admission
from ecstore.store.cluster.probes import probe_on
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool


async def move_node(
    pool: Pool, old: str, new: str, *, dry_run: bool = False
) -> tuple[ChangeReport, Definition]:
    """Also returns the local definition that has the new address."""
    definition = await pool.runtime.compute(_with_address, pool, old, new)
    moved = Pool(definition, pool.settings, pool.runtime, pool.memory)
    move, members = _Move(moved, Place(moved, old), Place(moved, new)), moved.members
    voters = await members.refresh()
    base, slot = members.descriptor, await move.check(pool.definition)
    can_elect = members.quorum.can_write(voters.values)
    if can_elect and not dry_run:
        await elect(moved, move.change, Terms(in_joint_epoch=True))
        return describe_change(moved, base), moved.current_definition()
    if can_elect:
        await move.check_domains([slot])
    report = foresee_change(moved, {"slots": with_slots(base, [slot])}, with_voters=False)
    report.dry_run = dry_run
    if not can_elect:
        report.warnings.append(
            f"{members.quorum.too_few_to_write(voters.values)}, so only the local definition has "
            "the address yet. Move the other nodes too, and the pool will record them all"
        )
    return report, definition


def _with_address(pool: Pool, old: str, new: str) -> Definition:
    """The local definition, with the new address in the old one's place."""
    before, after = (Place(pool, url).driver for url in (old, new))
    urls = list(pool.definition.nodes)
    locations = [Place(pool, url).driver.location() for url in urls]
    known = (locations.index(k.location()) for k in (after, before) if k.location() in locations)
    place = next(known, len(urls))
    urls[place : place + 1] = [after.url]
    return replace(pool.definition, nodes=tuple(urls))


class _Move:
    def __init__(self, pool: Pool, old: Place, new: Place) -> None:
        self._pool = pool
        self._members = pool.members
        self._old, self._new = old, new
        self._node = pool.members.clients.at(new.driver.url)

    async def check(self, before: Definition) -> Slot:
        """Returns the slot at its new address."""
        pool, old, new = self._pool, self._old.driver, self._new.driver
        slot = await self._slot()
        named = await pool.runtime.compute(slot_at, pool, old)
        was_listed = any(Place(pool, k).driver.location() == old.location() for k in before.nodes)
        if not (named or was_listed or new.url in before.nodes):
            raise not_a_node(pool, old)
        recorded = [s for s in self._members.descriptor.slots if is_recorded_at(pool, s, old)]
        is_done = is_recorded_at(pool, slot, new) and all(map(self._is_online, recorded))
        if recorded and slot not in recorded and not is_done:
            raise ValueError(
                f"{new.name} is not the node that was at {old.name}, but at {slot.url}"
            )
        others = [s for s in self._members.descriptor.slots if s != slot and self._is_online(s)]
        drivers = [*drivers_of(pool, others).values(), new]
        await pool.runtime.compute(admission.refuse_overlap, drivers)
        if await self._old.has(slot) and not await self._is_one_place():
            raise ValueError(
                f"{old.name} still holds the node, so {new.name} is a copy, which may lack the "
                "latest changes. Use 'ecstore node replace' with an empty place"
            )
        return self._at(slot, self._new, self._members.descriptor.epoch)

    async def change(self, base: Descriptor) -> Fields:
        slot = await self._slot()
        changed = []
        if slot.url != self._new.driver.url or self._new.weight not in (None, slot.weight):
            changed.append(self._at(slot, self._new, base.epoch))
        needs_new_id = bool(changed) and not await self._old.has(slot)
        for other in (each for each in base.slots if each.id != slot.id):
            if place := await self._unrecorded_place(other):
                changed.append(self._at(other, place, base.epoch))
        await self.check_domains(changed)
        if needs_new_id:
            changed[0] = await self._with_new_id(changed[0])
        return {"slots": with_slots(base, changed)}

    async def check_domains(self, changed: list[Slot]) -> None:
        """A secret can be neither written nor repaired where one domain has too many slots."""
        before = {slot.id: slot.past for slot in self._members.descriptor.slots}
        if any(slot.past != before[slot.id] for slot in changed):  # it leaves its domain
            await refuse_exposure(self._pool, changed)

    async def _slot(self) -> Slot:
        try:
            return await self._members.confirm(self._node, fresh=True)
        except NodeError as error:
            raise UnavailableError(
                "the node is not at its new address. For an empty one, use 'ecstore node replace'",
                self._pool.name,
                {self._node.name: str(error)},
            ) from None

    def _is_online(self, slot: Slot) -> bool:
        node = self._members.nodes.get(slot.id)
        return bool(node and self._members.slot_of(node))

    def _at(self, slot: Slot, place: Place, epoch: int) -> Slot:
        moved = slot.model_copy(update=place.fields(epoch))
        if not place.names_domain and self._was_given_domain(slot):
            return moved.model_copy(update={"domain": slot.domain})
        # A directory that is a domain of its own stays the same one under another name.
        renamed = moved.domain == place.driver.name and slot.url.startswith(slot.domain)
        if renamed or moved.domain == slot.domain:
            return moved
        return moved.model_copy(update={"past": domains_seen(slot, epoch)})

    def _was_given_domain(self, slot: Slot) -> bool:
        with suppress(ValueError, ImportError):  # an address that cannot be opened here
            place = Place(self._pool, slot.url)
            return place.names_domain or place.driver.domain != slot.domain
        return False

    async def _with_new_id(self, slot: Slot) -> Slot:
        """Should a copy turn up at the old address, no client will count it."""
        pool, node_id = self._pool, self._pool.runtime.random(16).hex()
        markers = [keys.ready_key(node_id)] if self._members.is_ready(self._node) else []

        async def mark(node: NodeClient) -> None:
            for key in (*markers, keys.marker_key(self._members.descriptor.pool_id, node_id)):
                await pool.records.mark(node, key)

        with using_reserve():
            await on_new_node(pool, self._node, mark)
        return slot.model_copy(update={"node_id": node_id})

    async def _unrecorded_place(self, slot: Slot) -> Place | None:
        """Where a node was moved to while too few voters could be found to record it."""
        if (
            not self._is_online(slot)
            or (node := self._members.nodes[slot.id]).driver.url == slot.url
        ):
            return None
        with suppress(ValueError, ImportError):
            if await Place(self._pool, slot.url).has(slot):
                return None
        return Place(self._pool, node.driver.url)

    async def _is_one_place(self) -> bool:
        if self._old.driver.location() == self._new.driver.location():
            return True
        shown: list[bool] = []

        async def look(node: NodeClient) -> None:
            async with probe_on(self._pool.runtime, node) as key:
                listed = (await self._old.node.listing(keys.PROBES)).keys
                shown.append(any(each.key == key for each in listed))

        await on_new_node(self._pool, self._node, look)
        return all(shown)
