"""Removes superseded versions, expired tombstones and orphans, and only what is certainly so."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from ecstore.errors import StorageError, UnavailableError, describe_answers, reason
from ecstore.format.keys import Entry
from ecstore.format.records import Descriptor, Manifest, Pack
from ecstore.format.rows import Row, path_of
from ecstore.maintenance.gc.dead_rows import DeadRows
from ecstore.maintenance.gc.epoch import settled_descriptor
from ecstore.maintenance.gc.foreign import ids_in
from ecstore.maintenance.gc.listing_check import is_index_canary
from ecstore.maintenance.gc.pack_use import PackUses
from ecstore.maintenance.gc.renewal import Renewal
from ecstore.maintenance.gc.repack import Repacker
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.gc.under_rows import ManifestsUnderRows
from ecstore.maintenance.membership.emptying import empty
from ecstore.maintenance.repair.check import Health, ListedVersion, examine
from ecstore.maintenance.repair.indexes import level_indexes
from ecstore.maintenance.repair.repair import write_manifest
from ecstore.maintenance.reports import GcReport
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.faults import full_nodes
from ecstore.store.cluster.probes import is_probe
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write import merging
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.reclaim import reclaim_where_full
from ecstore.store.write.settling import recover_manifest
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.text import plain

_MAX_SURVEYS = 4
_UNREADABLE = "the version that replaced them cannot be read"

Garbage = list[tuple[Entry | None, list[Entry]]]
"""A name's dead versions, each lot with the one that replaced it. A spent tombstone has none."""


async def collect(pool: Pool, *, dry_run: bool = False, purge: bool = False) -> GcReport:
    descriptor = await settled_descriptor(pool, dry_run=dry_run)
    report = GcReport(dry_run=dry_run)
    with metered() as traffic:
        collector = await _find_garbage(pool, descriptor, report, levels=not dry_run)
        await collector.free_bytes()
        if written := await collector.repack(purge):
            collector = await _find_garbage(pool, descriptor, report, levels=False)
            await collector.free_bytes(written)
        await collector.free_records(purge)
        await collector.finish()
    report.charge(traffic)
    return report


async def _find_garbage(
    pool: Pool, descriptor: Descriptor, report: GcReport, *, levels: bool
) -> "Collector":
    """Start over once the indexes have been levelled, or if one of them is merged away."""
    counts = report.versions, report.tombstones, report.bytes_freed
    for _ in range(_MAX_SURVEYS):
        report.versions, report.tombstones, report.bytes_freed = counts
        collector = Collector(pool, descriptor, report)
        with suppress(UnreadableIndexError):  # the next survey names one that is damaged
            if await collector.run(levels):
                return collector
            levels = False
    raise UnavailableError("gc stopped, as the indexes are merged too fast to read", pool.name)


