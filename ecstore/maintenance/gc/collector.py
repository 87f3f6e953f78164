"""Removes superseded versions, expired tombstones and orphans, and only what is certainly so."""

from collections.abc import Callable, Collection, Sequence

from ecstore.errors import UnavailableError, describe_answers
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.maintenance.gc.foreign import (
    SMALL_FOLDERS,
    foreign_at_top,
    foreign_in,
    ids_in,
    versions_named,
)
from ecstore.maintenance.gc.listing_check import (
    ShortListingError,
    check_shards_listed,
    list_names_again,
)
from ecstore.maintenance.repair.check import ListedVersion, examine
from ecstore.maintenance.repair.repair import spread
from ecstore.maintenance.reports import GcReport
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.nodes.reserve import using_reserve
from ecstore.store.changes import recover_manifest
from ecstore.store.cluster.faults import full_nodes
from ecstore.store.cluster.probes import is_probe, probe_on
from ecstore.store.cluster.quorum import ANY_ONE
from ecstore.store.cluster.requests import Request
from ecstore.store.data.shards import Shards, list_shards
from ecstore.store.namespace.catalog import PathVersions, require_known
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.retention import Expiry
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.reclaim import reclaim_where_full
from ecstore.util.tasks import map_bounded
from ecstore.util.text import plain

