"""Scrub and repair: examine every version under a path, then repair the most endangered first."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from ecstore.errors import cause
from ecstore.maintenance.repair.check import Health, ListedVersion, Readability, examine
from ecstore.maintenance.repair.pool_records import check_records
from ecstore.maintenance.repair.repair import Outcome, repair_version
from ecstore.maintenance.reports import HealthReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.data.shards import FEW_FILES, Shards, list_proven_shards
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScrubOptions:
    deep: bool = False
    repair: bool = False
    allow_stale: bool = False
    runner: Runner = run_here


async def scrub(pool: Pool, path: str, options: ScrubOptions) -> HealthReport:
    with metered() as traffic:
        report = await _scrub(pool, path, options)
    report.charge(traffic)
    return report


async def _scrub(pool: Pool, path: str, options: ScrubOptions) -> HealthReport:
    inventory_of = partial(take_inventory, pool, path=path, allow_stale=options.allow_stale)
    inventory = await inventory_of(Scope.of_tree(path))
    if path and not inventory.scan.loose:
        raise pool.catalog.not_found(path)
    report = HealthReport(offline=inventory.offline)
    for fault, repaired in await check_records(
        pool, list(inventory.slots), deep=options.deep, repair=options.repair
    ):
        report.damage.append(fault)
        report.unrepaired += not repaired
    versions = await _listed_versions(pool, path, inventory, options.deep, report)
    files, results = await _check_and_repair(pool, path, versions, options)
    report.objects, report.weak = len(files), sorted(h.path for h in files if h.weak)
    latest = results
    # A rewritten manifest has a new time, by which the version it replaced may count as kept again.
    while options.repair and retention.keeps_versions(pool):
        folders = sorted({health.version.folder for health, _ in latest if health.bad_copies})
        if not folders:
            break
        seen = {version.entry for version in versions}
        inventory = await inventory_of(Scope(folders, ()))
        again = await _listed_versions(pool, path, inventory, options.deep, report)
        new = [version for version in again if version.entry not in seen]
        _, latest = await _check_and_repair(pool, path, new, options)
        versions, results = versions + new, results + latest
    _summarize(report, results)
    return report


async def _check_and_repair(
    pool: Pool, path: str, versions: list[ListedVersion], options: ScrubOptions
) -> tuple[list[Health], list[tuple[Health, Outcome]]]:
    """The files, and what became of each version that is not healthy."""
    healths = await options.runner(pool, examine, versions)
    subject = pool.catalog.full_path(path)
    healths = [h for h in healths if h.path == subject or tree.is_under(h.path, subject)]
    unhealthy = [h for h in healths if h.faults or h.error or h.readability != Readability()]
    outcomes = {id(h): Outcome(h.faults, h.readability, h.error) for h in unhealthy}
    repair = partial(repair_version, allow_stale=options.allow_stale)
    # Kept versions come second, since a node must hold the current one before them.
    for current in (True, False) if options.repair else ():
        due = [h for h in unhealthy if h.version.current == current and _is_repairable(h)]
        due.sort(key=lambda health: (health.readability.failure is not None, health.spare))
        results = await options.runner(pool, repair, due)
        outcomes |= dict(zip(map(id, due), results, strict=True))
    files = [h for h in healths if h.version.current and h.version.entry.live]
    files = [h for h in files if h.version.entry.type != "folder"]
    return files, [(health, outcomes[id(health)]) for health in unhealthy]


async def _listed_versions(
    pool: Pool, path: str, inventory: Inventory, deep: bool, report: HealthReport
) -> list[ListedVersion]:
    """Adds to the report the nodes whose shards could not be listed."""
    online = frozenset(inventory.slots.values())
    shards: dict[str, Shards] | None = None
    if not deep and (not path or len(inventory.scan.loose) > FEW_FILES):
        # After the names, since a version's shards are all written before its first manifest.
        shards, failed = await list_proven_shards(pool, online)
        online = online.difference(failed)
        report.offline |= {pool.members.name_of(slot): why for slot, why in failed.items()}

    def describe() -> list[ListedVersion]:
        return [
            ListedVersion(
                folder,
                entry,
                entry == max(name.holders),
                online,
                inventory.manifest_sizes(name, entry),
                None if shards is None else shards.get(entry.version_id, {}),
                deep,
            )
            for folder, name in sorted(inventory.scan.loose.items())
            for entry in retention.wanted(pool, name)
            if not entry.is_canary
        ]

    return await pool.runtime.compute(describe)


def _is_repairable(health: Health) -> bool:
    kinds = {fault.kind for fault in health.faults}
    return not health.readability.superseded and bool(kinds - {*OBSTACLES, "wrong-digest"})


def _summarize(report: HealthReport, results: Iterable[tuple[Health, Outcome]]) -> None:
    degraded: set[str] = set()
    unreadable: set[str] = set()
    superseded: set[str] = set()
    repaired: set[str] = set()
    for health, outcome in results:
        report.rebuild_bytes_read += outcome.bytes_read
        report.rebuild_requests += outcome.requests
        report.rs_bytes_read += outcome.rs_bytes_read
        report.rs_requests += outcome.rs_requests
        report.offline = health.offline | outcome.offline | report.offline
        path, version, readability = health.path, health.version, outcome.readability
        if readability.superseded:
            if version.current and version.entry.live:
                superseded.add(path)
            continue
        report.damage += health.faults
        report.unrepaired += len(outcome.remaining)
        if outcome.error and outcome.remaining and not readability.failure:
            report.errors.setdefault(path, outcome.error)
        if readability.failure and version.current:
            log.error("%r cannot be read: %s", path, cause(readability.failure))
            report.errors[path] = cause(readability.failure)
            unreadable.add(path)
            if not readability.lost:
                report.obstacles[path] = sorted(readability.failure.obstacles or {"offline"})
        elif readability.failure:  # the file itself may be whole, and must not be deleted for this
            problem = f"its kept version {version.entry.version_id} cannot be read"
            report.errors.setdefault(path, f"{problem}: {cause(readability.failure)}")
            degraded.add(path)
        elif version.entry.live:
            (degraded if outcome.remaining else repaired).add(path)
    report.lost, report.unavailable = sorted(unreadable), sorted(report.obstacles)
    report.superseded = sorted(superseded)
    report.degraded = sorted(degraded - unreadable)
    report.repaired = sorted(repaired - degraded - unreadable)