class Collector:
    """Acts on one survey."""

    def __init__(self, pool: Pool, descriptor: Descriptor, report: GcReport) -> None:
        self.report = report
        self._pool = pool
        self._dry_run = report.dry_run
        self._deadline = WriteDeadline(pool, "")
        self._deadline.descriptor = descriptor
        self._survey = survey = Survey(pool, descriptor, report.dry_run)
        renewal = Renewal(pool, survey)
        self._packs = PackUses(pool, survey)
        self._dead_rows = DeadRows(pool, survey, renewal)
        self._under_rows = ManifestsUnderRows(pool, survey, renewal, report)
        self._manifests: dict[NodeClient, list[str]] = {}
        self._data: dict[NodeClient, list[Listed]] = {}
        self._orphans = self._unwanted_packs = 0
        self._readable_packs: dict[str, bool] = {}
        self._one_pack_at_a_time = asyncio.Lock()
        self._too_full: dict[str, list[NodeClient]] = {}
        """By folder, the nodes that keep their old manifests for want of room for a newer one."""

    async def run(self, levels: bool) -> bool:
        """Find the garbage. False if it has levelled the indexes instead."""
        survey, everyone = self._survey, self._pool.members.quorum.everyone
        inventory = await survey.take()
        self._manifests = {node: [] for node in inventory.voters}
        versions: list[str] = []
        orphans = await survey.orphans(inventory)
        if levels and not all(map(everyone, survey.holders.values())):
            await level_indexes(self._pool)
            return False

        async def mark(name: PathVersions) -> None:
            garbage = await self._garbage(inventory, name)
            self._packs.add(name, {entry for _, old in garbage for entry in old})
            for successor, old in garbage:
                versions.extend(filter(survey.shards.__contains__, name.own_shards(old)))
                await self._plan(name, successor, old)

        async for chunk in survey.names(inventory):
            await map_bounded(mark, chunk, NAMES_AT_ONCE)
        packs = self._packs.unwanted()
        self._orphans, self._unwanted_packs = len(orphans), len(packs)
        for node in survey.slots:
            self._data[node] = self._leftovers(node, [*versions, *packs, *orphans])
        return True

    async def free_bytes(self, written: Iterable[str] = ()) -> None:
        """This needs no room. The packs that have been `written` count against what it frees."""
        report, survey = self.report, self._survey
        await self._delete(lambda node: self._manifests[node])
        # Only now that no vote can lead to them.
        await self._delete(lambda node: [listed.key for listed in self._data[node]])
        if not self._dry_run:
            await survey.on_other_nodes(lambda k: k.delete([each.key for each in self._data[k]]))
        freed = sum(listed.size for node in survey.slots for listed in self._data[node])
        report.bytes_freed += max(0, freed - sum(map(survey.stored_bytes, written)))
        report.orphans += self._orphans
        report.packs += self._unwanted_packs
        report.foreign = {
            k.name: sorted(map(plain, found)) for k, found in survey.foreign.items() if found
        }
        if not self._dry_run:
            await survey.on_every_voter(self._sweep)
            await survey.on_other_nodes(self._sweep)

    async def repack(self, purge: bool) -> list[str]:
        """Returns the ids of the packs that it wrote."""
        repacker = Repacker(self._pool, self._survey, self._packs.dead_rows, self.report)
        with self._postponing("some packs keep their dead bytes"):
            await repacker.run(self._packs.due(purge=purge))
        return repacker.written

    async def free_records(self, purge: bool) -> None:
        """This takes some room, so it comes last."""
        if heads := self._survey.mangled_heads:
            why = f"{plain(min(heads))!r} may be an index's head; restore its name, or remove it"
            self.report.postponed.append(f"orphans and tombstones stay: {why}")
        with self._postponing("the manifests of some deleted files stay"):
            await self._under_rows.begin()
        with self._postponing("the indexes keep their dead rows"):
            await self._dead_rows.drop(self.report, purge=purge)
        await self._under_rows.remove()
        if len(self._survey.holders) >= merging.FAN_IN and not self._dry_run:
            with self._postponing("the indexes were not merged"):
                self.report.indexes += await merging.merge_all_due(self._pool)

    async def finish(self) -> None:
        """Take their names from former voters, and say which nodes were passed over."""
        survey = self._survey
        survey.require_same_descriptor()
        if survey.others and not self._dry_run:
            survey.passed_over |= await empty(self._pool, survey.others)
        self.report.postponed += [
            f"{node} keeps what it need not, as it was passed over: {why}"
            for node, why in survey.passed_over.items()
        ]

    async def _garbage(self, inventory: Inventory, name: PathVersions) -> Garbage:
        survey = self._survey
        entries = sorted(name.holders)
        if len(entries) == 1:
            expired = survey.expiry.tombstone_expired(name, entries[0])
            return [(None, entries)] if expired and await self._is_alone(name, entries[0]) else []
        garbage: Garbage = []
        left = {entry for entry in entries if not survey.on_a_minority(name, entry)}
        for successor, below in survey.expiry.successions(name):
            old = [entry for entry in below if entry in left]
            if old and await self._can_replace(inventory, name, successor, old):
                garbage.append((successor, old))
                left.difference_update(old)
        return garbage

    async def _plan(self, name: PathVersions, successor: Entry | None, old: list[Entry]) -> None:
        """How the records of dead versions are to go."""
        if rows := [e for e in old if e in name.rows and not await self._packs.exposes(name, e)]:
            self._dead_rows.add(name, successor, rows)
        if not (loose := [entry for entry in old if entry in name.copies]):
            return
        if successor and successor in name.rows:
            self._under_rows.add(name, successor, loose)
            return
        too_full = self._too_full.get(name.prefix)
        for entry in loose:
            if too_full is None or entry.version_id in self._survey.shards:
                self.report.versions += entry.live
                self.report.tombstones += not entry.live
            for node, copy in name.copies[entry].items():
                if node not in (too_full or ()):
                    self._manifests[node].append(copy.key)
                    self.report.bytes_freed += copy.size

    async def _can_replace(
        self, inventory: Inventory, name: PathVersions, successor: Entry, old: list[Entry]
    ) -> bool:
        """Whether the successor is readable, and is on each node that is to lose a manifest."""
        if successor in name.rows:
            return await self._is_row_readable(inventory, name, name.rows[successor])
        health = await self._examine(inventory, name, successor)
        manifest = health.manifest or await recover_manifest(self._pool, name, successor)
        readability = health.readability
        if readability.failure or readability.superseded or manifest is None:
            if not readability.superseded:
                self.report.skipped[health.path] = _UNREADABLE
            return False
        old_holders = dict.fromkeys(node for entry in old for node in name.holders[entry])
        lacking = [node for node in old_holders if node not in name.holders[successor]]
        if lacking and not self._dry_run:
            with using_reserve():
                took = (await write_manifest(self._pool, manifest, lacking, self._deadline)).values
            if rest := [node for node in lacking if node not in took]:
                return await self._make_room(name, manifest, old, rest)
        return True

    async def _is_row_readable(self, inventory: Inventory, name: PathVersions, row: Row) -> bool:
        if isinstance(pack := row.place, Pack):
            async with self._one_pack_at_a_time:
                if pack.id not in self._readable_packs:
                    health = await self._examine(inventory, name, row.entry)
                    self._readable_packs[pack.id] = not health.readability.failure
            readable = self._readable_packs[pack.id]
        elif row.place:
            readability = (await self._examine(inventory, name, row.entry)).readability
            if readability.superseded:
                return False
            readable = not readability.failure
        else:
            return True
        if not readable:
            self.report.skipped[self._pool.catalog.full_path(path_of(row.key))] = _UNREADABLE
        return readable

    async def _examine(self, inventory: Inventory, name: PathVersions, entry: Entry) -> Health:
        row = self._pool.catalog.manifest_of(name.rows[entry]) if entry in name.rows else None
        copies = inventory.manifest_sizes(name, entry)
        shards = self._survey.shards.get(row.data_id if row else entry.version_id, {})
        online = frozenset(self._survey.slots.values())
        version = ListedVersion(name.prefix, entry, True, online, copies, shards, row=row)
        return await examine(self._pool, version)

    async def _make_room(
        self, name: PathVersions, successor: Manifest, old: list[Entry], nodes: list[NodeClient]
    ) -> bool:
        """Whether these nodes, which did not take the successor, let the old versions go."""
        answers = await reclaim_where_full(
            self._pool, name, successor, old, nodes, self._deadline.check, all_seen=not name.rows
        )
        if answers.failures:
            path = self._pool.catalog.full_path(successor.path)
            self.report.skipped[path] = describe_answers(answers.problems())
            self._too_full[name.prefix] = full_nodes(answers)
        return len(full_nodes(answers)) == len(answers.failures)

    async def _is_alone(self, name: PathVersions, tombstone: Entry) -> bool:
        """Ask for the name itself: a long listing may have left out what the tombstone hides."""
        survey = self._survey
        if tombstone in name.rows:  # they may be millions, so the survey has tested the listings
            return not (survey.may_hide_more(name) or survey.on_a_minority(name, tombstone))
        others = list(survey.mangled_heads)

        async def look(node: NodeClient) -> None:
            page = await node.listing(name.prefix)
            found = (listed.key.removeprefix(name.prefix) for listed in page.keys)
            others.extend(key for key in found if ids_in(key) - {tombstone.version_id})

        await self._survey.on_every_voter(look)
        return not others

    def _leftovers(self, node: NodeClient, ids: Sequence[str]) -> list[Listed]:
        survey, slot = self._survey, self._survey.slots[node]
        found = [x for each in ids for x in survey.shards.get(each, {}).get(slot, {}).values()]
        found += [x for each in ids for x in survey.parts.get(each, {}).get(node, {}).values()]
        probes = (x for k, x in survey.listed[node].items() if is_probe(k) or is_index_canary(k))
        return found + [listed for listed in probes if survey.expiry.key_expired(node, listed)]

    @contextmanager
    def _postponing(self, what: str) -> Iterator[None]:
        """Work that needs room may fail, and must not hide what has been freed."""
        try:
            yield
        except (StorageError, UnreadableIndexError) as error:
            self.report.postponed.append(f"{what}: {reason(error)}")

    async def _delete(self, keys_on: Callable[[NodeClient], list[str]]) -> None:
        async def delete(node: NodeClient) -> None:
            garbage = keys_on(node)
            if not self._dry_run:
                await node.delete(garbage)

        await self._survey.on_every_voter(delete)

    async def _sweep(self, node: NodeClient) -> None:
        expiry = self._survey.expiry
        before_ns = min(expiry.now, expiry.node_now[node]) - expiry.grace_ns
        freed = await node.call(lambda driver: driver.sweep(before_ns), seconds=3600)
        self.report.bytes_freed += freed
