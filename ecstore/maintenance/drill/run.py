"""Reads real files with each tolerated loss staged, to see that it works and what it costs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from random import Random

from ecstore.errors import DataLossError, StorageError, reason
from ecstore.format import names
from ecstore.maintenance.drill import sampling
from ecstore.maintenance.drill.masking import Masked
from ecstore.maintenance.drill.measuring import Loss, Sample, measure, tabulate
from ecstore.maintenance.drill.sampling import Limits
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import DrillFailure, DrillReport, Masking
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.cluster.placement import survival
from ecstore.store.namespace import retention, tree
from ecstore.store.pool import Pool
from ecstore.store.read.reader import open_path

_NO_LOSS = Loss("none", 0, 1, ())


async def drill(pool: Pool, path: str, limits: Limits) -> DrillReport:
    with metered() as traffic:
        report = await _Drill(pool, limits).run(path)
    report.charge(traffic)
    return report


class _Drill:
    def __init__(self, real: Pool, limits: Limits) -> None:
        self._real = real
        self._pool = Masked(real, ()).pool
        self._limits = limits
        self._random = Random(limits.seed)
        self._report = DrillReport(seed=limits.seed)
        self._samples: list[Sample] = []
        self._damaged: dict[str, set[int]] = {}
        """By full path, the segments with a damaged shard."""

    async def run(self, path: str) -> DrillReport:
        report = self._report
        await self._choose(await self._survey(path))
        await self._stage(_NO_LOSS)  # its costs are replaced: it pays for the nodes' cold caches
        await self._stage(_NO_LOSS)
        for loss in self._losses():
            await self._stage(loss)
        drilled = [sample.reader.path for sample in self._samples]
        report.drilled, report.lost = len(drilled), sorted(report.errors)
        report.unavailable = sorted(report.obstacles)
        report.read_in_part = [s.reader.path for s in self._samples if s.ranges is not None]
        report.failures = [failure for failure in report.failures if failure.path in drilled]
        report.at_risk = sorted({failure.path for failure in report.failures})
        report.damaged = sorted(self._damaged.keys() - report.errors.keys() - set(report.changed))
        report.rows = tabulate(self._samples)
        return report

    async def _survey(self, path: str) -> list[str]:
        """Check every file from the listings, so that a sample cannot hide what those show."""
        report, catalog = self._report, self._pool.catalog
        health = await scrub(self._pool, path, ScrubOptions())
        report.objects, report.offline = health.objects, health.offline
        report.errors = {path: health.errors[path] for path in health.lost}
        report.obstacles, report.weak = health.obstacles, health.weak
        for fault in health.damage:
            if fault.kind not in OBSTACLES:
                segments = self._damaged.setdefault(fault.path, set())
                if fault.segment is not None and fault.version is None:
                    segments.add(fault.segment)
        if not any(fault.kind in OBSTACLES for fault in health.damage):
            for degraded in health.degraded:  # a pack's faults name only one of its files
                self._damaged.setdefault(degraded, set())
        found = await tree.find(catalog, path)
        if path and not (found or report.errors):
            raise catalog.not_found(path)
        files = {p: e for p, e in found.items() if catalog.full_path(p) not in report.errors}
        files = {p: e for p, e in files.items() if e.type != "folder"}
        damaged = {p for p in files if catalog.full_path(p) in self._damaged}
        report.unsampled = max(0, len(files) - self._limits.max_files)
        return sampling.pick_files(files, damaged, self._limits.max_files, self._random)

    async def _choose(self, paths: Sequence[str]) -> None:
        pool = self._pool
        for path in paths:
            try:
                reader = await open_path(pool, path)
                code = reader.striped.code if reader.striped else await pool.codes.choose(None)
            except FileNotFoundError:
                self._report.changed.append(pool.catalog.full_path(path))
            except StorageError as error:
                self._note_unreadable(path, error)
            else:
                survives = await pool.runtime.compute(
                    survival, code, pool.members.descriptor.slots, pool.members.quorum.sets
                )
                self._samples.append(Sample(reader, survives, {}))
        share = sampling.fair_share([s.reader.size for s in self._samples], self._limits.max_bytes)
        for sample in self._samples:
            if (reader := sample.reader).striped and reader.size > share:
                damaged = () if reader.manifest.pack else self._damaged.get(reader.path, ())
                sample.ranges = sampling.pick_ranges(reader.striped, share, damaged, self._random)

    def _losses(self) -> Iterator[Loss]:
        """Sets are drawn from the nodes that answer, and are lost on top of those that do not."""
        members = self._pool.members
        domains: dict[str, list[str]] = {}
        for slot in members.descriptor.slots:
            if slot.id in members.nodes and members.name_of(slot.id) not in self._report.offline:
                domains.setdefault(slot.domain, []).append(members.name_of(slot.id))
        nodes = {name: [name] for names in domains.values() for name in names}
        yield from self._sets("nodes", nodes)
        if len(domains) < len(nodes):
            yield from self._sets("domains", domains)

    def _sets(self, masking: Masking, members: Mapping[str, list[str]]) -> Iterator[Loss]:
        for size in range(1, len(members) + 1):
            loss = Loss(masking, size, math.comb(len(members), size), ())
            if not any(sample.tolerates(loss) for sample in self._samples):
                return
            for lost in sampling.pick_sets([*members], size, self._limits.max_sets, self._random):
                yield loss._replace(nodes=tuple(name for each in lost for name in members[each]))

    async def _stage(self, loss: Loss) -> None:
        """Read one file at a time, as a client that already knows which nodes are gone."""
        if not (samples := [sample for sample in self._samples if sample.tolerates(loss)]):
            return
        masked = Masked(self._real, {*loss.nodes, *self._report.offline})
        with suppress(StorageError):  # the reads then fail in the same way
            await masked.pool.members.writable_nodes(self._pool.members.quorum.can_read)
            for striped in filter(None, (sample.reader.striped for sample in samples)):
                await masked.pool.codes.load(striped.striping.code, masked.pool.name)
        for sample in samples:
            try:
                sample.costs[loss] = await measure(masked, sample)
            except OSError as error:
                await self._note_failure(sample, loss, error)
            for manifest, segment, _ in masked.pool.damage.queue.values():
                path = self._pool.catalog.full_path(manifest.path)
                self._damaged.setdefault(path, set()).add(segment)
            masked.pool.damage.queue.clear()
        self._report.offline |= masked.unreachable()

    async def _note_failure(self, sample: Sample, loss: Loss, error: OSError) -> None:
        report, reader = self._report, sample.reader
        folder = names.folder_of(reader.manifest.path)
        if await retention.is_superseded(
            self._pool, folder, reader.entry, reader.path, or_kept=True
        ):
            self._samples.remove(sample)
            report.changed.append(reader.path)
        elif loss == _NO_LOSS:
            self._samples.remove(sample)
            self._note_unreadable(reader.manifest.path, error)
        else:
            sample.costs[loss] = None
            report.failures.append(
                DrillFailure(path=reader.path, masked=list(loss.nodes), problem=_problem(error))
            )

    def _note_unreadable(self, path: str, error: OSError) -> None:
        """The read's error is already the verdict."""
        full_path = self._pool.catalog.full_path(path)
        self._report.errors[full_path] = _problem(error)
        if not isinstance(error, DataLossError):
            named = error.obstacles if isinstance(error, StorageError) else ()
            self._report.obstacles[full_path] = sorted(named or ["offline"])


def _problem(error: OSError) -> str:
    message = reason(error)
    return message.removeprefix(f"{error.path}: ") if isinstance(error, StorageError) else message
