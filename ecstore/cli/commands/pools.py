"""Commands that make a pool, find it again, upgrade it, and show its nodes."""

from typing import Annotated

import typer

import ecstore
from ecstore.cli.arguments import SCHEME, Json, PoolName, connect, pool_name
from ecstore.cli.output import counted, say, say_json, say_table, size, warn
from ecstore.maintenance.reports import NodeStatus, PoolStatus
from ecstore.util.units import spell_duration

Nodes = Annotated[
    list[str],
    typer.Argument(
        metavar="NODE",
        help="/mnt/disk[?domain=NAME&weight=2] or s3://bucket/prefix[?endpoint=URL&profile=NAME]",
    ),
]


def init(
    pool: PoolName,
    nodes: Nodes,
    code: Annotated[
        str | None,
        typer.Option(metavar="SPEC", help="The pool's code. Default: RS, to suit the nodes."),
    ] = None,
    keep_versions: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Keep replaced and deleted files this long, as in 30d or 6mo."
        ),
    ] = None,
    format: Annotated[
        int, typer.Option(metavar="1|2", help="Format 1 can also be used by ecstore 0.1.0.")
    ] = 2,
    as_json: Json = False,
) -> None:
    """Make a pool, creating missing folders and buckets.

    Example: ecstore init vault /mnt/a /mnt/b s3://bucket/vault --code rs:k=2,m=1
    """
    report = ecstore.create_pool(
        pool_name(pool), nodes, code, keep_versions=keep_versions, format=format
    )
    step = f"ecstore cp FILE {SCHEME}{report.pool}/"
    _report(report, as_json, f"Created {SCHEME}{report.pool}.", [step])


def attach(pool: PoolName, nodes: Nodes, as_json: Json = False) -> None:
    """Rebuild a pool's local definition from any of its nodes.

    Example: ecstore attach vault /mnt/b /mnt/a
    """
    report = ecstore.attach_pool(pool_name(pool), nodes)
    _report(report, as_json, f"Attached {SCHEME}{report.pool}.", report.advice)


def status(pool: PoolName, as_json: Json = False) -> int:
    """Show each node's state, latency and space, and what to run next.

    Exits with 3 if a node is down, full or read-only, and with 4 if too many are down.

    Example: ecstore status vault
    """
    name = pool_name(pool)
    report = connect().status(name)
    online = sum(node.state == "online" for node in report.nodes)
    reading = "readable" if report.readable else "NOT readable"
    writing = "writable" if report.writable else "NOT writable"
    heading = f"{report.pool}: {online} of {len(report.nodes)} nodes online; {reading}, {writing}."
    _report(report, as_json, heading, report.advice)
    return report.exit_status


def upgrade(pool: PoolName, as_json: Json = False) -> None:
    """Take a pool to format 2, after which ecstore 0.1.0 cannot use it.

    It rewrites no data, and there is no way back. If it is cut short, run it again.

    Example: ecstore upgrade vault
    """
    report = connect().upgrade(pool_name(pool))
    _report(report, as_json, f"{SCHEME}{report.pool} is up to date.", report.advice)


def say_retention(seconds: int) -> None:
    span = f"{seconds / 86400:g}d" if seconds % 86400 == 0 else spell_duration(seconds)
    say(f"Replaced and deleted files are {f'kept for {span}' if seconds else 'not kept'}.")


def _report(report: PoolStatus, as_json: bool, heading: str, next_steps: list[str]) -> None:
    for warning in report.warnings:
        warn(warning)
    if as_json:
        say_json(report.model_dump())
        return
    say(heading)
    if report.code and report.overhead:
        say(f"Code {report.code} stores {report.overhead:.3g} bytes for each byte.")
    if report.survives_nodes is not None:
        domains = counted(len({node.domain for node in report.nodes}), "domain")
        say(
            f"When whole, it survives losing {report.survives_nodes} of "
            f"{counted(len(report.nodes), 'node')}, or {report.survives_domains} of {domains}."
        )
    if report.upgrading:
        say(f"Its upgrade to format {report.format} is not finished.")
    elif report.format:
        say(f"It has format {report.format}.")
    if report.keep_versions_seconds:
        say_retention(report.keep_versions_seconds)
    for change in report.unfinished if not report.upgrading else ():
        say(f"Not finished: {change}.")
    say()
    table = [("NODE", "STATE", "LATENCY", "FREE", "DOMAIN"), *map(_row, report.nodes)]
    if not all(node.voter for node in report.nodes):
        votes = ["VOTES", *("yes" if node.voter else "no" for node in report.nodes)]
        table = [(*row, cell) for row, cell in zip(table, votes, strict=True)]
    if any(node.target_share is not None for node in report.nodes):
        shares = [("WEIGHT", "SHARE", "TARGET"), *map(_shares, report.nodes)]
        table = [(*row, *cells) for row, cells in zip(table, shares, strict=True)]
    say_table(table)
    say()
    for node in report.nodes:
        if node.problem:
            say(f"{node.name}: {node.problem}")
    for step in next_steps:
        say(f"Next: {step}")


def _shares(node: NodeStatus) -> tuple[str, ...]:
    shown = ("-" if share is None else f"{share:.1%}" for share in (node.share, node.target_share))
    return f"{node.weight:g}", *shown


def _row(node: NodeStatus) -> tuple[str, ...]:
    latency = "-" if node.latency_seconds is None else f"{node.latency_seconds * 1000:.1f} ms"
    space = f"{size(node.free_bytes or 0)} of {size(node.total_bytes)}" if node.total_bytes else "-"
    domain = "its own" if node.domain in (node.name, node.url) else node.domain
    state = node.state if node.write_state in ("ok", None) else f"{node.state}, {node.write_state}"
    state += f", {node.change}" if node.change else ""
    return node.name, state, latency, space, domain