_AT_ONCE = 16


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
    """Every age is judged as of the start, before anything was listed."""

    def __init__(self, pool: Pool, dry_run: bool) -> None:
        self.report = GcReport(dry_run=dry_run)
        self._pool = pool
        self._members = pool.members
        self._dry_run = dry_run
        self._deadline = WriteDeadline(pool, "")
        self._expiry = Expiry(pool)
        self._node_ids = {slot.node_id for slot in pool.members.descriptor.slots}
        self._shards: dict[str, Shards] = {}
        self._full: list[NodeClient] = []
        self._foreign: dict[NodeClient, list[str]] = {}
        self._too_full: dict[str, list[NodeClient]] = {}
        """By folder, the nodes that keep their old manifests for want of room for a newer one."""

    async def run(self) -> None:
        await self._on_every_node(self._read_clock)
        earliest = min([self._expiry.now, *self._expiry.node_now.values()])
        self._expiry.node_now |= dict.fromkeys(self._full, earliest)
        inventory = await take_inventory(self._pool, "", [names.NAMES, *SMALL_FOLDERS])
        self._require_everyone(inventory.voters, inventory.offline)
        self._refuse_unknown(inventory)
        self._shards, answered, _, self._foreign = await list_shards(
            self._pool, nodes=inventory.voters
        )
        self._require_everyone(answered, {})
        manifests: dict[NodeClient, list[str]] = {node: [] for node in inventory.voters}
        versions: list[str] = []
        await self._find_foreign(inventory)
        orphans = await self._orphans(inventory)
        self.report.orphans = len(orphans)

        async def judge(name: PathVersions) -> None:
            for entry in await self._garbage(inventory, name):
                versions.append(entry.version_id)
                for node, copy in inventory.copies(name, entry).items():
                    if node not in self._too_full.get(name.prefix, ()):
                        manifests[node].append(copy.key)
                        self.report.bytes_freed += copy.size

        await map_bounded(judge, inventory.names.values(), _AT_ONCE)
        await self._delete(lambda node: manifests[node])
        # Only now that no vote can lead to them.
        await self._delete(lambda node: self._leftovers(inventory, node, [*versions, *orphans]))
        if not self._dry_run:
            await self._on_every_node(self._sweep)

    async def _garbage(self, inventory: Inventory, name: PathVersions) -> list[Entry]:
        entries = sorted(name.holders)
        if len(entries) == 1:
            expired = self._expiry.tombstone_expired(name, entries[0], inventory.listed)
            expired = expired and await self._is_alone(name, entries[0])
            self.report.tombstones += expired
            return entries if expired else []
        successor = self._expiry.oldest_to_keep(name, inventory.listed)
        old = [entry for entry in entries if successor and entry < successor]
        if not (successor and old and await self._can_stand_alone(inventory, name, successor, old)):
            return []
        wholly = name.prefix not in self._too_full
        freed = [entry for entry in old if wholly or entry.version_id in self._shards]
        self.report.versions += sum(entry.live for entry in freed)
        self.report.tombstones += sum(not entry.live for entry in freed)
        return old

    async def _can_stand_alone(
        self, inventory: Inventory, name: PathVersions, successor: Entry, old: list[Entry]
    ) -> bool:
        """Whether the successor is readable, and is on each node that is to lose a manifest."""
        copies = inventory.manifest_sizes(name, successor)
        shards = self._shards.get(successor.version_id, {})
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
        losers = dict.fromkeys(node for entry in old for node in name.holders[entry])
        lacking = [node for node in losers if node not in name.holders[successor]]
        if lacking and not self._dry_run:
            with using_reserve():
                took, _ = await spread(self._pool, manifest, lacking, self._deadline)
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

        await self._on_every_node(look)
        return not others

    async def _find_foreign(self, inventory: Inventory) -> None:
        async def find(node: NodeClient) -> None:
            found = await foreign_at_top(node) + self._foreign.get(node, [])
            found += await self._pool.runtime.compute(foreign_in, inventory, node)
            self._foreign[node] = found
            if found:
                self.report.foreign[node.name] = sorted(map(plain, found))

        await self._on_every_node(find)

    async def _orphans(self, inventory: Inventory) -> list[str]:
        """Call it before any delete, which could take a listing back under its server's limit."""
        named = {entry.version_id for name in inventory.names.values() for entry in name.holders}
        orphans = {
            v for v in self._shards if v not in named and self._is_expired_orphan(inventory, v)
        }
        short: dict[str, str] = {}

        async def check(node: NodeClient) -> None:
            orphans.difference_update(await versions_named(node, self._foreign[node], orphans))
            expired_ns = self._expiry.node_now[node] - self._expiry.grace_ns
            try:
                await check_shards_listed(inventory, node, self._shards, expired_ns)
                again = await list_names_again(
                    self._pool, inventory, node, may_write=not self._dry_run
                )
            except ShortListingError as error:
                short[node.name] = str(error)
            else:
                orphans.difference_update(*map(ids_in, again - inventory.listed[node].keys()))

        if orphans:
            await self._on_every_node(check)
        if short:
            problem = "gc stopped, as a node cuts its listings short; raise its server's limit"
            raise UnavailableError(problem, self._pool.name, short)
        return sorted(orphans)

    def _is_expired_orphan(self, inventory: Inventory, version_id: str) -> bool:
        shards = self._shards[version_id]
        held = {node: shards.get(slot, {}) for node, slot in inventory.slots.items()}
        return self._expiry.orphan_expired(version_id, held)

    def _leftovers(
        self, inventory: Inventory, node: NodeClient, versions: Sequence[str]
    ) -> list[str]:
        slot = inventory.slots[node]
        found = [x for v in versions for x in self._shards.get(v, {}).get(slot, {}).values()]
        probes = (x for x in inventory.listed[node].values() if is_probe(x.key))
        found += [listed for listed in probes if self._expiry.key_expired(node, listed)]
        self.report.bytes_freed += sum(listed.size for listed in found)
        return [listed.key for listed in found]

    async def _delete(self, keys_on: Callable[[NodeClient], list[str]]) -> None:
        async def delete(node: NodeClient) -> None:
            garbage = keys_on(node)
            if not self._dry_run:
                await node.delete(garbage)

        await self._on_every_node(delete)

    async def _read_clock(self, node: NodeClient) -> None:
        """A node's times are judged by its own clock, so that a wrong one here deletes nothing."""
        if self._dry_run:
            self._expiry.node_now[node] = self._expiry.now
            return
        try:
            with using_reserve():
                async with probe_on(self._pool.runtime, node) as key:
                    listing = await node.listing(keys.PROBES, details=True)
        except NodeFullError:
            self._expiry.node_now[node] = self._expiry.now
            self._full.append(node)  # it is judged by the earliest of the other clocks
            return
        times = [listed.mtime_ns for listed in listing.keys if listed.key == key]
        if not (times and times[0]):
            raise NodeError("it does not list the time of a new key")
        self._expiry.node_now[node] = times[0]

    async def _sweep(self, node: NodeClient) -> None:
        before_ns = min(self._expiry.now, self._expiry.node_now[node]) - self._expiry.grace_ns
        freed = await node.call(lambda driver: driver.sweep(before_ns), seconds=3600)
        self.report.bytes_freed += freed

    async def _on_every_node(self, request: Request[None]) -> None:
        async def checked(node: NodeClient) -> None:
            slot = self._members.slot_of(node)
            if slot is None or slot.node_id not in self._node_ids:
                raise NodeError("it has only just joined")
            await request(node)

        await self._members.on_every_node(checked, self._stopped)

    def _require_everyone(self, nodes: Collection[NodeClient], answers: dict[str, str]) -> None:
        members = self._members
        if not (members.quorum.everyone(nodes) and self._expiry.node_now.keys() >= set(nodes)):
            others = [node for node in members.nodes.values() if node not in nodes]
            why = {k.name: "being filled" if members.is_filling(k) else "no answer" for k in others}
            raise self._stopped(why | answers)

    def _stopped(self, answers: dict[str, str]) -> UnavailableError:
        problem = "gc stopped, as it needs every node; bring them back, or replace them"
        return UnavailableError(problem, self._pool.name, answers)

    def _refuse_unknown(self, inventory: Inventory) -> None:
        """A later release's kind of version may refer to any shards."""
        for name in inventory.names.values():
            for entry in name.holders:
                require_known(entry)
