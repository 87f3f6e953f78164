"""Reads real files with each tolerated loss staged, to see that it works and what it costs."""

import errno
import math
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from blake3 import blake3

from ecstore.errors import DataLossError, StorageError
from ecstore.format import names
from ecstore.maintenance.drill import sampling
from ecstore.maintenance.drill.masking import Masked
from ecstore.maintenance.drill.sampling import Limits
from ecstore.maintenance.repair.scrub import Pass, scrub
from ecstore.maintenance.reports import DrillFailure, DrillReport, DrillRow, Masking
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.cluster.placement import Survival, survival
from ecstore.store.namespace import retention, tree
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path

_INLINE = "inline"


class _Loss(NamedTuple):
    masking: Masking
    size: int
    possible: int
    """How many sets there are of this kind and size."""
    nodes: tuple[str, ...]


_NO_LOSS = _Loss("none", 0, 1, ())


class _Cost(NamedTuple):
    seconds: float
    bytes_read: int
    requests: int


@dataclass(eq=False)
class _Subject:
    """One version under drill, and how each read of it went. A failed read has no cost."""

    reader: Reader
    survives: Survival
    costs: dict[_Loss, _Cost | None]
    ranges: Sequence[range] | None = None
    """None reads it whole."""
    ranges_digest: bytes | None = None

    @property
    def code(self) -> str:
        return self.reader.striped.code.spec if self.reader.striped else _INLINE

    def tolerates(self, loss: _Loss) -> bool:
        by_domain = loss.masking == "domains"
        return loss.size <= (self.survives.domains if by_domain else self.survives.nodes)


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
        self._chance = Random(limits.seed)
        self._report = DrillReport(seed=limits.seed)
        self._subjects: list[_Subject] = []
        self._damaged: dict[str, set[int]] = {}
        """By full path, the segments with a damaged shard."""

    async def run(self, path: str) -> DrillReport:
        report = self._report
        await self._choose(await self._survey(path))
        await self._stage(_NO_LOSS)  # its costs are replaced: it pays for the nodes' cold caches
        await self._stage(_NO_LOSS)
        for loss in self._losses():
            await self._stage(loss)
        drilled = [subject.reader.path for subject in self._subjects]
        report.drilled, report.lost = len(drilled), sorted(report.errors)
        report.unavailable = sorted(report.obstacles)
        report.read_in_part = [s.reader.path for s in self._subjects if s.ranges is not None]
        report.failures = [failure for failure in report.failures if failure.path in drilled]
        report.at_risk = sorted({failure.path for failure in report.failures})
        report.damaged = sorted(self._damaged.keys() - report.errors.keys() - set(report.changed))
        report.rows = _tabulate(self._subjects)
        return report

    async def _survey(self, path: str) -> list[str]:
        """Check every file from the listings, so that a sample cannot hide what those show."""
        report, catalog = self._report, self._pool.catalog
        health = await scrub(self._pool, path, Pass())
        report.objects, report.offline = health.objects, health.offline
        report.errors = {path: health.errors[path] for path in health.lost}
        report.obstacles, report.weak = health.obstacles, health.weak
        for fault in health.damage:
            if fault.kind not in OBSTACLES:
                segments = self._damaged.setdefault(fault.path, set())
                if fault.segment is not None and fault.version is None:
                    segments.add(fault.segment)
        found = await tree.find(catalog, path)
        if path and not (found or report.errors):
            raise catalog.not_found(path)
        files = {p: e for p, e in found.items() if catalog.full_path(p) not in report.errors}
        damaged = {p for p in files if catalog.full_path(p) in self._damaged}
        report.unsampled = max(0, len(files) - self._limits.max_files)
        return sampling.pick_files(files, damaged, self._limits.max_files, self._chance)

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
                survives = await pool.runtime.compute(survival, code, pool.members.descriptor.slots)
                self._subjects.append(_Subject(reader, survives, {}))
        share = sampling.fair_share([s.reader.size for s in self._subjects], self._limits.max_bytes)
        for subject in self._subjects:
            if (reader := subject.reader).striped and reader.size > share:
                damaged = self._damaged.get(reader.path, ())
                subject.ranges = sampling.pick_ranges(reader.striped, share, damaged, self._chance)

    def _losses(self) -> Iterator[_Loss]:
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

    def _sets(self, masking: Masking, members: Mapping[str, list[str]]) -> Iterator[_Loss]:
        for size in range(1, len(members) + 1):
            loss = _Loss(masking, size, math.comb(len(members), size), ())
            if not any(subject.tolerates(loss) for subject in self._subjects):
                return
            for lost in sampling.pick_sets([*members], size, self._limits.max_sets, self._chance):
                yield loss._replace(nodes=tuple(name for each in lost for name in members[each]))

    async def _stage(self, loss: _Loss) -> None:
        """Read one file at a time, as a client that already knows which nodes are gone."""
        if not (subjects := [subject for subject in self._subjects if subject.tolerates(loss)]):
            return
        masked = Masked(self._real, {*loss.nodes, *self._report.offline})
        with suppress(StorageError):  # the reads then fail in the same way
            await masked.pool.members.writable_nodes(self._pool.members.quorum.can_read)
            for striped in filter(None, (subject.reader.striped for subject in subjects)):
                await masked.pool.codes.load(striped.striping.code, masked.pool.name)
        for subject in subjects:
            try:
                subject.costs[loss] = await _measure(masked, subject)
            except OSError as error:
                await self._note_failure(subject, loss, error)
            for manifest, segment, _ in masked.pool.damage.queue.values():
                path = self._pool.catalog.full_path(manifest.path)
                self._damaged.setdefault(path, set()).add(segment)
            masked.pool.damage.queue.clear()
        self._report.offline |= masked.unreachable()

    async def _note_failure(self, subject: _Subject, loss: _Loss, error: OSError) -> None:
        report, reader = self._report, subject.reader
        folder = names.folder_of(reader.manifest.path)
        if await retention.is_superseded(
            self._pool, folder, reader.entry, reader.path, or_kept=True
        ):
            self._subjects.remove(subject)
            report.changed.append(reader.path)
        elif loss == _NO_LOSS:
            self._subjects.remove(subject)
            self._note_unreadable(reader.manifest.path, error)
        else:
            subject.costs[loss] = None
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


