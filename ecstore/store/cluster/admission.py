"""The checks that a place must pass before it becomes a node."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from itertools import combinations
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.nodes.base import Node, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.records import read_identity
from ecstore.store.runtime import Runtime

T = TypeVar("T")

_PROBE_BYTES = 4096
SYSTEM_FOLDERS = ("lost+found/", "System Volume Information/", "$RECYCLE.BIN/")


async def on_each(
    nodes: Sequence[NodeClient], work: Callable[[NodeClient], Awaitable[T]], problem: str, pool: str
) -> list[T]:
    """Run `work` to its end on every node, and raise if it failed on any."""
    outcomes = await asyncio.gather(*map(work, nodes), return_exceptions=True)
    failures, results = {}, []
    for node, outcome in zip(nodes, outcomes, strict=True):
        if isinstance(outcome, NodeError):
            failures[node.name] = str(outcome)
        elif isinstance(outcome, BaseException):
            raise outcome
        else:
            results.append(outcome)
    if failures:
        raise UnavailableError(problem, pool, failures)
    return results


def refuse_overlap(nodes: Sequence[Node]) -> None:
    for (first, here), (second, there) in combinations([(n, n.location()) for n in nodes], 2):
        if here == there:
            raise ValueError(f"{first.name} and {second.name} are the same node, listed twice")
        shared = min(len(here), len(there))
        if here[:shared] == there[:shared]:
            inner, outer = (first, second) if len(here) > shared else (second, first)
            raise ValueError(f"{inner.name} is nested inside {outer.name}; nodes must be apart")


async def refuse_occupied(node: NodeClient, harmless: Collection[str] = ()) -> None:
    """Refuse a place that holds anything outside the `harmless` top folders."""
    if (await read_identity(node)).pools:
        raise ValueError(
            f"{node.name} already belongs to a pool. Use that pool with 'ecstore attach', "
            "or choose an empty directory or prefix"
        )
    top = await node.listing("", recursive=False)
    found = [listed.key for listed in top.keys]
    for folder in top.folders:
        if found or folder in (*SYSTEM_FOLDERS, keys.PROBES, *harmless):
            continue
        # An emptied folder can linger on an S3 server.
        if folder not in keys.FOLDERS or (await node.listing(folder)).keys:
            found.append(folder)
    if found:
        raise ValueError(
            f"{node.name} is not empty: it holds {found[0]!r}. Name a new folder or prefix in it"
        )


async def probe(nodes: Sequence[NodeClient], runtime: Runtime, pool: str) -> None:
    """Write, read, list and delete a key on each node. That also finds one node under two names."""
    tokens = {node: keys.PROBES + runtime.random(16).hex() for node in nodes}
    value = runtime.random(_PROBE_BYTES)

    async def check(node: NodeClient) -> None:
        if await node.read(tokens[node], 1000, 100) != value[1000:1100]:
            raise NodeError("a range read gave other bytes than were written")
        listed = {entry.key for entry in (await node.listing(keys.PROBES)).keys}
        if tokens[node] not in listed:
            raise NodeError("a key that was just written is not listed")
        for other, token in tokens.items():
            if other is not node and token in listed:
                raise ValueError(f"{node.name} and {other.name} are the same node, listed twice")
        await node.delete([tokens[node]])
        if any(entry.key == tokens[node] for entry in (await node.listing(keys.PROBES)).keys):
            raise NodeError("a key that was just deleted is still listed")

    try:
        await on_each(
            nodes, lambda k: k.write(tokens[k], [value]), "a node cannot be written", pool
        )
        for node in nodes:  # in turn, so that no twin has deleted its key yet
            await on_each([node], check, "a node does not work as it must", pool)
    except BaseException:
        await asyncio.gather(*(undo_writes(node, [tokens[node]]) for node in nodes))
        raise


async def undo_writes(node: NodeClient, written: Sequence[str]) -> None:
    """Undo writes as far as the node allows."""
    if not node.silent():
        with suppress(NodeError):
            await node.delete(written)
