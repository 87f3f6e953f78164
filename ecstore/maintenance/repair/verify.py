"""Reads every shard of a segment whole, and checks each against the payload that they give."""

import asyncio
from collections.abc import Collection
from copy import copy

import numpy as np

from ecstore.errors import StorageError
from ecstore.format import framing
from ecstore.nodes.base import NodeError, NodeUnreachableError
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Faults
from ecstore.store.read.diagnose import proven_faults
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants
from ecstore.store.read.receive import ShardReads
from ecstore.store.write.writer import encode_segment


async def verify_segment(
    reads: ShardReads, online: Collection[int]
) -> tuple[memoryview | StorageError, Faults, dict[int, NodeError]]:
    """The payload or why there is none, the faulty shards, and why some could not be read."""
    pool, segment = reads.pool, reads.segment
    fetch = SegmentFetch(reads, hedge=False)
    for shard, node in reads.nodes.items():
        if segment.slot(shard) not in online:
            reads.failed[shard] = NodeUnreachableError(node.unreachable or "not answering")
        elif node.silent(pool.settings.straggler_timeout):
            reads.failed[shard] = node.why_silent()
    footers = await _read_all(reads)
    bad, failures = await proven_faults(reads), dict(reads.failed)
    whole: dict[int, list[bytes]] = {}
    for shard, footer in footers.items():
        if bad.get(shard) in OBSTACLES:
            continue
        if footer is None or len(footer) != segment.footer_size:
            bad[shard] = "wrong-size"
        elif shard in reads.corrupt or (digests := _digests(segment, shard, footer)) is None:
            bad[shard] = "corrupt"
        else:
            whole[shard] = digests
    payload = np.empty(segment.size, np.uint8).data
    try:
        await fetch.run(payload_wants(segment, 0, payload))  # from what has been read
    except StorageError as error:
        return copy(error), bad, failures  # without its frames, which hold the segment
    for shard in await pool.runtime.compute(_inconsistent, segment, payload, whole):
        bad[shard] = "inconsistent"
    return payload, bad, failures


async def _read_all(reads: ShardReads) -> dict[int, bytes | None]:
    """What follows the blocks of each shard that was read, or None if it ends before they do."""
    blocks = range(reads.segment.framing.blocks)
    for shard in sorted(reads.nodes.keys() - reads.failed.keys()):
        # One byte more than there should be, to notice a key that is too long.
        sent = reads.request(shard, blocks, trailer_size=reads.segment.footer_size + 1)
        reads.range_of[shard] = dict.fromkeys(blocks, sent)
    trailers = await asyncio.gather(*(sent.task for sent in reads.ranges))
    return {
        sent.shard: end for sent, end in zip(reads.ranges, trailers, strict=True) if sent.checked
    }


def _digests(segment: Segment, shard: int, footer: bytes) -> list[bytes] | None:
    """None if the footer is damaged. A secret version's shards have an empty one."""
    return framing.parse_footer(footer, segment.code.n, segment.seed(shard)) if footer else []


def _inconsistent(
    segment: Segment, payload: memoryview, digests: dict[int, list[bytes]]
) -> list[int]:
    """Shards that pass their checksums but are not the payload's, as after a fault in memory."""
    if segment.striping.secret:  # its random symbols cannot be drawn again
        return []
    expected = _digests(segment, 0, bytes(encode_segment(segment, payload)[0][-1])) or []
    return [shard for shard, stored in digests.items() if stored[shard] != expected[shard]]
