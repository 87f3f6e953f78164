"""What a pool can do, and what to do next. It reads no file's shards; that is scrub's job."""

import shlex
from collections.abc import Collection

from ecstore.coding.code import Code
from ecstore.errors import StorageError, UnavailableError
from ecstore.maintenance.node_status import node_states, node_warnings
from ecstore.maintenance.reports import NodeStatus, PoolStatus
from ecstore.store.cluster.placement import place, survival
from ecstore.store.pool import Pool
from ecstore.store.write.draft_shards import write_margin


async def status(pool: Pool) -> PoolStatus:
    try:
        await pool.members.connect()
    except UnavailableError as error:
        return _all_offline(pool, error)
    nodes = await node_states(pool)
    descriptor, quorum = pool.members.descriptor, pool.members.quorum
    voters = [node.slot for node in nodes if node.state == "online"]
    takers = [node.slot for node in nodes if node.write_state in ("ok", "no-delete")]
    report = PoolStatus(
        pool=pool.name,
        code=descriptor.spec,
        keep_versions_seconds=descriptor.keep_seconds,
        format=descriptor.format,
        upgrading=bool(descriptor.upgrading),
        readable=quorum.can_read(voters),
        writable=quorum.can_read(voters) and quorum.can_write(takers),
        nodes=nodes,
        warnings=node_warnings(pool.members.nodes.values()),
    )
    caveats = []
    try:
        code = await pool.codes.choose(None)
    except StorageError as error:
        report.readable = report.writable = False
        report.advice.append(str(error.strerror))
    else:
        await pool.runtime.compute(_assess, pool, code, report, voters, takers)
        caveats = await pool.runtime.compute(_caveats, code)
    report.advice += _advice(pool, report, voters) + caveats
    return report


def _assess(
    pool: Pool, code: Code, report: PoolStatus, voters: Collection[int], takers: Collection[int]
) -> None:
    slots = pool.members.descriptor.slots
    report.survives_nodes, report.survives_domains = survival(code, slots)
    report.overhead = code.n * code.alpha / len(code.message)

    def shards_on(placed_among: Collection[int], present: Collection[int]) -> list[int]:
        placed = place(code, slots, placed_among, b"").slots[: code.n]
        return [shard for shard, slot in enumerate(placed) if slot in present]

    if len(slots) > code.n:  # some file will have shards on every one of the missing nodes
        report.readable &= len(slots) - len(voters) <= code.tolerance
    else:
        report.readable &= code.decodes(shards_on(voters, voters))
    report.writable &= code.survives(shards_on(takers, takers), write_margin(code, pool.settings))


def _caveats(code: Code) -> list[str]:
    """A pool stores its code's tolerance, but not how that was found."""
    tally = code.losses.confirm(code.tolerance)
    if tally.tested == tally.patterns:
        return []
    return [
        f"that its code survives any {code.tolerance} losses rests on a sample of them, which is "
        f"not proof; for the figures: ecstore explain {shlex.quote(code.spec)}"
    ]


def _advice(pool: Pool, report: PoolStatus, voters: list[int]) -> list[str]:
    advice = []
    for node in report.nodes:
        url = shlex.quote(node.url)
        if node.state == "filling":
            advice.append(
                f"finish filling {node.name}: ecstore node replace {pool.name} {url} {url}"
            )
        elif node.state == "offline":
            advice.append(
                f"bring {node.name} back and run: ecstore repair ecstore://{pool.name}; "
                f"if it is gone for good: ecstore node replace {pool.name} {url} NEW"
            )
        elif node.write_state == "full":
            advice.append(
                f"{node.name} is full; delete files with ecstore rm and run: ecstore gc "
                f"{pool.name}; or move to a larger one: ecstore node replace {pool.name} {url} NEW"
            )
        elif node.write_state == "no-delete":
            advice.append(f"{node.name} refuses deletes, so it frees no space; allow them")
        elif node.write_state != "ok":
            advice.append(
                f"{node.name} takes no writes; check its disk, permissions or credentials, "
                f"then run: ecstore repair ecstore://{pool.name}"
            )
        elif node.total_bytes and (node.free_bytes or 0) < node.total_bytes / 20:
            advice.append(f"{node.name} is nearly full; to free space: ecstore gc {pool.name}")
    if report.upgrading:
        advice.append(f"finish the upgrade to format {report.format}: ecstore upgrade {pool.name}")
    if not pool.members.quorum.can_read(voters):
        advice.insert(0, f"if nodes have moved, name each one: ecstore attach {pool.name} NODE...")
        advice.append(
            "too few nodes are left to vote; as a last resort, copy the files out or replace nodes "
            "with --allow-stale, or in Python with the option allow_stale=True"
        )
    return advice or [f"to check the files themselves: ecstore scrub ecstore://{pool.name}"]


def _all_offline(pool: Pool, error: UnavailableError) -> PoolStatus:
    nodes = [
        NodeStatus(
            slot=slot,
            name=node.name,
            url=node.driver.url,
            domain=node.driver.domain,
            state="offline",
            problem=error.answers.get(node.name),
        )
        for slot, node in enumerate(map(pool.members.clients.at, pool.definition.nodes))
    ]
    advice = [f"no node is online; if they have moved: ecstore attach {pool.name} NODE..."]
    return PoolStatus(pool=pool.name, readable=False, writable=False, nodes=nodes, advice=advice)
