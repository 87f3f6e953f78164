"""Commands that check files and repair them."""

import shlex
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from ecstore.cli import problems
from ecstore.cli.arguments import (
    SCHEME,
    AllowStale,
    DryRun,
    Json,
    PoolName,
    Scheduler,
    Url,
    connect,
    pool_name,
    stored_path,
)
from ecstore.cli.findings import (
    REMEDIES,
    count_unreadable,
    remedy_for,
    say_damaged_indexes,
    say_unreadable,
    say_weak,
)
from ecstore.cli.output import counted, say, say_json, say_some, size, tell
from ecstore.cli.progress import traffic_shown
from ecstore.errors import StorageError
from ecstore.maintenance.reports import FAILED, FINE, UNREADABLE, HealthReport
from ecstore.util.text import plain

Deep = Annotated[bool, typer.Option("--deep", help="Read every block, not only the listings.")]
GiveUp = Annotated[
    str | None,
    typer.Option(
        metavar="INDEX",
        help="Do without the rows of this index that no node has, after salvaging their files.",
    ),
]
Metrics = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Write the outcome as a Prometheus text file."),
]


def scrub(
    url: Url,
    deep: Deep = False,
    as_json: Json = False,
    metrics: Metrics = None,
    allow_stale: AllowStale = False,
    scheduler: Scheduler = None,
) -> int:
    """Check files for damage, and change nothing.

    Exits with 3 if there is damage but all is readable, and with 4 if something is not.

    Example: ecstore scrub ecstore://vault --deep
    """
    path = stored_path(url)
    fs = connect(allow_stale=allow_stale)
    work = partial(fs.scrub, path, deep=deep, scheduler=scheduler)
    return _check(fs, "scrub", path, work, deep, as_json, metrics)


def repair(
    url: Url,
    deep: Deep = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    metrics: Metrics = None,
    scheduler: Scheduler = None,
    give_up: GiveUp = None,
) -> int:
    """Rebuild damaged files, the most endangered first.

    Exits with 0 if all was repaired, 3 if damage remains, and 4 if something is unreadable.

    Example: ecstore repair ecstore://vault/photos --deep
    """
    path = stored_path(url)
    fs = connect()
    work = partial(
        fs.repair, path, deep=deep, dry_run=dry_run, scheduler=scheduler, give_up=give_up
    )
    return _check(fs, "repair", path, work, deep, as_json, metrics)


def replace(
    pool: PoolName,
    old: Annotated[str, typer.Argument(metavar="OLD", help="The node, as given to init.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Its successor. It may equal OLD.")],
    dry_run: DryRun = False,
    allow_stale: AllowStale = False,
    as_json: Json = False,
    scheduler: Scheduler = None,
) -> int:
    """Put a new node in an old one's slot, and fill it.

    Keep the old node until this exits with 0: it is read from while it answers. If the command is
    cut short, run it again.

    Example: ecstore node replace vault /mnt/failed /mnt/new
    """
    name = pool_name(pool)
    fs = connect(allow_stale=allow_stale)
    with traffic_shown(fs, "replace"):
        report = fs.replace_node(name, old, new, dry_run=dry_run, scheduler=scheduler)
    if as_json:
        say_json(report.model_dump())
    else:
        _show(report, name, deep=False)
    if dry_run:
        if not as_json:
            say("The node can be replaced, if the new one takes writes. Nothing was changed.")
        return FINE
    if any(each.hides_files for each in report.damaged_indexes):
        tell("error: the new node is in place, but a damaged index may hide files that it lacks")
        tell(f"Keep the old node, and run 'ecstore repair {name} --deep'.")
        return FAILED
    # Another node that is down is no failure of this one's replacement.
    if report.lost or report.unrepaired > sum(f.kind in REMEDIES for f in report.damage):
        tell(f"error: the new node is in place, but lacks some files; run 'ecstore repair {name}'")
        tell("Keep the old node: this command, run again, takes from it what it still has.")
        return FAILED
    if not as_json:
        rest = " What is still degraded waits for the nodes that are offline."
        say(f"The new node is filled.{rest * bool(report.offline)}")
    return FINE


