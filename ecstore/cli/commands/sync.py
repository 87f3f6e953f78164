"""The command that makes one folder match another."""

from contextlib import ExitStack
from typing import Annotated

import typer

from ecstore.cli.arguments import At, Json, Owner, Scheduler, Sparse, WriteMargin, Xattrs, connect
from ecstore.cli.output import counted, say, say_json, size, tell, warn
from ecstore.cli.progress import SizedBar
from ecstore.cli.transfer import parse_end
from ecstore.errors import UsageError
from ecstore.maintenance.reports import SyncReport
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local.walk import parents
from ecstore.util.local_names import to_stored


def sync(
    source: Annotated[str, typer.Argument(metavar="SRC", help="A folder, or one file.")],
    target: Annotated[str, typer.Argument(metavar="DST", help="A folder.")],
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete the files that SRC does not have.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", help="Only show what would be done.")
    ] = False,
    checksum: Annotated[
        bool, typer.Option("--checksum", help="Compare contents even if size and time agree.")
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Store files that grow or change while they are read.")
    ] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="GLOB", help="Leave matching names alone on both sides. Repeatable."),
    ] = None,
    limit_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="File bytes a second, such as 50M.")
    ] = None,
    code: Annotated[
        str | None, typer.Option(metavar="SPEC", help="Store what is copied with this code.")
    ] = None,
    scheduler: Scheduler = None,
    write_margin: WriteMargin = None,
    as_json: Json = False,
    max_delete: Annotated[
        int | None, typer.Option(metavar="N", help="If more files would be deleted, delete none.")
    ] = None,
    skip_links: Annotated[
        bool, typer.Option("--skip-links", help="Leave symbolic links alone on both sides.")
    ] = False,
    owner: Owner = False,
    xattrs: Xattrs = False,
    sparse: Sparse = False,
    at: At = None,
) -> int:
    """Make the contents of DST match those of SRC.

    One side is in a pool, and the other in a pool or on a disk. Only what differs is copied, with
    its time and permissions. Links and folders are kept. If it is cut short, run it again.
    --at applies to SRC alone.

    Examples:
      ecstore sync photos ecstore://vault/photos --exclude '*.tmp'
      ecstore sync ecstore://vault/photos restored
    """
    fs = connect(write_margin=write_margin)
    ends = [parse_end(fs, argument) for argument in (source, target)]
    if not all(isinstance(end.endpoint, Pools | Disk) for end in ends):
        raise UsageError("sync works on pools and local paths; for anything else, use cp")
    source, target = (end.label for end in ends)
    with ExitStack() as stack:
        report = fs.sync(
            source,
            target,
            delete=delete,
            dry_run=dry_run,
            checksum=checksum,
            live=live,
            max_delete=max_delete,
            skip_links=skip_links,
            owner=owner,
            xattrs=xattrs,
            sparse=sparse,
            at=at,
            exclude=map(to_stored, exclude or ()),
            limit_rate=limit_rate,
            code=code,
            scheduler=scheduler,
            callback=SizedBar(stack),
        )
    _complain(report)
    if as_json:
        say_json(report.model_dump())
    else:
        _show(report)
    return report.exit_status


def _complain(report: SyncReport) -> None:
    for warning in report.warnings:
        warn(warning)
    from ecstore.transfer.sync.report import SKIPPED_LINK

    for name, why in report.skipped.items():
        if why != SKIPPED_LINK:  # that was asked for
            warn(f"{name}: skipped: {why}")
    for name, problem in report.errors.items():
        tell(f"error: {problem}" if name == "." else f"error: {name}: {problem}")


def _show(report: SyncReport) -> None:
    # A folder whose files change goes without saying.
    files = *report.copied, *report.updated, *report.deleted
    implied = {folder for name in files for folder in (".", *parents(name))}
    updated, deleted = (
        [f"{name}/" for name in folders if name not in implied]
        for folders in (report.folders_updated, report.folders_deleted)
    )
    if report.dry_run:
        steps = {
            "copy": report.copied,
            "update": report.updated + updated,
            "delete": report.deleted + deleted,
        }
        for step, names in steps.items():
            for name in names:
                say(f"would {step:<6} {name}")
    others = (
        f"{counted(len(updated + deleted), 'other folder')} changed, " if updated or deleted else ""
    )
    resumed = f", {size(report.bytes_resumed)} of it earlier" if report.bytes_resumed else ""
    say(
        f"{'Dry run: ' if report.dry_run else ''}{counted(len(report.copied), 'file')} copied "
        f"({size(report.bytes_copied)}{resumed}), {len(report.updated):,} updated, "
        f"{len(report.deleted):,} deleted, {report.unchanged:,} unchanged, {others}"
        f"{counted(len(report.errors), 'error')}."
    )
