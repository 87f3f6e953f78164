"""Commands that change a pool's nodes and settings. Each that is cut short can be run again."""

import shlex
from typing import Annotated

import typer

import ecstore
from ecstore.cli.arguments import (
    SCHEME,
    AllowStale,
    DryRun,
    Json,
    PoolName,
    Scheduler,
    connect,
    pool_name,
)
from ecstore.cli.commands.pools import Nodes, say_retention
from ecstore.cli.output import counted, say, say_json, say_table, size, tell, warn
from ecstore.cli.progress import traffic_shown
from ecstore.maintenance.reports import ChangeReport


def add(pool: PoolName, nodes: Nodes, dry_run: DryRun = False, as_json: Json = False) -> None:
    """Add empty nodes, which new files then use.

    A node with ?weight=2 takes twice the usual share. For a node that the pool has, this sets the
    weight, and calls off its removal.

    Example: ecstore node add vault /mnt/d '/mnt/e?weight=2'
    """
    name, fs = pool_name(pool), connect()
    with traffic_shown(fs, "add"):
        report = fs.add_node(name, *nodes, dry_run=dry_run)
    _show(report, as_json, f"to spread the files that it has: ecstore rebalance {name}")


def remove(
    pool: PoolName,
    node: Annotated[str, typer.Argument(metavar="NODE", help="The node, as status shows it.")],
    dry_run: DryRun = False,
    allow_stale: AllowStale = False,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> int:
    """Move a node's shards to the others, and retire it.

    If it is dead, they are rebuilt. Keep the node until this exits with 0.

    Example: ecstore node remove vault /mnt/a
    """
    name, fs = pool_name(pool), connect(allow_stale=allow_stale)
    with traffic_shown(fs, "remove") as moved:
        report = fs.remove_node(name, node, dry_run=dry_run, scheduler=scheduler, callback=moved)
    for path, why in report.lost.items():
        tell(f"error: {SCHEME}{path} could not be moved: {why}")
    _show(report, as_json, "" if report.lost else "erase that node, which the pool no longer uses")
    return report.exit_status


def move(
    pool: PoolName,
    old: Annotated[str, typer.Argument(metavar="OLD", help="Where the node was.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Where the same node is now.")],
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Give a node's new address. No data is moved.

    If several nodes have moved, run it for each.

    Example: ecstore node move vault /mnt/a /media/a
    """
    _show(connect().move_node(pool_name(pool), old, new, dry_run=dry_run), as_json)


def rebalance(
    pool: PoolName, dry_run: DryRun = False, scheduler: Scheduler = None, as_json: Json = False
) -> int:
    """Move shards from the nodes that are over their share to those under it.

    Every node must answer.

    Example: ecstore rebalance vault --dry-run
    """
    name, fs = pool_name(pool), connect()
    with traffic_shown(fs, "rebalance") as moved:
        report = fs.rebalance(name, dry_run=dry_run, scheduler=scheduler, callback=moved)
    for warning in report.warnings:
        warn(warning)
    for path, problem in (report.errors | report.lost).items():
        tell(f"error: {SCHEME}{path} was not moved: {problem}")
    if as_json:
        say_json(report.model_dump())
        return report.exit_status
    rows = [
        (x.name, f"{x.weight:g}", *map(size, (x.bytes_before, x.bytes_after, x.target_bytes)))
        for x in report.nodes
    ]
    say_table([("NODE", "WEIGHT", "BEFORE", "AFTER", "TARGET"), *rows])
    say(
        f"{'Would move' if dry_run else 'Moved'} {size(report.bytes_moved)} of "
        f"{counted(report.versions, 'version')} and {counted(report.packs, 'pack')}; "
        f"exact shares take at least {size(report.least_bytes)}."
    )
    return report.exit_status


def config(
    pool: PoolName,
    code: Annotated[
        str | None, typer.Option(metavar="SPEC", help="The code of files stored from now on.")
    ] = None,
    keep_versions: Annotated[
        str | None,
        typer.Option(metavar="TIME|off", help="Keep replaced and deleted files this long."),
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show or set a pool's code, and how long it keeps versions.

    Example: ecstore config vault --code rs:k=6,m=2 --keep-versions 30d
    """
    name, fs = pool_name(pool), connect()
    with traffic_shown(fs, "config"):
        report = fs.config(name, code=code, keep_versions=keep_versions, dry_run=dry_run)
    if code is not None or keep_versions is not None or as_json:
        recode = f"ecstore recode {SCHEME}{name} --code {shlex.quote(report.code)}"
        _show(report, as_json, f"to give the older files that code too: {recode}" if code else "")
        return
    say(f"New files are stored with {report.code}.")
    say_retention(report.keep_versions_seconds)


def forget(pool: PoolName, dry_run: DryRun = False, as_json: Json = False) -> None:
    """Drop a pool's local definition, and leave its nodes as they are.

    Example: ecstore forget vault
    """
    name = pool_name(pool)
    nodes = ecstore.forget_pool(name, dry_run=dry_run)
    if as_json:
        say_json({"pool": name, "dry_run": dry_run, "nodes": nodes})
        return
    say(f"{'Would forget' if dry_run else 'Forgot'} {SCHEME}{name}. Its files stay on its nodes.")
    say(f"To use it again: ecstore attach {name} {shlex.join(nodes) or 'NODE...'}")


def _show(report: ChangeReport, as_json: bool, next_step: str = "") -> None:
    for warning in report.warnings:
        warn(warning)
    if as_json:
        say_json(report.model_dump())
        return
    for change in report.changes:
        say(f"{'Would' if report.dry_run else 'Done:'} {change}")
    if report.bytes_moved:
        say(f"{'Would move' if report.dry_run else 'Moved'} {size(report.bytes_moved)} of shards.")
    if not report.changes:
        say("There is nothing to change.")
    elif not report.dry_run:
        say(
            f"{report.pool} has {counted(len(report.nodes), 'node')}, "
            f"with the names on {len(report.voters):,} of them."
        )
        if next_step:
            say(f"Next: {next_step}")
