"""Adds nodes to a pool. The first descriptor names them, and the second lets them take shards."""

import shlex
from collections.abc import Sequence

from ecstore.format import keys
from ecstore.format.records import MAX_SLOTS, Descriptor, Slot
from ecstore.maintenance.membership.outcome import describe_change, foresee_change
from ecstore.maintenance.membership.paxos import (
    Fields,
    elect,
    elect_in_two_steps,
    no_change,
    overtaken,
)
from ecstore.maintenance.membership.places import (
    Place,
    drivers_of,
    on_new_node,
    prepare,
    removed_on_failure,
    slot_at,
    with_slots,
)
from ecstore.maintenance.membership.voters import finish_joint_epoch, settle_voters
from ecstore.maintenance.reports import ChangeReport
from ecstore.store.cluster import admission
from ecstore.store.pool import Pool
from ecstore.store.write.publish import require_format_2


async def add_nodes(pool: Pool, urls: Sequence[str], *, dry_run: bool = False) -> ChangeReport:
    if not urls:
        raise ValueError("no nodes were given")
    await pool.members.refresh()
    require_format_2(pool, "added nodes")
    addition = _Addition(pool, [Place(pool, url) for url in urls])
    base = pool.members.descriptor
    slots = await addition.plan(base)
    if dry_run:
        return foresee_change(pool, {"slots": with_slots(base, list(map(_admitted, slots)))})
    await finish_joint_epoch(pool)
    if all(slot in base.slots and not slot.joining for slot in slots):
        await elect(pool, no_change)
    else:
        async with removed_on_failure(addition.places):
            await elect_in_two_steps(pool, addition.name_slots, addition.admit_slots)
    await settle_voters(pool)
    return describe_change(pool, base)


class _Addition:
    def __init__(self, pool: Pool, places: list[Place]) -> None:
        self.places = places
        self._pool = pool
        self._members = pool.members
        self._slots: list[Slot] = []

    async def plan(self, base: Descriptor) -> list[Slot]:
        """Each place's slot in the first descriptor. It changes nothing."""
        pool = self._pool
        found = [await pool.runtime.compute(slot_at, pool, place.driver) for place in self.places]
        named = {slot.id for slot in found if slot}  # a rival may have changed them since `base`
        others = drivers_of(pool, [slot for slot in base.slots if slot.id not in named]).values()
        drivers = [*others, *(place.driver for place in self.places)]
        await pool.runtime.compute(admission.refuse_overlap, drivers)
        if len(drivers) > MAX_SLOTS:
            raise ValueError(f"a pool can have at most {MAX_SLOTS} nodes, not {len(drivers)}")
        slots, next_id = [], base.unused_slot_id
        for place, slot in zip(self.places, found, strict=True):
            if slot is None:
                await self._require_vacant(place, base)
                node_id, fields = pool.runtime.random(16).hex(), place.fields(base.epoch)
                slot = Slot(id=next_id, node_id=node_id, leaving=True, joining=True, **fields)
                next_id += 1
            elif slot.joining:
                self._members.clients.confirmed.add(place.driver.url)
            else:
                self._require_online(slot, place)
                self._require_same_domain(slot, place)
            weight = slot.weight if place.weight is None else place.weight
            slots.append(slot.model_copy(update={"weight": weight, "joining": slot.leaving}))
        return slots

    async def name_slots(self, base: Descriptor) -> Fields:
        """A slot that is leaving is taken back in the same way, which stops its removal."""
        self._slots = await self.plan(base)
        pairs = zip(self.places, self._slots, strict=True)
        new = [place for place, slot in pairs if slot.id >= base.unused_slot_id]
        await prepare(self._pool, new, may_be_retired=True)
        return {
            "slots": with_slots(base, self._slots),
            "voters": tuple(sorted(base.voter_sets[0])),
            "next_slot_id": max(base.unused_slot_id, *(slot.id + 1 for slot in self._slots)),
        }

    async def admit_slots(self, base: Descriptor) -> Fields:
        for place, slot in zip(self.places, self._slots, strict=True):
            if slot.joining and slot.id not in base.voter_sets[0]:
                await self._install(place, slot)
        return {"slots": with_slots(base, list(map(_admitted, self._slots)))}

    async def _install(self, place: Place, slot: Slot) -> None:
        """It does not vote, so it has nothing to be filled with."""
        pool, node = self._pool, self._members.nodes.get(slot.id)
        if not (node and self._members.slot_of(node)):
            await prepare(pool, [place], may_be_retired=True)
        node = await place.mark(slot)
        await on_new_node(pool, node, lambda k: pool.records.mark(k, keys.ready_key(slot.node_id)))

    async def _require_vacant(self, place: Place, base: Descriptor) -> None:
        try:
            await place.check_vacant(may_be_retired=True)
        except ValueError:
            await self._members.refresh()
            if self._members.descriptor is not base:  # a rival may have added this very node
                raise overtaken(self._pool) from None
            raise

    def _require_online(self, slot: Slot, place: Place) -> None:
        members, node = self._members, self._members.nodes.get(slot.id)
        if not (node and members.slot_of(node)) or members.identities.is_failing(node):
            raise ValueError(
                f"{place.driver.name} is a node of {self._pool.name} already, but is offline. "
                "If it has lost its data, fill it again with 'ecstore node replace'"
            )

    def _require_same_domain(self, slot: Slot, place: Place) -> None:
        if place.names_domain and place.driver.domain != slot.domain:
            urls = shlex.join([self._members.nodes[slot.id].driver.url, place.driver.url])
            raise ValueError(
                f"{place.driver.name} is a node of {self._pool.name} already, in another domain. "
                f"To change that: ecstore node move {self._pool.name} {urls}"
            )


def _admitted(slot: Slot) -> Slot:
    return slot.model_copy(update={"leaving": False, "joining": False})
