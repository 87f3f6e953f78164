"""Puts a new node in a slot, then has it filled. Every step can be run again."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ecstore.errors import DataLossError, UnavailableError
from ecstore.format import keys
from ecstore.format.records import Descriptor, PastDomain, Slot
from ecstore.maintenance.membership.fill import Fill, on_new_node
from ecstore.maintenance.membership.handover import Handover, Survey, stored_versions
from ecstore.maintenance.membership.paxos import Election, outwait_trust, overtaken
from ecstore.maintenance.repair.pool_records import check_records, stored_codes
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import HealthReport
from ecstore.nodes.base import Node, NodeError
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.store.cluster import admission
from ecstore.store.cluster.placement import check_fit, overexposure
from ecstore.store.cluster.records import read_identity
from ecstore.store.data.layout import load_striped
from ecstore.store.definition import Definition
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_MOST_NAMED = 3


async def replace_node(
    pool: Pool, old: str, new: str, how: ScrubOptions, *, dry_run: bool = False
) -> tuple[HealthReport, Definition]:
    """Returns how the fill went, and the local definition that now describes the pool."""
    with metered() as traffic:
        replacement = Replacement(pool, old, new, replace(how, repair=not dry_run))
        report = await (replacement.dry_run() if dry_run else replacement.run())
    report.charge(traffic)
    descriptor, nodes = pool.members.descriptor, pool.members.nodes
    urls = tuple(nodes[s.id].driver.url if s.id in nodes else s.url for s in descriptor.slots)
    return report, Definition(pool.name, urls, descriptor.pool_id, descriptor.epoch)


class Replacement:
    def __init__(self, pool: Pool, old: str, new: str, how: ScrubOptions) -> None:
        self._pool = pool
        self._members = pool.members
        self._how = how
        self._old = self._open(old)
        # A client of its own, which is tied to no earlier node's marker.
        self._new = NodeClient(self._open(new), pool.settings.request_timeout)
        self._on_new = partial(on_new_node, pool, self._new)

    async def run(self) -> HealthReport:
        slot, handover = await self._begin()
        installed = await self._is_installed(slot)
        if not installed:
            slot = await self._install(slot, handover)
        node = self._members.clients.adopt(self._new.driver.url)
        await self._on_new(lambda _: self._members.confirm(node, fresh=True))
        if installed or not handover.problem:
            await self._catch_up(handover, node)
        return await Fill(self._pool, node, slot, self._how).run()

    async def dry_run(self) -> HealthReport:
        """Refuse what `run` would, as far as reading shows it, and report the pool as it is."""
        slot, handover = await self._begin()
        if not await self._is_installed(slot):
            election = self._election(slot)
            await self._check(*self._successor(slot, await election.next_epoch()), handover)
            with suppress(NodeError):  # it may not exist yet
                if not await self._spent_markers(self._new, slot):
                    await admission.refuse_occupied(self._new, keys.SELF_PROVING)
        elif not self._members.votes(self._members.nodes[slot.id]):
            survey = await handover.survey(await self._take_inventory())
            self._refuse_unavailable(survey, handover, joined=True)
        return await scrub(self._pool, "", self._how)

    async def _begin(self) -> tuple[Slot, Handover]:
        await self._members.connect()
        await self._members.confirm_afresh()
        self._members.descriptor.features.require("write")
        slot = await self._pool.runtime.compute(self._find_slot)
        return slot, Handover(self._pool, slot.id, self._source(slot), self._new)

    def _source(self, slot: Slot) -> NodeClient | None:
        """The slot's node or, once the new place has the slot, the node that was named as old."""
        members, old, new = self._members, self._old.location(), self._new.driver.location()
        if (current := members.nodes.get(slot.id)) and current.driver.location() != new:
            return current
        if old == new:
            return None
        # The definition's address may have options that the command's lacks.
        defined = map(members.clients.at, self._pool.definition.nodes)
        same = [node for node in defined if node.driver.location() == old]
        return same[0] if same else members.clients.at(self._old.url)

    def _open(self, url: str) -> Node:
        return self._pool.runtime.open_node(url, self._pool.settings.timeouts)

    def _find_slot(self) -> Slot:
        slots, nodes = self._members.descriptor.slots, self._members.nodes
        drivers = {s.id: nodes[s.id].driver if s.id in nodes else self._open(s.url) for s in slots}
        listed = dict(zip(drivers, map(self._open, self._pool.definition.nodes), strict=False))
        old, new = self._old.location(), self._new.driver.location()
        matches = [
            *(s for s in slots if drivers[s.id].location() == old),
            *(s for s in slots if s.id in listed and listed[s.id].location() == old),
            # The same command again, after the local definition was brought up to date.
            *(s for s in slots if s.since_epoch > 1 and drivers[s.id].location() == new),
        ]
        if not matches:
            known = ", ".join(driver.url for driver in drivers.values())
            raise ValueError(
                f"{self._old.name} is not a node of {self._pool.name}, which has {known}"
            )
        others = [driver for slot_id, driver in drivers.items() if slot_id != matches[0].id]
        admission.refuse_overlap([*others, self._new.driver])
        return matches[0]

    async def _is_installed(self, slot: Slot) -> bool:
        """Whether the new place already is the slot's node, and so needs only filling."""
        node = self._members.nodes.get(slot.id)
        if node is None or node.driver.location() != self._new.driver.location():
            return False
        try:
            identity = await read_identity(self._new)
        except NodeError:  # if it matters, installing it fails with the cause
            return False
        return slot.node_id in identity.pools.get(self._members.descriptor.pool_id, ())

    async def _install(self, old: Slot, handover: Handover) -> Slot:
        election = self._election(old)
        descriptor, slot = self._successor(old, await election.next_epoch())
        survey = await self._check(descriptor, slot, handover)
        try:
            await self._on_new(lambda node: node.call(lambda driver: driver.create()))
            await self._on_new(lambda node: self._clear_new(node, old))
            await admission.probe([self._new], self._pool.runtime, self._pool.name)
            if not handover.problem:
                await self._take_over(handover, survey)
                await self._check_secrecy(descriptor, slot)  # copying may have taken hours
            await election.announce(descriptor)
        except BaseException:
            with suppress(NodeError):
                await self._new.call(lambda driver: driver.undo_create())
            raise
        await outwait_trust()  # then no client still counts the old node
        await self._members.confirm_afresh()
        if slot not in self._members.descriptor.slots:
            raise overtaken(self._pool)
        marker = keys.marker_key(descriptor.pool_id, slot.node_id)
        await self._on_new(lambda node: self._pool.records.mark(node, marker))
        return slot

    async def _check(self, descriptor: Descriptor, slot: Slot, handover: Handover) -> Survey:
        """Refuse, before anything changes, what would cost a secret, the vote or a file."""
        await self._check_secrecy(descriptor, slot)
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
        if not self._members.votes(node):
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

    def _successor(self, old: Slot, epoch: int) -> tuple[Descriptor, Slot]:
        runtime, descriptor, driver = self._pool.runtime, self._members.descriptor, self._new.driver
        if old not in descriptor.slots:
            raise overtaken(self._pool)
        past = {each.domain: each for each in old.past}
        past[old.domain] = PastDomain(domain=old.domain, until_epoch=epoch)
        slot = Slot(
            id=old.id,
            node_id=runtime.random(16).hex(),
            url=driver.url,
            domain=driver.domain,
            since_epoch=epoch,
            past=tuple(past.values()),
        )
        slots = tuple(slot if each == old else each for each in descriptor.slots)
        changes = {"epoch": epoch, "id": runtime.timed_id(), "slots": slots}
        return descriptor.model_copy(update=changes), slot

    async def _check_secrecy(self, descriptor: Descriptor, slot: Slot) -> None:
        pool = self._pool
        check_fit(await pool.codes.choose(None), descriptor.slots)
        fingerprints = await stored_codes(pool, list(self._members.nodes.values()))
        if not any([await self._is_secret(fingerprint) for fingerprint in fingerprints]):
            return

        def with_shards(name: PathVersions) -> list[keys.Entry]:
            return [entry for entry in name.holders if entry.kind in (keys.STRIPED, keys.PACKED)]

        async def check(version: tuple[PathVersions, keys.Entry]) -> None:
            manifest = (await pool.catalog.read_copies(*version)).first
            if manifest and (striped := await load_striped(pool, manifest)):
                code, striping, segments = striped.code, striped.striping, range(striped.segments)
                if why := overexposure(code, striping, segments, descriptor.slots, slot.domain):
                    path = pool.catalog.full_path(manifest.path)
                    raise ValueError(f"{path}: {why}; choose a node in another domain")

        async for versions in stored_versions(await self._take_inventory(), with_shards):
            await map_bounded(check, versions, NAMES_AT_ONCE)

    async def _is_secret(self, fingerprint: str) -> bool:
        try:
            return bool((await self._pool.codes.load(fingerprint, self._pool.name)).secrecy)
        except DataLossError:  # nothing under it can be rebuilt, so nothing can be shown
            return False

    def _election(self, slot: Slot) -> Election:
        advice = (
            "If the others are gone for good, allow_stale, or --allow-stale, goes on without the "
            "changes that only they knew of"
        )
        return Election(self._pool, self._outgoing(slot), self._how.allow_stale, advice)

    def _outgoing(self, slot: Slot) -> dict[NodeClient, int]:
        """The old node, if an interrupted run gave its slot to the new place and got no further."""
        members, old, new = self._members, self._old.location(), self._new.driver.location()
        places = {slot_id: node.driver.location() for slot_id, node in members.nodes.items()}
        interrupted = places.get(slot.id) == new and old not in places.values()
        return {members.clients.at(self._old.url): slot.id} if interrupted else {}

    async def _clear_new(self, node: NodeClient, old: Slot) -> None:
        await node.delete(await self._spent_markers(node, old))
        await admission.refuse_occupied(node, keys.SELF_PROVING)

    async def _spent_markers(self, node: NodeClient, old: Slot) -> list[str]:
        """A marker alone, of no node of the pool, is what an overtaken run left behind."""
        descriptor = self._members.descriptor
        identity = await read_identity(node)
        node_ids = identity.pools.get(descriptor.pool_id, [])
        if old.node_id in node_ids and await self._is_installed(old):
            raise NodeError("it did not answer at first; run the same command again")
        in_use = any(slot.node_id in node_ids for slot in descriptor.slots)
        if not (in_use or identity.ready or identity.descriptors):
            return [keys.marker_key(descriptor.pool_id, each) for each in node_ids]
        return []

    async def _take_inventory(self) -> Inventory:
        return await take_inventory(
            self._pool, Scope.of_tree(""), allow_stale=self._how.allow_stale
        )
