"""Commands that change the space that files take, and never their contents."""

from typing import Annotated

import typer

from ecstore.cli.arguments import (
    SCHEME,
    DryRun,
    Json,
    PoolName,
    Scheduler,
    Url,
    WriteMargin,
    connect,
    pool_name,
    stored_path,
)
from ecstore.cli.output import counted, say, say_json, say_some, size, tell, warn
from ecstore.cli.progress import traffic_shown
from ecstore.maintenance.reports import FAILED, FINE

_FOREIGN_SHOWN = 10


def gc(
    pool: PoolName,
    dry_run: DryRun = False,
    purge: Annotated[
        bool, typer.Option("--purge", help="Rewrite every pack that holds bytes of a deleted file.")
    ] = False,
    as_json: Json = False,
) -> int:
    """Free the space of old versions and interrupted writes.

    Every voting node must answer.

    Example: ecstore gc vault --dry-run
    """
    name = pool_name(pool)
    fs = connect()
    with traffic_shown(fs, "gc"):
        report = fs.gc(name, dry_run=dry_run, purge=purge)
    for path, reason in report.skipped.items():
        warn(f"{SCHEME}{path} keeps its old versions: {reason}")
    for problem in report.postponed:
        warn(problem)
    for node, files in report.foreign.items():
        some = ", ".join(files[:_FOREIGN_SHOWN]) + ", ..." * (len(files) > _FOREIGN_SHOWN)
        warn(f"{node} holds {counted(len(files), 'foreign file')}, left alone: {some}")
    status = FAILED if purge and (report.skipped or report.postponed) else FINE
    if as_json:
        say_json(report.model_dump())
        return status
    packs = f", {counted(report.packs, 'pack')} ({report.repacked:,} repacked)"
    say(
        f"{'Would free' if dry_run else 'Freed'} {size(report.bytes_freed)}: "
        f"{counted(report.versions, 'old version')}, {counted(report.tombstones, 'tombstone')}, "
        f"{counted(report.orphans, 'orphan')}{packs if report.packs else ''}."
    )
    return status


def recode(
    url: Url,
    code: Annotated[str, typer.Option(metavar="SPEC", help="The new code.")],
    drop_secrecy: Annotated[
        bool, typer.Option("--drop-secrecy", help="Let secret files take a code that is not.")
    ] = False,
    dry_run: DryRun = False,
    write_margin: WriteMargin = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> int:
    """Store files again under another code.

    The pool's own code, which new files get, stays as it is.

    Example: ecstore recode ecstore://vault/archive --code clay:k=4,m=2
    """
    path = stored_path(url)
    fs = connect(write_margin=write_margin)
    with traffic_shown(fs, "recode"):
        report = fs.recode(
            path, code, drop_secrecy=drop_secrecy, dry_run=dry_run, scheduler=scheduler
        )
    for warning in report.warnings:
        warn(warning)
    for name, problem in report.errors.items():
        tell(f"error: {SCHEME}{name} was not recoded: {problem}")
    if as_json:
        say_json(report.model_dump())
    else:
        say_some("to recode", report.recoded if dry_run else [])
        say(
            f"{counted(report.objects, 'file')}: {len(report.recoded):,} "
            f"{'would be recoded' if dry_run else 'recoded'}, "
            f"{report.unchanged:,} unchanged, {len(report.errors):,} failed. "
            f"Read {size(report.bytes_read)} and wrote {size(report.bytes_written)}."
        )
    return report.exit_status
