"""Decides whether a version that fails to read is lost, only unavailable, or superseded.

It is lost only if nodes that then prove their identity lack too much of it, and a lookup after that
still finds it wanted. So a `DataLossError` passes through `judge` before anyone is told of it.
"""

import numpy as np

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format.keys import Entry
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Faults
from ecstore.store.namespace import retention
from ecstore.store.pool import Pool
from ecstore.store.read.diagnose import decodability, too_few_shards
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants
from ecstore.store.read.receive import ShardReads


async def judge(
    pool: Pool, folder: str, entry: Entry, error: StorageError, subject: str
) -> StorageError | None:
    """The error to report for a version that failed to read, or None if it was superseded."""
    try:
        standing = await retention.look_up(pool, folder, entry, subject)
    except UnavailableError as no_vote:
        # Its shards may only have been reclaimed.
        return no_vote if isinstance(error, DataLossError) else error
    if standing == "superseded":
        return None
    if standing == "unseen":
        return UnavailableError(error.problem, error.path, error.answers, error.obstacles)
    return error


async def check_segment(
    pool: Pool, segment: Segment, path: str, faults: Faults
) -> StorageError | None:
    """Why a segment with these listed faults cannot be read, if so. Listings alone prove no loss.

    They may be old, and a shard of the wrong size may still have the blocks that are needed.
    """
    if (found := await decodability(pool, segment, faults)) == "readable":
        return None
    if found == "suspect" or "wrong-size" in faults.values():
        return await read_segment(pool, segment, path)
    answers = [faults.get(shard, "ok") for shard in range(segment.code.n)]
    return too_few_shards(UnavailableError, pool, segment, path, answers, faults)


async def read_segment(pool: Pool, segment: Segment, path: str) -> StorageError | None:
    """Why a segment cannot be read, if so."""
    fetch = SegmentFetch(ShardReads(pool, segment, path), hedge=False)
    try:
        async with pool.memory.shards.hold(2 * segment.code.n * segment.stored_size):
            await fetch.run(payload_wants(segment, 0, np.empty(segment.size, np.uint8).data))
    except StorageError as error:
        return error
    return None
