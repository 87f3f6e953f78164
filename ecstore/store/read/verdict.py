"""Decides whether a version that fails to read is lost, only unavailable, or superseded.

It is lost only if nodes that then prove their identity lack too much of it, and a lookup after that
still finds it wanted. So a `DataLossError` passes through `judge` before anyone is told of it.
"""

import asyncio
from collections.abc import Collection, Mapping
from typing import Literal

import numpy as np

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed, ListedInArchive, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import ShardFault, fault_of, obstacles_in
from ecstore.store.cluster.proof import may_return, verified
from ecstore.store.cluster.quorum import poll
from ecstore.store.data.layout import Segment
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import PathVersions, group_names
from ecstore.store.pool import Pool
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants

Standing = Literal["current", "kept", "superseded", "unseen"]
"""An unseen version outranks all that the voters show: its few holders did not answer."""

Faults = dict[int, ShardFault]
"""By shard."""


def standing_of(entry: Entry, name: PathVersions, kept: Collection[Entry] = ()) -> Standing:
    newest = max(name.holders, default=None)
    if newest is None or newest > entry:
        return "kept" if entry in kept else "superseded"
    return "current" if newest == entry else "unseen"


async def look_again(pool: Pool, folder: str, entry: Entry, subject: str) -> Standing:
    """What has become of a version. Raises `UnavailableError` if too few nodes can vote."""
    pages = await poll(
        pool.members, lambda node: node.listing(folder, details=True), subject, everyone=True
    )
    listings = {node: page.keys for node, page in pages.items()}
    name = group_names(listings).get(folder) or PathVersions(folder)

    def copies(each: Entry) -> list[Listed]:
        key = folder + str(each)
        return [listed for listing in listings.values() for listed in listing if listed.key == key]

    return standing_of(entry, name, retention.kept(pool, name, copies))


async def judge(
    pool: Pool, folder: str, entry: Entry, error: StorageError, subject: str
) -> StorageError | None:
    """The error to report for a version that failed to read, or None if it was superseded."""
    try:
        standing = await look_again(pool, folder, entry, subject)
    except UnavailableError as no_vote:
        # Its shards may only have been reclaimed.
        return no_vote if isinstance(error, DataLossError) else error
    if standing == "superseded":
        return None
    if standing == "unseen":
        return UnavailableError(error.problem, error.path, error.answers, error.obstacles)
    return error


async def listed_faults(
    pool: Pool,
    segment: Segment,
    listed: Mapping[int, Mapping[str, Listed]],
    online: Collection[int],
) -> Faults:
    """What listings, by slot, show to be wrong with a segment's shards."""
    faults: Faults = {}
    archived: dict[int, NodeClient] = {}
    size = segment.stored_size
    for shard in range(segment.code.n):
        slot = segment.slot(shard)
        key = listed.get(slot, {}).get(segment.key(shard))
        if slot not in online or slot not in pool.members.nodes:
            faults[shard] = "offline"
        elif key is None or key.size != size:
            faults[shard] = "missing" if key is None else "wrong-size"
        elif isinstance(key, ListedInArchive):  # a restored key is listed in the same way
            archived[shard] = pool.members.nodes[slot]
    return faults | await probe_shards(pool, segment, archived) if archived else faults


async def probe_shards(pool: Pool, segment: Segment, nodes: Mapping[int, NodeClient]) -> Faults:
    """Ask each node for one byte of its shard."""
    failures: dict[NodeClient, NodeError] = {}

    async def probe(shard: int, node: NodeClient) -> None:
        try:
            await node.read(segment.key(shard), 0, 1)
        except NodeError as error:
            failures[node] = error

    await asyncio.gather(*(probe(shard, node) for shard, node in nodes.items()))
    failures = await verified(pool.members, failures)
    return {shard: fault_of(failures[node]) for shard, node in nodes.items() if node in failures}


async def check_segment(
    pool: Pool, segment: Segment, path: str, faults: Faults
) -> StorageError | None:
    """Why a segment with these listed faults cannot be read, if so. Listings alone prove no loss.

    They may be old, and a shard of the wrong size may still have the blocks that are needed.
    """
    code, members = segment.code, pool.members
    whole = [shard for shard in range(code.n) if shard not in faults]
    if len(faults) <= code.tolerance or await pool.runtime.compute(code.decodes, whole):
        return None
    away = [s for s, fault in faults.items() if may_return(members, segment.slot(s), fault)]
    if "wrong-size" in faults.values() or not await pool.runtime.compute(
        code.decodes, whole + away
    ):
        return await read_segment(pool, segment, path)
    answers = {members.name_of(segment.slot(s)): faults.get(s, "ok") for s in range(code.n)}
    problem = f"too few shards of segment {segment.index} can be read for {code.spec}"
    return UnavailableError(problem, path, answers, obstacles_in(faults.values()))


async def read_segment(pool: Pool, segment: Segment, path: str) -> StorageError | None:
    """Why a segment cannot be read, if so."""
    fetch = SegmentFetch(pool, segment, path, thrifty=True)
    try:
        async with pool.memory.shards.hold(2 * segment.code.n * segment.stored_size):
            await fetch.run(payload_wants(segment, 0, np.empty(segment.size, np.uint8).data))
    except StorageError as error:
        return error
    return None
