"""Stores files again under another code, without ever undoing a later change to them."""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ecstore.coding.code import Code
from ecstore.errors import StorageError, reason
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.rows import sort_key
from ecstore.maintenance.reports import RecodeReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import check_fit
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.packed import PackReads, Wanted
from ecstore.store.read.reader import Reader, open_version, with_current
from ecstore.store.weakness import weakness
from ecstore.store.write.batch import FEWEST_FILES, Batch
from ecstore.store.write.copying import Target, rewrite
from ecstore.util.tasks import NAMES_AT_ONCE

_TO_DROP = "see drop_secrecy, or --drop-secrecy"

_FILES_PER_GROUP = 16384
_PACKS_PER_GROUP = 8

_turns: WeakKeyDictionary[Pool, asyncio.Lock] = WeakKeyDictionary()
"""A runner starts many tasks at once, and each group holds several packs in memory."""


class Job(NamedTuple):
    path: str
    spec: str
    drop_secrecy: bool
    dry_run: bool = False
    listed: Entry | None = None
    """The version that the listing showed."""


class Outcome(NamedTuple):
    spec: str | None = None
    """The code that it was, or would be, stored under, or None if it was left alone."""
    was_plain: bool = False
    error: str | None = None


class _OvertakenError(OSError):
    """The path was written or deleted while it was being recoded."""


class _Packing(NamedTuple):
    reads: PackReads
    batch: Batch


async def recode(
    pool: Pool,
    path: str,
    spec: str,
    *,
    drop_secrecy: bool = False,
    dry_run: bool = False,
    runner: Runner = run_here,
) -> RecodeReport:
    with metered() as traffic:
        code = await pool.codes.choose(spec)
        check_fit(code, pool.members.descriptor.slots)
        found = await tree.find(pool.catalog, path)
        if path and not found:
            raise pool.catalog.not_found(path)
        files = sorted(file for file, entry in found.items() if entry.type != "folder")
        jobs = [Job(file, spec, drop_secrecy, dry_run, found[file]) for file in files]
        packed = [job for job in jobs if found[job.path].kind == keys.PACKED]
        packed = packed if len(packed) >= FEWEST_FILES else []
        by_path: dict[str, Outcome] = {}
        for group in await runner(pool, recode_packed, list(_groups(pool, packed))):
            by_path |= group
        alone = [job for job in jobs if job.path not in by_path]
        results = await runner(pool, recode_file, alone)
        by_path |= {job.path: outcome for job, outcome in zip(alone, results, strict=True)}
        outcomes = [by_path[file] for file in files]
    report = RecodeReport(dry_run=dry_run, objects=len(files))
    report.charge(traffic)
    if warning := await weakness(pool, code):
        report.warnings.append(warning)
    for file, outcome in zip(map(pool.catalog.full_path, files), outcomes, strict=True):
        if outcome.error:
            report.errors[file] = outcome.error
        elif outcome.spec:
            report.recoded.append(file)
        else:
            report.unchanged += 1
    for other in sorted({outcome.spec for outcome in outcomes if outcome.spec} - {code.spec}):
        report.warnings.append(f"secret files were kept secret, as {other}; {_TO_DROP}")
    if code.secrecy and not dry_run and any(outcome.was_plain for outcome in outcomes):
        report.warnings.append(
            "the plain versions are kept on the nodes until keep-versions is over and gc has run"
            if retention.keeps_versions(pool)
            else "the nodes have seen these files in the clear, and one that was offline keeps "
            "its plain shards until gc"
        )
        if any(by_path[f].was_plain and found[f].kind == keys.PACKED for f in files):
            report.warnings.append(
                "the plain bytes of packed files stay in their old packs, on every node, until gc"
            )
    return report


async def recode_packed(pool: Pool, jobs: list[Job]) -> dict[str, Outcome]:
    """Into new packs, reading each old one once."""
    await pool.members.connect()
    outcomes: dict[str, Outcome] = {}
    reads = PackReads()

    async def work(job: Job) -> None:
        outcomes[job.path] = await recode_file(pool, job, _Packing(reads, batch))

    def wants(job: Job) -> list[Wanted]:
        return [Wanted(pool, job.path, job.listed)] if job.listed else []

    async with _turns.setdefault(pool, asyncio.Lock()), Batch(pool) as batch:
        await reads.each(work, jobs, wants, NAMES_AT_ONCE)
    for path, error in batch.failures.items():
        outcomes[path] = Outcome(
            error=None if isinstance(error, _OvertakenError) else reason(error)
        )
    return outcomes


async def recode_file(pool: Pool, job: Job, packing: _Packing | None = None) -> Outcome:
    async def convert(reader: Reader) -> Outcome:
        source = reader.code
        code = await _code_for(pool, source, job)
        if source.fingerprint == code.fingerprint if source else not code.secrecy:
            return Outcome()
        outcome = Outcome(code.spec, was_plain=not (source and source.secrecy))
        if job.dry_run:
            check_fit(code, pool.members.descriptor.slots)
            return outcome
        entry = reader.entry

        def still_current(name: PathVersions) -> None:
            if not name.newest or name.newest.order != entry.order:
                raise _OvertakenError

        # The source's own place in the order, so that a write or delete made meanwhile wins.
        order = entry.stamp, entry.write_id, entry.generation + 1
        if packing and reader.manifest.pack:
            async with (
                aclosing((await packing.reads.fill(reader)).stream()) as pieces,
                packing.batch.writer(job.path, code) as writer,
            ):
                await writer.write_all(pieces)
                await writer.finish()
                metadata = reader.manifest.metadata
                await packing.batch.add_written(writer, metadata, still_current, order)
            return outcome
        target = Target(pool, job.path)
        await rewrite(
            reader, target, code, mtime_ns=entry.mtime_ns, precondition=still_current, order=order
        )
        return outcome

    try:
        first = None
        if packing and job.listed:
            manifest = await pool.catalog.manifest_of_listed(job.path, job.listed)
            first = await open_version(pool, manifest) if manifest else None
        return await with_current(pool, job.path, convert, first)
    except (FileNotFoundError, _OvertakenError):
        return Outcome()
    except StorageError as error:
        return Outcome(error=error.strerror)
    except ValueError as error:
        return Outcome(error=str(error))


def _groups(pool: Pool, jobs: list[Job]) -> Iterator[list[Job]]:
    """A directory's files stay together, as they probably are in their packs."""
    group: list[Job] = []
    size = 0
    for job in sorted(jobs, key=lambda job: sort_key(job.path)):
        group.append(job)
        size += job.listed.size if job.listed else 0
        if len(group) >= _FILES_PER_GROUP or size >= _PACKS_PER_GROUP * pool.settings.pack_size:
            yield group
            group, size = [], 0
    if group:
        yield group


async def _code_for(pool: Pool, source: Code | None, job: Job) -> Code:
    code = await pool.codes.choose(job.spec)
    if code.secrecy or job.drop_secrecy or not (source and source.secrecy):
        return code
    _, plus, precode = source.spec.partition("+")
    code = await pool.codes.choose(code.spec + plus + precode)
    if not code.secrecy:
        raise ValueError(f"it is secret and {code.spec} is not; {_TO_DROP}")
    return code
