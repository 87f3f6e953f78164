"""Puts a new node in a slot, then has it filled. Every step can be run again."""

from dataclasses import replace
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor, Slot
from ecstore.maintenance.membership.exposure import refuse_exposure
from ecstore.maintenance.membership.fill import Fill
from ecstore.maintenance.membership.handover import Handover, Survey
from ecstore.maintenance.membership.paxos import (
    Election,
    Fields,
    Terms,
    elect,
    outwait_trust,
    overtaken,
)
from ecstore.maintenance.membership.places import (
    Place,
    domains_seen,
    drivers_of,
    not_a_node,
    open_driver,
    prepare,
    removed_on_failure,
    slot_at,
    with_slots,
)
from ecstore.maintenance.repair.pool_records import check_records
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import HealthReport
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.store.cluster import admission
from ecstore.store.definition import Definition
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool

_MOST_NAMED = 3
_ADVICE = (
    "If the others are gone for good, allow_stale, or --allow-stale, goes on without the changes "
    "that only they knew of"
)


async def replace_node(
    pool: Pool, old: str, new: str, how: ScrubOptions, *, dry_run: bool = False
) -> tuple[HealthReport, Definition]:
    """Returns how the fill went, and the local definition that now describes the pool."""
    with metered() as traffic:
        replacement = Replacement(pool, old, new, replace(how, repair=not dry_run))
        report = await (replacement.dry_run() if dry_run else replacement.run())
    report.charge(traffic)
    return report, pool.current_definition()


