"""Removes the loose manifests that rows have replaced."""

from collections import defaultdict
from dataclasses import dataclass, field

from ecstore.format.keys import Entry
from ecstore.format.rows import Row
from ecstore.maintenance.gc.renewal import Renewal
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.reports import GcReport
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.reclaim import LooseUnderRows


@dataclass
class _Manifests:
    keys: dict[NodeClient, list[str]] = field(default_factory=lambda: defaultdict(list))
    versions: int = 0
    tombstones: int = 0
    size: int = 0


class ManifestsUnderRows:
    def __init__(self, pool: Pool, survey: Survey, renewal: Renewal, report: GcReport) -> None:
        self._survey = survey
        self._renewal = renewal
        self._report = report
        self._waiting = LooseUnderRows(pool)
        self._free, self._after_renewal = _Manifests(), _Manifests()
        self._tombstones: list[Row] = []

    def add(self, name: PathVersions, successor: Entry, old: list[Entry]) -> None:
        """A node that lacks the row keeps its manifests, since a row is never given as one."""
        manifests = self._free
        if self._renewal.is_needed(name, successor, old):
            manifests = self._after_renewal
            self._tombstones.append(name.rows[successor])
        for entry in old:
            copies = [(k, x) for k, x in name.copies[entry].items() if k in name.holders[successor]]
            for node, copy in copies:
                manifests.keys[node].append(copy.key)
                manifests.size += copy.size
            if copies and entry.order != successor.order:
                manifests.versions += entry.live
                manifests.tombstones += not entry.live

    async def begin(self) -> None:
        """Start their wait. If this raises, those that needed no renewal may still be removed."""
        self._queue(self._free)
        if self._tombstones and not self._report.dry_run:
            await self._renewal.publish(self._tombstones)
        self._queue(self._after_renewal)

    async def remove(self) -> None:
        await self._waiting.remove_all(self._survey.deadline.check)

    def _queue(self, manifests: _Manifests) -> None:
        self._report.versions += manifests.versions
        self._report.tombstones += manifests.tombstones
        self._report.bytes_freed += manifests.size
        for node, found in () if self._report.dry_run else manifests.keys.items():
            self._waiting.add(found, [node])
