"""Removes superseded versions, expired tombstones and orphans, and only what is certainly so."""

from collections.abc import Callable, Sequence

from ecstore.errors import describe_answers
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.maintenance.gc.foreign import ids_in
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.repair.check import ListedVersion, examine
from ecstore.maintenance.repair.repair import write_manifest
from ecstore.maintenance.reports import GcReport
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.faults import full_nodes
from ecstore.store.cluster.probes import is_probe
from ecstore.store.cluster.quorum import ANY_ONE
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.reclaim import reclaim_where_full
from ecstore.store.write.settling import recover_manifest
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.text import plain


async def collect(pool: Pool, *, dry_run: bool = False) -> GcReport:
    await pool.members.writable_nodes(ANY_ONE)  # an idle client may not know of a replacement
    pool.members.descriptor.features.require("write")
    pool.members.descriptor.features.require("gc")
    collector = Collector(pool, dry_run)
    with metered() as traffic:
        await collector.run()
    collector.report.charge(traffic)
    return collector.report


class Collector:
    def __init__(self, pool: Pool, dry_run: bool) -> None:
        self.report = GcReport(dry_run=dry_run)
        self._pool = pool
        self._dry_run = dry_run
        self._deadline = WriteDeadline(pool, "")
        self._survey = Survey(pool, dry_run)
        self._too_full: dict[str, list[NodeClient]] = {}
        """By folder, the nodes that keep their old manifests for want of room for a newer one."""

    async def run(self) -> None:
        survey = self._survey
        inventory = await survey.take()
        manifests: dict[NodeClient, list[str]] = {node: [] for node in inventory.voters}
        versions: list[str] = []
        orphans = await survey.orphans(inventory)
        self.report.foreign = {
            k.name: sorted(map(plain, found)) for k, found in survey.foreign.items() if found
        }
        self.report.orphans = len(orphans)

        async def mark(name: PathVersions) -> None:
            for entry in await self._garbage(inventory, name):
                versions.append(entry.version_id)
                for node, copy in name.copies[entry].items():
                    if node not in self._too_full.get(name.prefix, ()):
                        manifests[node].append(copy.key)
                        self.report.bytes_freed += copy.size

        loose = (n for n in inventory.scan.loose.values() if n.prefix not in survey.with_rows)
        await map_bounded(mark, loose, NAMES_AT_ONCE)
        await self._delete(lambda node: manifests[node])
        # Only now that no vote can lead to them.
        await self._delete(lambda node: self._leftovers(inventory, node, [*versions, *orphans]))
        if not self._dry_run:
            await self._survey.on_every_node(self._sweep)

    async def _garbage(self, inventory: Inventory, name: PathVersions) -> list[Entry]:
        entries = sorted(name.holders)
        if len(entries) == 1:
            expired = self._survey.expiry.tombstone_expired(name, entries[0])
            expired = expired and await self._is_alone(name, entries[0])
            self.report.tombstones += expired
            return entries if expired else []
        successor = self._survey.expiry.oldest_to_keep(name)
        old = [entry for entry in entries if successor and entry < successor]
        if not (successor and old and await self._can_replace(inventory, name, successor, old)):
            return []
        everywhere = name.prefix not in self._too_full
        freed = [entry for entry in old if everywhere or entry.version_id in self._survey.shards]
        self.report.versions += sum(entry.live for entry in freed)
        self.report.tombstones += sum(not entry.live for entry in freed)
        return old

    async def _can_replace(
        self, inventory: Inventory, name: PathVersions, successor: Entry, old: list[Entry]
    ) -> bool:
        """Whether the successor is readable, and is on each node that is to lose a manifest."""
        copies = inventory.manifest_sizes(name, successor)
        shards = self._survey.shards.get(successor.version_id, {})
        online = frozenset(inventory.slots.values())
        health = await examine(
            self._pool, ListedVersion(name.prefix, successor, True, online, copies, shards)
        )
        manifest = health.manifest or await recover_manifest(self._pool, name, successor)
        readability = health.readability
        if readability.failure or readability.superseded or manifest is None:
            if not readability.superseded:
                self.report.skipped[health.path] = "the version that replaced them cannot be read"
            return False
        old_holders = dict.fromkeys(node for entry in old for node in name.holders[entry])
        lacking = [node for node in old_holders if node not in name.holders[successor]]
        if lacking and not self._dry_run:
            with using_reserve():
                took = (await write_manifest(self._pool, manifest, lacking, self._deadline)).values
            if rest := [node for node in lacking if node not in took]:
                return await self._make_room(name, manifest, old, rest)
        return True

    async def _make_room(
        self, name: PathVersions, successor: Manifest, old: list[Entry], nodes: list[NodeClient]
    ) -> bool:
        """Whether these nodes, which did not take the successor, let the old versions go."""
        answers = await reclaim_where_full(
            self._pool, successor, old, nodes, self._deadline.check, all_seen=True
        )
        if answers.failures:
            path = self._pool.catalog.full_path(successor.path)
            self.report.skipped[path] = describe_answers(answers.problems())
            self._too_full[name.prefix] = full_nodes(answers)
        return len(full_nodes(answers)) == len(answers.failures)

    async def _is_alone(self, name: PathVersions, tombstone: Entry) -> bool:
        """Ask for the name itself: a long listing may have left out what the tombstone hides."""
        others: list[str] = []

        async def look(node: NodeClient) -> None:
            page = await node.listing(name.prefix)
            found = (listed.key.removeprefix(name.prefix) for listed in page.keys)
            others.extend(key for key in found if ids_in(key) - {tombstone.version_id})

        await self._survey.on_every_node(look)
        return not others

    def _leftovers(
        self, inventory: Inventory, node: NodeClient, versions: Sequence[str]
    ) -> list[str]:
        slot = inventory.slots[node]
        found = [x for v in versions for x in self._survey.shards.get(v, {}).get(slot, {}).values()]
        probes = (x for x in inventory.listed[node].values() if is_probe(x.key))
        found += [listed for listed in probes if self._survey.expiry.key_expired(node, listed)]
        self.report.bytes_freed += sum(listed.size for listed in found)
        return [listed.key for listed in found]

    async def _delete(self, keys_on: Callable[[NodeClient], list[str]]) -> None:
        async def delete(node: NodeClient) -> None:
            garbage = keys_on(node)
            if not self._dry_run:
                await node.delete(garbage)

        await self._survey.on_every_node(delete)

    async def _sweep(self, node: NodeClient) -> None:
        expiry = self._survey.expiry
        before_ns = min(expiry.now, expiry.node_now[node]) - expiry.grace_ns
        freed = await node.call(lambda driver: driver.sweep(before_ns), seconds=3600)
        self.report.bytes_freed += freed