async def _measure(masked: Masked, subject: _Subject) -> _Cost:
    started, requests = time.perf_counter(), masked.requests
    with metered() as traffic:
        await _read(masked.pool, subject)
    return _Cost(time.perf_counter() - started, traffic.bytes_read, masked.requests - requests)


async def _read(pool: Pool, subject: _Subject) -> None:
    """From the lookup on, since a loss may take the manifest as well as the shards."""
    reader = await open_path(pool, subject.reader.manifest.path)
    if reader.entry != subject.reader.entry:
        raise OSError(errno.ESTALE, "another version is found in its place", reader.path)
    if subject.ranges is None:
        async for _ in reader.stream():  # it checks the recorded digest
            pass
        return
    hasher = blake3()
    for part in subject.ranges:
        data = await reader.read(part.start, part.stop)
        await pool.runtime.compute(hasher.update, data, size=len(data))
    subject.ranges_digest = subject.ranges_digest or hasher.digest()
    if hasher.digest() != subject.ranges_digest:
        raise DataLossError("it gave other bytes than with no node masked", reader.path)


def _problem(error: OSError) -> str:
    message = error.strerror or str(error)
    return message.removeprefix(f"{error.path}: ") if isinstance(error, StorageError) else message


def _tabulate(subjects: Sequence[_Subject]) -> list[DrillRow]:
    rows: dict[tuple[str, Masking, int], list[tuple[_Loss, _Cost | None]]] = {}
    for subject in sorted(subjects, key=lambda each: (each.code == _INLINE, each.code)):
        for loss, cost in subject.costs.items():
            rows.setdefault((subject.code, loss.masking, loss.size), []).append((loss, cost))
    return [_row(code, reads) for (code, *_), reads in rows.items()]


def _row(code: str, reads: Sequence[tuple[_Loss, _Cost | None]]) -> DrillRow:
    first, costs = reads[0][0], [cost for _, cost in reads if cost]
    row = DrillRow(
        code=code,
        masking=first.masking,
        masked=first.size,
        sets=len({loss for loss, _ in reads}),
        possible_sets=first.possible,
        reads=len(reads),
        failed=len(reads) - len(costs),
    )
    if costs:
        seconds, bytes_read, requests = zip(*costs, strict=True)
        row.median_seconds, row.max_seconds = statistics.median(seconds), max(seconds)
        row.mean_bytes, row.mean_requests = statistics.fmean(bytes_read), statistics.fmean(requests)
    return row
