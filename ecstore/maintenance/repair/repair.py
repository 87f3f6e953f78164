"""Repairs one version: its shards first, then its manifests."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field

from ecstore.errors import StorageError, UnavailableError, describe_answers
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.maintenance.repair.check import Health, Readability
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.repair.rebuild import rebuild
from ecstore.maintenance.reports import Fault
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.cluster.records import no_copy
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.cluster.requests import Answers
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.namespace import retention
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read import verdict
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.reclaim import reclaim
from ecstore.store.write.settling import recover_manifest
from ecstore.util.tasks import SEGMENTS_WRITTEN_AT_ONCE, map_bounded


@dataclass
class Outcome:
    remaining: list[Fault]
    readability: Readability
    error: str | None = None
    offline: dict[str, str] = field(default_factory=dict)
    """The nodes that stopped answering while it was repaired, and why."""
    bytes_read: int = 0
    requests: int = 0
    """What rebuilding took."""
    rs_bytes_read: int = 0
    rs_requests: int = 0
    """What plain Reed-Solomon would have taken."""


async def repair_version(pool: Pool, health: Health, *, allow_stale: bool) -> Outcome:
    """Whatever goes wrong is in the outcome, so that one lost version stops no other."""
    await pool.members.connect()
    pool.members.descriptor.features.require("write")
    repair = _Repair(pool, health, allow_stale)
    try:
        await repair.run()
    except StorageError as error:
        repair.outcome.error = error.strerror
    await repair.outcome.readability.judge(pool, health.version, health.path)
    return repair.outcome


async def write_manifest(
    pool: Pool, manifest: Manifest, nodes: Collection[NodeClient], deadline: WriteDeadline
) -> Answers[None]:
    write = pool.records.writer(manifest.key, manifest, deadline.check)
    return await put_on_each(pool.members, write, nodes)


async def clear_if_superseded(pool: Pool, name: PathVersions, entry: Entry) -> None:
    """Take back shards that were rebuilt for a version just as it was being reclaimed."""
    if retention.was_reclaimed(pool, name, entry):
        anywhere = {entry.version_id: dict.fromkeys(pool.members.nodes.values())}
        await reclaim(pool, name, [entry], name.holders[max(name.holders)], anywhere)


class _Repair:
    def __init__(self, pool: Pool, health: Health, allow_stale: bool) -> None:
        self._pool = pool
        self._health = health
        self._allow_stale = allow_stale
        self._entry = health.version.entry
        self._problems: dict[str, str] = {}
        self._repaired: set[tuple[str | None, int | None]] = set()
        self.outcome = Outcome(health.faults, deepcopy(health.readability), health.error)

    async def run(self) -> None:
        health, outcome = self._health, self.outcome
        manifest = health.manifest if health.shards else None
        if manifest and (striped := await load_striped(self._pool, manifest)):
            await self._repair_shards(striped)
        if not health.version.is_pack:  # gc takes what is rebuilt for a pack that has just gone
            await self._repair_name()
        outcome.remaining = [
            fault
            for fault in health.faults
            if fault.kind in OBSTACLES or (fault.node, fault.segment) not in self._repaired
        ]
        if self._problems and not outcome.error:
            outcome.error = describe_answers(self._problems)

    async def _repair_name(self) -> None:
        version, outcome = self._health.version, self.outcome
        deadline = WriteDeadline(self._pool, version.folder)
        scope = Scope.of_name(version.folder, self._health.path.partition("/")[2])
        inventory = await take_inventory(self._pool, scope, allow_stale=self._allow_stale)
        gaps = Gaps(inventory)
        name = await inventory.scan.name(version.folder)
        if gaps.hide(name):
            raise UnavailableError("a damaged index hides its other versions", self._health.path)
        standing = retention.standing(self._pool, name, self._entry)
        outcome.offline = inventory.offline
        if standing not in ("current", "kept"):
            outcome.readability.superseded = standing == "superseded"
            if self._repaired:
                await clear_if_superseded(self._pool, name, self._entry)
        elif not version.row:
            await self._repair_manifests(inventory, name, deadline)

    async def _repair_shards(self, striped: Striped) -> None:
        pool, health, outcome = self._pool, self._health, self.outcome

        async def repair_segment(index: int) -> None:
            segment, bad = striped.segment(index), health.shards[index]
            shards = [shard for shard, kind in bad.items() if kind not in OBSTACLES]
            unreadable = [
                s for s, kind in bad.items() if kind in (*OBSTACLES, "missing", "inconsistent")
            ]
            try:
                rebuilt = await rebuild(
                    pool, segment, health.path, shards, unreadable, WriteDeadline(pool, "")
                )
            except StorageError as error:
                outcome.error = error.strerror
                # Rot that the listings could not show may turn out to be fatal.
                if not outcome.readability.lost and (
                    failure := await verdict.read_segment(pool, segment, health.path)
                ):
                    outcome.readability.fail(failure)
                return
            self._problems |= rebuilt.problems
            self._repaired.update(
                (pool.members.name_of(segment.slot(s)), index) for s in rebuilt.shards
            )
            if rebuilt.shards:
                outcome.bytes_read += rebuilt.read.bytes_read
                outcome.requests += rebuilt.read.requests
                outcome.rs_bytes_read += striped.code.k * segment.stored_size
                outcome.rs_requests += striped.code.k

        worst_first = sorted(health.shards, key=lambda index: -len(health.shards[index]))
        await map_bounded(repair_segment, worst_first, SEGMENTS_WRITTEN_AT_ONCE)

    async def _repair_manifests(
        self, inventory: Inventory, name: PathVersions, deadline: WriteDeadline
    ) -> None:
        pool, entry = self._pool, self._entry
        holders, failure = name.holders[entry], self.outcome.readability.failure
        if failure and not inventory.may_be_acknowledged(holders):
            return  # never acknowledged, so it must not come to hide the version before it
        bad = self._health.bad_copies
        lacking = [
            node for node, slot in inventory.slots.items() if node not in holders or slot in bad
        ]
        self._repaired.update((node.name, None) for node in holders if node not in lacking)
        if entry != name.newest:  # on its own, a kept version would pass for the current one
            lacking = [node for node in lacking if node in name.holders[max(name.holders)]]
        if lacking and (
            manifest := self._health.manifest or await recover_manifest(pool, name, entry)
        ):
            answers = await write_manifest(pool, manifest, lacking, deadline)
            self._repaired.update((node.name, None) for node in answers.values)
            self._problems |= answers.problems()
        elif lacking and entry.live:
            copies = await pool.catalog.read_copies(name, entry)
            if not copies.values:
                self.outcome.readability.fail(no_copy("its manifest", self._health.path, copies))
