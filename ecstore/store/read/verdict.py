"""Decides whether a version that fails to read is lost, only unavailable, or superseded.

It is lost only if nodes that then prove their identity lack too much of it, and a lookup after that
still finds it wanted. So a `DataLossError` passes through `judge` before anyone is told of it.
"""

from typing import Literal

import numpy as np

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format.keys import Entry
from ecstore.store.cluster.faults import obstacles_in
from ecstore.store.cluster.proof import may_return
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Faults
from ecstore.store.namespace import retention
from ecstore.store.pool import Pool
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants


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


async def outlook(
    pool: Pool, segment: Segment, faults: Faults
) -> Literal["readable", "unavailable", "suspect"]:
    """Whether a segment decodes, or would once its nodes are back, or seems to be lost."""
    code = segment.code
    whole = [shard for shard in range(code.n) if shard not in faults]
    if len(faults) <= code.tolerance or await pool.runtime.compute(code.decodes, whole):
        return "readable"
    away = [s for s, fault in faults.items() if may_return(pool.members, segment.slot(s), fault)]
    return "unavailable" if await pool.runtime.compute(code.decodes, whole + away) else "suspect"


async def check_segment(
    pool: Pool, segment: Segment, path: str, faults: Faults
) -> StorageError | None:
    """Why a segment with these listed faults cannot be read, if so. Listings alone prove no loss.

    They may be old, and a shard of the wrong size may still have the blocks that are needed.
    """
    code, members = segment.code, pool.members
    if (found := await outlook(pool, segment, faults)) == "readable":
        return None
    if found == "suspect" or "wrong-size" in faults.values():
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
