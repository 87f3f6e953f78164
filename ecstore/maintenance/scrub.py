"""Scrub and repair: examine every version under a path, then mend the most endangered first."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from ecstore.format import keys
from ecstore.maintenance.examine import Health, Sighting, examine
from ecstore.maintenance.mend import Job, Outcome, mend
from ecstore.maintenance.pool_records import check_records
from ecstore.maintenance.reports import HealthReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.maintenance.stock import (
    FEW_FILES,
    Shards,
    Stock,
    kept_versions,
    list_shards,
    take_stock,
)
from ecstore.nodes.link import metered
from ecstore.store import tree
from ecstore.store.pool import Pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pass:
    deep: bool = False
    mend: bool = False
    allow_stale: bool = False
    runner: Runner = run_here


async def scrub(pool: Pool, path: str, how: Pass) -> HealthReport:
    with metered() as traffic:
        stock = await take_stock(pool, path, tree.prefixes_of(path), allow_stale=how.allow_stale)
        report = await _scrub_stock(pool, path, stock, how)
    report.charge(traffic)
    return report


async def _scrub_stock(pool: Pool, path: str, stock: Stock, how: Pass) -> HealthReport:
    if path and not stock.names:
        raise pool.catalog.not_found(path)
    report = HealthReport(offline=stock.offline)
    for fault, mended in await check_records(pool, list(stock.slots), deep=how.deep, mend=how.mend):
        report.damage.append(fault)
        report.unrepaired += not mended
    sightings = await _sightings(pool, path, stock, how.deep)
    report.objects, results = await _treat(pool, path, sightings, how)
    latest = results
    # A rewritten manifest has a new time, by which the version it replaced may count as kept again.
    while how.mend and pool.roster.descriptor.keep_seconds:
        folders = sorted({health.sighting.folder for health, _ in latest if health.bad_copies})
        if not folders:
            break
        seen = {sighting.entry for sighting in sightings}
        stock = await take_stock(pool, path, folders, allow_stale=how.allow_stale)
        new = [s for s in await _sightings(pool, path, stock, how.deep) if s.entry not in seen]
        _, latest = await _treat(pool, path, new, how)
        sightings, results = sightings + new, results + latest
    _tally(report, results)
    return report


async def _treat(
    pool: Pool, path: str, sightings: list[Sighting], how: Pass
) -> tuple[int, list[tuple[Health, Outcome]]]:
    """How many files there are, and what became of each version that ails."""
    healths = await how.runner(pool, examine, sightings)
    subject = pool.catalog.full_path(path)
    healths = [h for h in healths if h.path == subject or tree.is_under(h.path, subject)]
    ailing = [h for h in healths if (h.faults or h.lost or h.error) and not h.gone]
    outcomes = {id(h): Outcome(h.faults, h.lost, error=h.error) for h in ailing}
    # Kept versions come second, since a node must hold the current one before them.
    for current in (True, False) if how.mend else ():
        due = [h for h in ailing if h.sighting.current == current and _can_be_helped(h)]
        due.sort(key=lambda health: (health.lost, health.spare))
        results = await how.runner(pool, mend, [Job(health, how.allow_stale) for health in due])
        outcomes |= dict(zip(map(id, due), results, strict=True))
    files = sum(h.sighting.current and h.sighting.entry.live for h in healths)
    return files, [(health, outcomes[id(health)]) for health in ailing]


async def _sightings(pool: Pool, path: str, stock: Stock, deep: bool) -> list[Sighting]:
    online = frozenset(stock.slots.values())
    shards: dict[str, Shards] | None = None
    if not deep and (not path or len(stock.names) > FEW_FILES):
        # After the names, since a version's shards are all written before its first manifest.
        shards, answered = await list_shards(pool, keys.DATA, stock.slots)
        online &= set(answered.values())

    def sight() -> list[Sighting]:
        return [
            Sighting(
                folder,
                entry,
                entry == max(name.holders),
                online,
                {stock.slots[link]: copy.size for link, copy in stock.copies(name, entry).items()},
                None if shards is None else shards.get(entry.version_id, {}),
                deep,
            )
            for folder, name in sorted(stock.names.items())
            for entry in (max(name.holders), *kept_versions(pool, stock, name))
        ]

    return await pool.runtime.compute(sight)


def _can_be_helped(health: Health) -> bool:
    return any(fault.kind not in ("offline", "wrong-digest") for fault in health.faults)


def _tally(report: HealthReport, results: Iterable[tuple[Health, Outcome]]) -> None:
    degraded: set[str] = set()
    lost: set[str] = set()
    destroyed: set[str] = set()
    repaired: set[str] = set()
    for health, outcome in results:
        report.rebuild_bytes_read += outcome.bytes_read
        report.rebuild_requests += outcome.requests
        report.rs_bytes_read += outcome.rs_bytes_read
        report.rs_requests += outcome.rs_requests
        if outcome.gone:
            continue
        report.damage += health.faults
        report.unrepaired += len(outcome.remaining)
        if outcome.error and (outcome.remaining or outcome.lost):
            report.errors[health.path] = outcome.error
        if outcome.lost:
            log.error("%r cannot be read: %s", health.path, outcome.error or "too few shards")
            lost.add(health.path)
            if not health.unavailable:
                destroyed.add(health.path)
        elif health.sighting.entry.live:
            (degraded if outcome.remaining else repaired).add(health.path)
    report.lost = sorted(lost)
    report.unavailable = sorted(lost - destroyed)
    report.degraded = sorted(degraded - lost)
    report.repaired = sorted(repaired - degraded - lost)
