"""Each node's state, and what to do next. It reads no file's shards; that is scrub's job."""

import asyncio
import shlex
from collections.abc import Collection

from ecstore.coding.code import Code
from ecstore.errors import StorageError, UnavailableError
from ecstore.format.records import UnsupportedFormatError
from ecstore.maintenance.reports import NodeStatus, PoolStatus, WriteState
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import place, survival
from ecstore.store.cluster.probes import probe_on
from ecstore.store.cluster.quorum import ANY_ONE
from ecstore.store.pool import Pool
from ecstore.store.write.publish import write_margin


async def status(pool: Pool) -> PoolStatus:
    try:
        await pool.members.connect()
    except UnavailableError as error:
        return _all_offline(pool, error)
    nodes = await _nodes(pool)
    descriptor, quorum = pool.members.descriptor, pool.members.quorum
    voters = [node.slot for node in nodes if node.state == "online"]
    takers = [node.slot for node in nodes if node.write_state in ("ok", "no-delete")]
    report = PoolStatus(
        pool=pool.name,
        code=descriptor.spec,
        keep_versions_seconds=descriptor.keep_seconds,
        readable=quorum.can_read(voters),
        writable=quorum.can_read(voters) and quorum.can_write(takers),
        nodes=nodes,
        warnings=_node_warnings(pool.members.nodes.values()),
    )
    caveats = []
    try:
        code = await pool.codes.choose(None)
    except StorageError as error:
        report.readable = report.writable = False
        report.advice.append(str(error.strerror))
    else:
        await pool.runtime.compute(_judge, pool, code, report, voters, takers)
        caveats = await pool.runtime.compute(_caveats, code)
    report.advice += _advice(pool, report, voters) + caveats
    return report


async def _nodes(pool: Pool) -> list[NodeStatus]:
    members, loop = pool.members, asyncio.get_running_loop()

    async def look(node: NodeClient) -> tuple[float, tuple[int, int] | None]:
        await members.confirm(node, fresh=True)  # the first request also pays for connecting
        started = loop.time()
        await members.confirm(node, fresh=True)
        return loop.time() - started, await node.call(lambda driver: driver.space())

    await members.writable_nodes(members.quorum.can_read)  # a newer descriptor may name others
    answers = await members.ask_all(look, enough=ANY_ONE)
    rows = []
    for slot in members.descriptor.slots:
        node = members.nodes.get(slot.id)
        row = NodeStatus(
            slot=slot.id,
            name=node.name if node else slot.url,
            url=node.driver.url if node else slot.url,
            domain=slot.domain,
            state="offline",
        )
        if node in answers.values:
            row.state = "online" if members.votes(node) else "filling"
            row.latency_seconds, space = answers.values[node]
            row.free_bytes, row.total_bytes = space or (None, None)
        else:
            row.problem = (
                str(answers.failures.get(node, "no answer"))
                if node
                else "not in the local definition"
            )
        rows.append(row)
    await _try_writes(pool, {members.nodes[n.slot]: n for n in rows if n.state != "offline"})
    return rows


async def _try_writes(pool: Pool, rows: dict[NodeClient, NodeStatus]) -> None:
    """Only a write shows a read-only disk, a quota or a key that may only read."""

    async def attempt(node: NodeClient) -> tuple[WriteState, str | None]:
        written = False
        try:
            pool.members.descriptor.features.require("write")
            async with probe_on(pool.runtime, node):
                written = True
        except UnsupportedFormatError as error:
            return "read-only", error.strerror
        except NodeFullError as error:
            return "full", str(error)
        except NodeError as error:
            if type(error) is not NodeError:  # which alone is a refusal
                raise
            return "no-delete" if written else "read-only", str(error)
        return "ok", None

    answers = await pool.members.ask_all(attempt, enough=ANY_ONE, nodes=rows)
    for node, row in rows.items():
        failure = str(answers.failures.get(node, "no answer"))
        row.write_state, row.problem = answers.values.get(node, ("failing", failure))


def _node_warnings(nodes: Collection[NodeClient]) -> list[str]:
    """One line for each caveat, however many nodes share it."""
    names: dict[str, list[str]] = {}
    for node in nodes:
        for caveat in node.driver.caveats():
            names.setdefault(caveat, []).append(node.name)
    return [f"{', '.join(rows)}: {caveat}" for caveat, rows in names.items()]


def _judge(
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
        for slot, node in enumerate(map(pool.members.node_at, pool.definition.nodes))
    ]
    advice = [f"no node is online; if they have moved: ecstore attach {pool.name} NODE..."]
    return PoolStatus(pool=pool.name, readable=False, writable=False, nodes=nodes, advice=advice)
