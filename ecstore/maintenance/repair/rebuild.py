"""Rebuilds shards of one segment from the others, by the cheapest plan."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ecstore.errors import DataLossError
from ecstore.format import framing
from ecstore.nodes.base import Bytes, NodeError
from ecstore.nodes.client.node_client import NodeClient, Traffic, metered
from ecstore.store.cluster.quorum import all_of
from ecstore.store.cluster.requests import race
from ecstore.store.data.layout import Segment, admit_shard, shard_by_node
from ecstore.store.pool import Pool
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import Want
from ecstore.store.read.receive import ShardReads
from ecstore.store.write.deadline import WriteDeadline


@dataclass
class Rebuilt:
    shards: list[int] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    """Why a node did not take its shard."""
    read: Traffic = field(default_factory=Traffic)


async def rebuild(
    pool: Pool,
    segment: Segment,
    path: str,
    shards: Collection[int],
    unreadable: Collection[int],
    deadline: WriteDeadline,
) -> Rebuilt:
    """Write `shards` again, as they first were. Their good blocks are used, unless `unreadable`."""
    members = pool.members
    members.descriptor.features.require("write")
    shard_on = shard_by_node(pool, segment, sorted(shards))

    async def admit(node: NodeClient) -> None:
        await admit_shard(pool, node, segment, shard_on[node])

    admitted = await members.ask_all(admit, lambda nodes: True, shard_on)  # no silent node is asked
    rebuilt = Rebuilt(problems=admitted.problems())
    if not admitted.values:
        return rebuilt
    wanted = [shard_on[node] for node in admitted.values]
    async with pool.memory.shards.hold((segment.code.n + len(wanted)) * segment.stored_size):
        with metered() as rebuilt.read:
            values = await compute_shards(pool, segment, path, wanted, unreadable)
        deadline.check()

        async def put(node: NodeClient) -> None:
            await admit(node)
            await node.write(segment.key(shard_on[node]), values[shard_on[node]])

        # These nodes are the whole point, so each is waited for.
        written = await members.ask_all(put, all_of(wanted), admitted.values)
    rebuilt.shards = [shard_on[node] for node in written.values]
    rebuilt.problems |= written.problems()
    return rebuilt


async def read_shard(
    pool: Pool, segment: Segment, path: str, shard: int, sources: Mapping[int, NodeClient]
) -> list[Bytes]:
    """A shard's key as it was written. Damaged blocks are rebuilt from the other shards."""
    return (await compute_shards(pool, segment, path, [shard], (), sources))[shard]


async def compute_shards(
    pool: Pool,
    segment: Segment,
    path: str,
    wanted: list[int],
    unreadable: Collection[int],
    sources: Mapping[int, NodeClient] | None = None,
) -> dict[int, list[Bytes]]:
    """For each wanted shard, the chunks of its key. One that is whole is simply read."""
    grid, code = segment.framing, segment.code
    recorded = await _read_footer(pool, segment, unreadable) if segment.footer_size else []
    # With every footer damaged, a new one needs the digests of all the shards.
    shards = range(code.n) if recorded is None else wanted
    data = {shard: np.empty(code.alpha * grid.width, np.uint8).data for shard in shards}
    wants = [
        Want(shard * code.alpha + row, range(grid.width), data[shard], row * grid.width)
        for shard in shards
        for row in range(code.alpha)
    ]
    await SegmentFetch(ShardReads(pool, segment, path, unreadable, sources), hedge=False).run(wants)

    def frame() -> dict[int, list[Bytes]]:
        framed = {s: grid.frame(data[s], segment.seed(s)) for s in shards}
        digests = [digest for _, digest in framed.values()] if recorded is None else recorded
        for shard, (_, digest) in framed.items():
            if digests and digest != digests[shard]:
                raise DataLossError(
                    f"shard {shard} of segment {segment.index} came out other than it was written, "
                    "so it was not stored; copy the file to a new name to make fresh shards",
                    path,
                )
        return {shard: [*framed[shard][0], *segment.footer(shard, digests)] for shard in wanted}

    return await pool.runtime.compute(frame)


async def _read_footer(
    pool: Pool, segment: Segment, unreadable: Collection[int]
) -> list[bytes] | None:
    members = pool.members
    shard_on = shard_by_node(pool, segment, set(range(segment.code.n)).difference(unreadable))

    async def read(node: NodeClient) -> list[bytes]:
        shard, size = shard_on[node], segment.footer_size
        footer = bytes(await node.read(segment.key(shard), segment.stored_size - size, size))
        if (digests := framing.parse_footer(footer, segment.code.n, segment.seed(shard))) is None:
            raise NodeError("its footer is damaged")
        return digests

    order = [
        k for k in members.by_preference(segment.index, members.nodes.values()) if k in shard_on
    ]
    return (await race(order, read, members.hedging)).first
