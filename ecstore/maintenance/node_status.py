"""Finds each node's state: whether it answers, takes writes and has a disk of its own."""

import asyncio
import os
from collections.abc import Collection, Iterable
from contextlib import suppress

from ecstore.format.records import UnsupportedFormatError
from ecstore.maintenance.reports import NodeStatus, WriteState
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.probes import probe_on
from ecstore.store.pool import Pool


async def node_states(pool: Pool) -> list[NodeStatus]:
    members, loop = pool.members, asyncio.get_running_loop()

    async def look(node: NodeClient) -> tuple[float, tuple[int, int] | None]:
        await members.confirm(node, fresh=True)  # the first request also pays for connecting
        started = loop.time()
        await members.confirm(node, fresh=True)
        return loop.time() - started, await node.call(lambda driver: driver.space())

    await members.writable_nodes(members.quorum.can_read)  # a newer descriptor may name others
    answers = await members.ask_all(look)
    rows = []
    for slot in members.descriptor.slots:
        node = members.nodes.get(slot.id)
        row = NodeStatus(
            slot=slot.id,
            name=node.name if node else slot.url,
            url=node.driver.url if node else slot.url,
            domain=slot.domain,
            state="offline",
            weight=slot.weight,
            voter=slot.id in members.voter_ids,
            change="joining" if slot.joining else "leaving" if slot.leaving else None,
        )
        if node in answers.values:
            row.state = "online" if members.is_ready(node) else "filling"
            row.latency_seconds, space = answers.values[node]
            row.free_bytes, row.total_bytes = space or (None, None)
        else:
            row.problem = (
                str(answers.failures.get(node, "no answer"))
                if node
                else members.describe(answers)[slot.url]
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

    answers = await pool.members.ask_all(attempt, nodes=rows)
    for node, row in rows.items():
        failure = str(answers.failures.get(node, "no answer"))
        row.write_state, row.problem = answers.values.get(node, ("failing", failure))


def node_warnings(nodes: Collection[NodeClient]) -> list[str]:
    """One line for each caveat, however many nodes share it."""
    names: dict[str, list[str]] = {}
    for node in nodes:
        for caveat in node.driver.caveats():
            names.setdefault(caveat, []).append(node.name)
    return [f"{', '.join(rows)}: {caveat}" for caveat, rows in names.items()]


def shared_disks(nodes: Iterable[NodeStatus]) -> list[list[str]]:
    """The names of nodes on one disk, unless their domain already says that they fail together."""
    disks: dict[object, list[NodeStatus]] = {}
    for node in nodes:
        with suppress(OSError):  # not a directory
            disks.setdefault(_disk_of(node.name), []).append(node)
    shared = [group for group in disks.values() if len({node.domain for node in group}) > 1]
    return [[node.name for node in group] for group in shared]


def _disk_of(path: str) -> object:
    """On Linux, the partitions of a disk count as that disk."""
    device = os.stat(path).st_dev
    if not hasattr(os, "major"):
        return device
    block = os.path.realpath(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")
    return os.path.dirname(block) if os.path.exists(f"{block}/partition") else block
