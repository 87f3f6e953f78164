"""Gathers what a scrub or a repair found into its report."""

import logging

from ecstore.errors import cause
from ecstore.format.keys import Entry
from ecstore.format.rows import path_of
from ecstore.maintenance.repair.check import Health, Readability
from ecstore.maintenance.repair.repair import Outcome
from ecstore.maintenance.reports import DamagedIndex, HealthReport
from ecstore.store.cluster.faults import fault_of, obstacles_in
from ecstore.store.namespace.indexes import UnreadableIndexError

log = logging.getLogger(__name__)


class Tally:
    def __init__(self, report: HealthReport) -> None:
        self._report = report
        self._degraded: set[str] = set()
        self._unreadable: set[str] = set()
        self._superseded: set[str] = set()
        self._repaired: set[str] = set()

    def add_work(self, health: Health, outcome: Outcome) -> None:
        report = self._report
        report.rebuild_bytes_read += outcome.bytes_read
        report.rebuild_requests += outcome.requests
        report.rs_bytes_read += outcome.rs_bytes_read
        report.rs_requests += outcome.rs_requests
        report.offline = health.offline | outcome.offline | report.offline

    def add_faults(self, health: Health, outcome: Outcome) -> None:
        self._report.damage += health.faults
        self._report.unrepaired += len(outcome.remaining)

    def add_version(
        self, path: str, entry: Entry, current: bool, readability: Readability, outcome: Outcome
    ) -> None:
        """The outcome is its own, or its pack's."""
        report = self._report
        if readability.superseded:
            if current and entry.live:
                self._superseded.add(path)
            return
        if outcome.error and outcome.remaining and not readability.failure:
            report.errors.setdefault(path, outcome.error)
        if readability.failure and current:
            log.error("%r cannot be read: %s", path, cause(readability.failure))
            report.errors[path] = cause(readability.failure)
            self._unreadable.add(path)
            if not readability.lost:
                report.obstacles[path] = sorted(readability.failure.obstacles or {"offline"})
        elif readability.failure:  # the file itself may be whole, and must not be deleted for this
            problem = f"its kept version {entry.version_id} cannot be read"
            report.errors.setdefault(path, f"{problem}: {cause(readability.failure)}")
            self._degraded.add(path)
        elif entry.live:
            (self._degraded if outcome.remaining else self._repaired).add(path)

    def finish(self) -> None:
        report = self._report
        report.lost, report.unavailable = sorted(self._unreadable), sorted(report.obstacles)
        report.superseded = sorted(self._superseded)
        self._degraded -= self._unreadable
        report.degraded = sorted(self._degraded)
        report.repaired = sorted(self._repaired - self._degraded - self._unreadable)


def describe_gap(pool_name: str, gap: UnreadableIndexError, hides: bool) -> DamagedIndex:
    bounds = (
        [f"{pool_name}/{path_of(k)}" for k in (gap.page.first, gap.page.last)] if gap.page else []
    )
    return DamagedIndex(
        index=gap.name.id,
        first=bounds[0] if bounds else None,
        last=bounds[1] if bounds else None,
        rows=gap.page.rows if gap.page else gap.name.rows,
        hides_files=hides,
        obstacles=sorted(obstacles_in(map(fault_of, gap.copies.failures.values()))),
    )
