"""The checks that a place must pass before it becomes a node."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from itertools import combinations
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.nodes.base import Node, NodeError
from ecstore.nodes.client.node_client import Link
from ecstore.store.cluster.members import read_identity
from ecstore.store.runtime import Runtime

T = TypeVar("T")

_PROBE_BYTES = 4096
SYSTEM_FOLDERS = ("lost+found/", "System Volume Information/", "$RECYCLE.BIN/")


async def on_each(
    links: Sequence[Link], work: Callable[[Link], Awaitable[T]], problem: str, pool: str
) -> list[T]:
    """Run `work` to its end on every link, and raise if it failed on any."""
    outcomes = await asyncio.gather(*map(work, links), return_exceptions=True)
    failures, results = {}, []
    for link, outcome in zip(links, outcomes, strict=True):
        if isinstance(outcome, NodeError):
            failures[link.name] = str(outcome)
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


async def refuse_occupied(link: Link, harmless: Collection[str] = ()) -> None:
    """Refuse a place that holds anything outside the `harmless` top folders."""
    if (await read_identity(link)).pools:
        raise ValueError(
            f"{link.name} already belongs to a pool. Use that pool with 'ecstore attach', "
            "or choose an empty directory or prefix"
        )
    top = await link.listing("", recursive=False)
    found = [listed.key for listed in top.keys]
    for folder in top.folders:
        if not found and folder not in (*SYSTEM_FOLDERS, keys.PROBES, *harmless):
            ours = folder in (keys.POOL, keys.CODES, keys.DATA, "names/")
            # An emptied folder can linger on an S3 server.
            if not ours or (await link.listing(folder)).keys:
                found.append(folder)
    if found:
        raise ValueError(
            f"{link.name} is not empty: it holds {found[0]!r}. Name a new folder or prefix in it"
        )


async def probe(links: Sequence[Link], runtime: Runtime, pool: str) -> None:
    """Write, read, list and delete a key on each node. That also finds one node under two names."""
    tokens = {link: keys.PROBES + runtime.random(16).hex() for link in links}
    value = runtime.random(_PROBE_BYTES)

    async def check(link: Link) -> None:
        if await link.read(tokens[link], 1000, 100) != value[1000:1100]:
            raise NodeError("a range read gave other bytes than were written")
        listed = {entry.key for entry in (await link.listing(keys.PROBES)).keys}
        if tokens[link] not in listed:
            raise NodeError("a key that was just written is not listed")
        for other, token in tokens.items():
            if other is not link and token in listed:
                raise ValueError(f"{link.name} and {other.name} are the same node, listed twice")
        await link.delete([tokens[link]])
        if any(entry.key == tokens[link] for entry in (await link.listing(keys.PROBES)).keys):
            raise NodeError("a key that was just deleted is still listed")

    try:
        await on_each(
            links, lambda k: k.write(tokens[k], [value]), "a node cannot be written", pool
        )
        for link in links:  # in turn, so that no twin has deleted its key yet
            await on_each([link], check, "a node does not work as it must", pool)
    except BaseException:
        await asyncio.gather(*(forget(link, [tokens[link]]) for link in links))
        raise


async def forget(link: Link, written: Sequence[str]) -> None:
    """Undo writes as far as the node allows."""
    if not link.silent():
        with suppress(NodeError):
            await link.delete(written)
