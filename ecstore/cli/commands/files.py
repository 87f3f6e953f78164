"""Commands that read, write and delete files."""

import errno
import sys
from typing import Annotated

import typer

from ecstore.cli import problems
from ecstore.cli.arguments import (
    SCHEME,
    AllowStale,
    At,
    DryRun,
    Json,
    Owner,
    Sparse,
    Url,
    Urls,
    WriteMargin,
    Xattrs,
    connect,
    stored_path,
)
from ecstore.cli.output import counted, moment, say, say_json, size, tell, warn
from ecstore.cli.progress import traffic_shown
from ecstore.cli.transfer import is_slashed, parse_end, show_transfer
from ecstore.errors import cause
from ecstore.maintenance.reports import RestoreReport
from ecstore.transfer.local.metadata import to_keep
from ecstore.transfer.removal import Removal, emptied_pools
from ecstore.transfer.shell_rules import make_plan
from ecstore.util.local_names import to_local
from ecstore.util.loop import run

Sources = Annotated[list[str], typer.Argument(metavar="SRC", help="Paths, URLs or patterns.")]
Target = Annotated[str, typer.Argument(metavar="DST", help="A path or URL.")]
Recursive = Annotated[
    bool, typer.Option("--recursive", "-r", "-R", help="Take directories with all that they hold.")
]
Code = Annotated[str | None, typer.Option(metavar="SPEC", help="Store with this code.")]


def cp(
    sources: Sources,
    target: Target,
    recursive: Recursive = False,
    code: Code = None,
    write_margin: WriteMargin = None,
    allow_stale: AllowStale = False,
    archive: Annotated[
        bool, typer.Option("--archive", "-a", help="As -r, with links, folders, times and modes.")
    ] = False,
    owner: Owner = False,
    xattrs: Xattrs = False,
    sparse: Sparse = False,
    at: At = None,
) -> int:
    """Copy files into, out of or between pools.

    The other side is a local path, any fsspec URL, or - for a pipe. A DST that is a directory or
    ends in / takes the sources into it. A SRC that ends in / means its contents. --at applies
    to SRC alone.

    Examples:
      ecstore cp -r photos ecstore://vault/
      ecstore cp ecstore://vault/photos/cat.jpg .
      tar c docs | ecstore cp - ecstore://vault/docs.tar --code clay:k=4,m=2
    """
    fs = connect(allow_stale=allow_stale, write_margin=write_margin)
    keep, recursive = to_keep(archive, owner, xattrs, sparse), recursive or archive
    past = None if at is None else fs._client.as_of(at)
    ends = [parse_end(fs, each, archive=archive, past=past) for each in sources]
    end = parse_end(fs, target)
    plan = run(make_plan(fs._client, ends, end, recursive=recursive, code=code, keep=keep))
    return show_transfer(fs, plan)


def mv(sources: Sources, target: Target, write_margin: WriteMargin = None) -> int:
    """Move files and directories into, out of or between pools.

    Times and permissions are kept, and each source is deleted only once its copy is safely stored.
    Paths work as for cp.

    Example: ecstore mv ecstore://vault/inbox ecstore://archive/2026/
    """
    fs = connect(write_margin=write_margin)
    ends = [parse_end(fs, source, follow_links=False) for source in sources]
    plan = run(make_plan(fs._client, ends, parse_end(fs, target), recursive=True, moving=True))
    return show_transfer(fs, plan)


def cat(urls: Urls, allow_stale: AllowStale = False, at: At = None) -> int:
    """Write files to standard output.

    Example: ecstore cat ecstore://vault/docs.tar | tar x
    """
    fs = connect(allow_stale=allow_stale, at=at)
    ends = [parse_end(fs, SCHEME + to_local(stored_path(url))) for url in urls]
    return show_transfer(fs, run(make_plan(fs._client, ends, parse_end(fs, "-"))), bar=False)


def rm(
    urls: Urls,
    recursive: Recursive = False,
    dry_run: DryRun = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask before emptying a pool.")
    ] = False,
    as_json: Json = False,
) -> int:
    """Delete files.

    On a terminal, it asks before it empties a whole pool.

    Example: ecstore rm -r ecstore://vault/photos/2019
    """
    paths = [stored_path(url, spelled_out=True) + "/" * is_slashed(url) for url in urls]
    fs = connect()
    named = fs._named(paths)
    if not (dry_run or yes) and sys.stdin and sys.stdin.isatty():
        for pool, sizes in run(emptied_pools(fs._client, named, recursive=recursive)).items():
            files = f"{counted(len(sizes), 'file')}, {size(sum(sizes))}"
            tell(f"Delete everything in the pool {pool} ({files})? [y/N]")
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                tell("Nothing was deleted.")
                return problems.FAILED
    removal = Removal(fs._client, recursive=recursive, dry_run=dry_run)
    status, errors = 0, {}
    for path in named:
        try:
            run(removal.remove([path]))
        except OSError as error:
            problem = error
            if isinstance(error, IsADirectoryError):
                advice = "Is a directory; add -r to delete all that it holds"
                problem = OSError(errno.EISDIR, advice, SCHEME + path)
            status, errors[path] = problems.report(problem), cause(problem)
    deleted = sorted(removal.deleted)
    if as_json:
        say_json({"dry_run": dry_run, "deleted": deleted, "errors": errors})
    elif dry_run:
        for path in deleted:
            say(f"would delete {SCHEME}{path}")
        say(f"Would delete {counted(len(deleted), 'file')}.")
    return status


def restore(
    url: Url,
    version: Annotated[
        str | None,
        typer.Argument(metavar="VERSION", help="An id from 'ecstore versions', or its start."),
    ] = None,
    write_margin: WriteMargin = None,
    as_json: Json = False,
    recursive: Recursive = False,
    at: At = None,
    dry_run: DryRun = False,
) -> int:
    """Bring back deleted files, or earlier versions.

    With no VERSION or --at, it undoes the last write or delete of a file, and with -r it brings
    back every deleted file under URL. It never deletes.

    Examples:
      ecstore restore ecstore://vault/notes.txt
      ecstore restore -r ecstore://vault/photos --at 3d
    """
    path, fs = stored_path(url), connect(write_margin=write_margin)
    with traffic_shown(fs, "restore"):
        done = fs.restore(path, version=version, recursive=recursive, at=at, dry_run=dry_run)
    verb = "Would restore" if dry_run else "Restored"
    if isinstance(done, RestoreReport):
        return _show_restore(done, verb, as_json)
    if as_json:
        say_json(done.model_dump())
    else:
        say(f"{verb} {SCHEME}{path}: {size(done.size)}, modified {moment(done.mtime)}.")
    return 0


def _show_restore(report: RestoreReport, verb: str, as_json: bool) -> int:
    for name, why in report.skipped.items():
        warn(f"{SCHEME}{name} was left alone: {why}")
    for name, problem in report.errors.items():
        tell(f"error: {SCHEME}{name} was not restored: {problem}")
    if as_json:
        say_json(report.model_dump())
    else:
        for name in report.restored if report.dry_run else ():
            say(f"would restore {SCHEME}{name}")
        say(
            f"{verb} {counted(len(report.restored), 'file')} ({size(report.bytes_restored)}) and "
            f"{counted(len(report.folders_restored), 'folder')}; {report.unchanged:,} unchanged, "
            f"{counted(len(report.errors), 'error')}."
        )
    return report.exit_status