class Replacement:
    """It takes one descriptor, which is safe to lose: the new node has no marker until it wins."""

    def __init__(self, pool: Pool, old: str, new: str, how: ScrubOptions) -> None:
        self._pool = pool
        self._members = pool.members
        self._how = how
        self._old = open_driver(pool, old)
        self._new = Place(pool, new)
        self._slot: Slot | None = None
        """As this run's latest descriptor has it."""

    async def run(self) -> HealthReport:
        slot, handover = await self._begin()
        if installed := await self._is_installed(slot):
            node = await self._new.adopt()
        else:
            slot = await self._install(slot, handover)
            node = await self._new.mark(slot)
        if installed or not handover.problem:
            await self._catch_up(handover, node)
        return await Fill(self._pool, node, slot, self._how).run()

    async def dry_run(self) -> HealthReport:
        """Refuse what `run` would, as far as reading shows it, and report the pool as it is."""
        slot, handover = await self._begin()
        if not await self._is_installed(slot):
            epoch = await Election(self._pool, self._terms(slot)).next_epoch()
            await self._check(self._successor(slot, epoch), handover)
            await self._new.check_vacant()
        elif not self._members.is_ready(self._members.nodes[slot.id]):
            survey = await handover.survey(await self._take_inventory())
            self._refuse_unavailable(survey, handover, joined=True)
        return await scrub(self._pool, "", self._how)

    async def _begin(self) -> tuple[Slot, Handover]:
        self._members.clients.confirmed.add(self._new.driver.url)
        await self._members.refresh()
        self._members.descriptor.features.require("write")
        slot = await self._pool.runtime.compute(self._find_slot)
        return slot, Handover(self._pool, slot.id, self._source(slot), self._new.node)

    def _source(self, slot: Slot) -> NodeClient | None:
        """The slot's node or, once the new place has the slot, the node that was named as old."""
        members, old, new = self._members, self._old.location(), self._new.driver.location()
        if (current := members.nodes.get(slot.id)) and current.driver.location() != new:
            return current
        if old == new:
            return None
        # The definition's address may have options that the command's lacks.
        same = [node for node in members.clients.defined if node.driver.location() == old]
        return same[0] if same else members.clients.at(self._old.url)

    def _find_slot(self) -> Slot:
        pool, descriptor = self._pool, self._members.descriptor
        slots, listed = descriptor.slots, self._members.clients.listed(descriptor)
        drivers, old, new = drivers_of(pool, slots), self._old.location(), self._new.driver
        matches = [
            *filter(None, [slot_at(pool, self._old)]),
            *(s for s in slots if s.id in listed and listed[s.id].driver.location() == old),
            # The same command again, after the local definition was brought up to date.
            *(s for s in slots if s.since_epoch > 1 and drivers[s.id].location() == new.location()),
        ]
        if not matches:
            raise not_a_node(pool, self._old)
        others = [driver for slot_id, driver in drivers.items() if slot_id != matches[0].id]
        admission.refuse_overlap([*others, new])
        return matches[0]

    async def _is_installed(self, slot: Slot) -> bool:
        """Whether the new place already is the slot's node, and so needs only filling."""
        node = self._members.nodes.get(slot.id)
        if node is None or node.driver.location() != self._new.driver.location():
            return False
        return await self._new.has(slot)  # if a failure matters, installing it gives the cause

    async def _install(self, old: Slot, handover: Handover) -> Slot:
        async with removed_on_failure([self._new]):
            won = await elect(self._pool, partial(self._swap, old, handover), self._terms(old))
        await outwait_trust()  # then no client still counts the old node
        await self._members.refresh()
        (node_id,) = (slot.node_id for slot in won.slots if slot.id == old.id)
        for slot in self._members.descriptor.slots:
            if slot.node_id == node_id:
                return slot
        raise overtaken(self._pool)

    async def _swap(self, old: Slot, handover: Handover, base: Descriptor) -> Fields:
        now = next((slot for slot in base.slots if slot.id == old.id), None)
        if now and self._slot and now.node_id == self._slot.node_id:  # a rival has built on it
            return {}
        if not now or now.node_id != old.node_id:
            raise overtaken(self._pool)
        self._slot = slot = self._successor(now, base.epoch)
        survey = await self._check(slot, handover)
        await prepare(self._pool, [self._new])
        if not handover.problem:
            await self._take_over(handover, survey)
            await self._check_secrecy(slot)  # copying may have taken hours
        return {"slots": with_slots(base, [slot])}

    async def _check(self, slot: Slot, handover: Handover) -> Survey:
        """Refuse, before anything changes, what would cost a secret, the vote or a file."""
        await self._check_secrecy(slot)
        inventory = await self._take_inventory()
        old, quorum = handover.old, self._members.quorum
        others = [node for node in inventory.voters if node is not old]
        if old and old in inventory.voters and not quorum.can_read(others):
            step = (
                "bring back or replace the other nodes first"
                if len(self._members.voters) > 1
                else "to move a pool's only node, copy it and run 'ecstore attach'"
            )
            raise UnavailableError(
                f"{old.name} was not replaced: it is healthy, and without it "
                f"{quorum.too_few_to_read(others, 'could vote')}; {step}",
                self._pool.name,
                inventory.offline,
            )
        survey = await handover.survey(inventory)
        self._refuse_unavailable(survey, handover)
        return survey

    async def _take_over(self, handover: Handover, survey: Survey) -> None:
        """Copy while the old node still counts, so that a failure here costs nothing."""
        await check_records(self._pool, list(self._members.nodes.values()), deep=True, repair=True)
        await handover.save_indexes(survey)
        await handover.save_manifests(survey)
        await handover.copy_shards(survey)
        self._refuse_unavailable(survey, handover)

    async def _catch_up(self, handover: Handover, node: NodeClient) -> None:
        """Copy the secrets, and what was written until the old node left."""
        survey = await handover.survey(await self._take_inventory())
        await handover.copy_shards(survey, node)
        if not self._members.is_ready(node):
            self._refuse_unavailable(survey, handover, joined=True)

    def _refuse_unavailable(self, survey: Survey, handover: Handover, joined: bool = False) -> None:
        if not survey.unavailable or self._how.allow_stale:
            return
        paths = sorted(survey.unavailable)
        named = ", ".join(paths[:_MOST_NAMED])
        if len(paths) > _MOST_NAMED:
            named += f" and {len(paths) - _MOST_NAMED:,} more"
        raise UnavailableError(
            f"{'the new node is not filled yet' if joined else 'no node was replaced'}: {named} "
            "cannot be read without the old node. Bring that back, or the nodes that are offline, "
            "and run this again with it as OLD. If they are gone for good, allow_stale, or "
            "--allow-stale, goes on without those files",
            self._pool.name,
            {(handover.old or self._old).name: handover.problem or "it does not give its shards"},
        )

    def _successor(self, old: Slot, epoch: int) -> Slot:
        node_id = self._pool.runtime.random(16).hex()
        fields = {"node_id": node_id, "past": domains_seen(old, epoch), **self._new.fields(epoch)}
        return old.model_copy(update=fields)

    async def _check_secrecy(self, slot: Slot) -> None:
        await refuse_exposure(self._pool, [slot], allow_stale=self._how.allow_stale)

    def _terms(self, slot: Slot) -> Terms:
        return Terms(True, self._how.allow_stale, partial(self._outgoing, slot), _ADVICE)

    def _outgoing(self, slot: Slot) -> dict[NodeClient, int]:
        """The old node, if an interrupted run gave its slot to the new place and got no further."""
        members, old, new = self._members, self._old.location(), self._new.driver.location()
        places = {slot_id: node.driver.location() for slot_id, node in members.nodes.items()}
        interrupted = places.get(slot.id) == new and old not in places.values()
        return {members.clients.at(self._old.url): slot.id} if interrupted else {}

    async def _take_inventory(self) -> Inventory:
        return await take_inventory(
            self._pool, Scope.of_tree(""), allow_stale=self._how.allow_stale
        )
