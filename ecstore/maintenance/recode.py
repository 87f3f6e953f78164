"""Stores files again under another code, without ever undoing a later change to them."""

from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.errors import StorageError
from ecstore.maintenance.reports import RecodeReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import check_fit
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, with_current
from ecstore.store.weakness import weakness
from ecstore.store.write.copying import Target, rewrite

_TO_DROP = "see drop_secrecy, or --drop-secrecy"


class Job(NamedTuple):
    path: str
    spec: str
    drop_secrecy: bool
    dry_run: bool = False


class Outcome(NamedTuple):
    spec: str | None = None
    """The code that it was, or would be, stored under, or None if it was left alone."""
    was_plain: bool = False
    error: str | None = None


class _OvertakenError(Exception):
    """The path was written or deleted while it was being recoded."""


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
        outcomes = await runner(
            pool, recode_file, [Job(file, spec, drop_secrecy, dry_run) for file in files]
        )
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
    return report


async def recode_file(pool: Pool, job: Job) -> Outcome:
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
        target = Target(pool, job.path)
        await rewrite(
            reader, target, code, mtime_ns=entry.mtime_ns, precondition=still_current, order=order
        )
        return outcome

    try:
        return await with_current(pool, job.path, convert)
    except (FileNotFoundError, _OvertakenError):
        return Outcome()
    except StorageError as error:
        return Outcome(error=error.strerror)
    except ValueError as error:
        return Outcome(error=str(error))


async def _code_for(pool: Pool, source: Code | None, job: Job) -> Code:
    code = await pool.codes.choose(job.spec)
    if code.secrecy or job.drop_secrecy or not (source and source.secrecy):
        return code
    _, plus, precode = source.spec.partition("+")
    code = await pool.codes.choose(code.spec + plus + precode)
    if not code.secrecy:
        raise ValueError(f"it is secret and {code.spec} is not; {_TO_DROP}")
    return code