def _check(
    fs: Any,
    command: str,
    path: str,
    work: Callable[[], HealthReport],
    deep: bool,
    as_json: bool,
    metrics: str | None,
) -> int:
    record = _recorder(metrics, command, path, deep)
    report, status = None, FAILED
    try:
        with traffic_shown(fs, command):
            report = work()
        status = report.exit_status
    except StorageError as error:  # too few nodes to tell what the pool holds
        status = UNREADABLE
        problems.report(error)
        if as_json:
            offline = problems.offline_nodes(error)
            say_json(HealthReport(errors={path: error.problem}, offline=offline).model_dump())
    finally:
        recorded = record(report, status)
    if report and as_json:
        say_json(report.model_dump())
    elif report:
        _show(report, path, deep)
    return status or (FINE if recorded else FAILED)


def _recorder(
    file: str | None, command: str, path: str, deep: bool
) -> Callable[[HealthReport | None, int], bool]:
    """What writes the metrics, and says if it could. Bad settings fail now, before any work."""
    if file is None:
        return lambda report, status: True
    from ecstore.maintenance.metrics import MetricsFile

    pool, _, below = plain(path).partition("/")
    labels = {"command": command, "pool": pool, "path": below, "deep": str(deep).lower()}
    metrics, started = MetricsFile(file, labels), time.monotonic()

    def record(report: HealthReport | None, status: int) -> bool:
        try:
            metrics.write(report, status, time.monotonic() - started)
        except OSError as error:  # must not hide what the check found
            problems.report(error)
            return False
        return True

    return record


def _show(report: HealthReport, path: str, deep: bool) -> None:
    for name, answer in report.offline.items():
        say(f"offline   {name}: {answer}")
    faults = Counter((fault.node, fault.kind) for fault in report.damage if fault.kind != "offline")
    for (node, kind), count in faults.items():
        say(f"found     {count:,} {kind}" + (f" on {node}" if node else ""))
    say_some("salvaged", report.salvaged)
    for warning in report.warnings:
        say(f"warning   {warning}")
    say_some("repaired", report.repaired)
    say_some("degraded", report.degraded)
    say_some("skipped", [f"{name}: replaced or deleted meanwhile" for name in report.superseded])
    say_unreadable(report)
    say_damaged_indexes(report)
    say(
        f"{counted(report.objects, 'file')} checked: {len(report.repaired):,} repaired, "
        f"{len(report.degraded):,} degraded, {count_unreadable(report)}."
    )
    say_weak(report, path)
    say(
        f"Read {size(report.bytes_read)} and wrote {size(report.bytes_written)} "
        f"in {counted(report.requests, 'request')}."
    )
    if report.rs_bytes_read:
        say(
            f"Rebuilding read {size(report.rebuild_bytes_read)} in "
            f"{counted(report.rebuild_requests, 'request')}; plain RS would have read "
            f"{size(report.rs_bytes_read)} in {report.rs_requests:,} "
            f"({report.rebuild_bytes_read / report.rs_bytes_read:.3f} of its bytes)."
        )
    if step := _next_step(report, path, deep):
        say(f"Next: {step}")


def _next_step(report: HealthReport, path: str, deep: bool) -> str | None:
    """Deleting comes up only when nothing is in doubt."""
    if report.offline:
        return f"ecstore status {path.partition('/')[0]}"
    kinds = {fault.kind for fault in report.damage}
    blocked = [*report.obstacles.values(), *(each.obstacles for each in report.damaged_indexes)]
    if step := remedy_for(kinds.union(*blocked)):
        return step
    if report.damaged_indexes:
        return (
            "put back a whole copy of the index's keys on any node, or do without its damaged "
            f"rows: ecstore repair {path.partition('/')[0]} "
            f"--give-up {report.damaged_indexes[0].index}"
        )
    if report.degraded and kinds and kinds <= {"pack-list-corrupt", "wrong-digest"}:
        return "copy the degraded files to new names: they can be read, but their pack is faulty"
    if report.degraded or (report.unrepaired and not report.lost):
        return f"ecstore repair {shlex.quote(SCHEME + path)}{' --deep' if deep else ''}"
    if report.lost:
        return "store the LOST files again from another copy, or delete them with ecstore rm"
    return None
