"""Says what is wrong with a segment's shards, and whether too few of them are left."""

from collections.abc import Sequence
from typing import Literal

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.nodes.base import KeyDamagedError, NodeUnreachableError
from ecstore.store.cluster.faults import fault_of, obstacles_in
from ecstore.store.cluster.proof import may_return, verified
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Faults
from ecstore.store.pool import Pool
from ecstore.store.read.plan import Want, plan_recovery
from ecstore.store.read.receive import ShardReads


async def proven_faults(reads: ShardReads) -> Faults:
    """What is wrong with each shard that failed, once its node has proved its identity."""
    rot = KeyDamagedError("shard corrupt or short")
    claims = dict.fromkeys(reads.corrupt, rot) | reads.failed
    shard_on = {reads.nodes[shard]: shard for shard in claims if shard in reads.nodes}
    checked = await verified(reads.pool.members, {k: claims[s] for k, s in shard_on.items()})
    claims |= {shard_on[node]: why for node, why in checked.items()}
    reads.failed |= {shard: why for shard, why in claims.items() if why is not rot}
    return {shard: fault_of(why) for shard, why in claims.items()}


async def explain_failure(reads: ShardReads, wants: Sequence[Want]) -> StorageError:
    """A `DataLossError` from here is a suspicion, which `verdict.judge` has yet to confirm."""
    pool, segment = reads.pool, reads.segment
    # Nodes that are already known to be down have not all been asked, but must be named.
    for shard, node in reads.nodes.items():
        if node.unreachable and shard not in reads.failed:
            reads.failed[shard] = NodeUnreachableError(node.unreachable)
    faults = await proven_faults(reads)

    def answer(shard: int) -> str:
        if faults.get(shard) == "missing" or (shard in reads.without and shard not in faults):
            return "shard missing"
        if shard in reads.failed:
            return str(reads.failed[shard])
        if shard in reads.corrupt:
            return "shard corrupt or short"
        return "ok" if shard in reads.range_of else "not asked"

    answers = [answer(shard) for shard in range(segment.code.n)]
    bands = list(reads.bands(wants, _away(pool, segment, faults)))
    if_back = await pool.runtime.compute(plan_recovery, segment, bands, {}, 0)
    kind = UnavailableError if if_back else DataLossError
    return too_few_shards(kind, pool, segment, reads.path, answers, faults)


async def decodability(
    pool: Pool, segment: Segment, faults: Faults
) -> Literal["readable", "unavailable", "suspect"]:
    """Whether a segment decodes, or would once its nodes are back, or seems to be lost."""
    code = segment.code
    whole = [shard for shard in range(code.n) if shard not in faults]
    if len(faults) <= code.tolerance or await pool.runtime.compute(code.decodes, whole):
        return "readable"
    if_back = await pool.runtime.compute(code.decodes, whole + _away(pool, segment, faults))
    return "unavailable" if if_back else "suspect"


def too_few_shards(
    kind: type[StorageError],
    pool: Pool,
    segment: Segment,
    path: str,
    answers: Sequence[str],
    faults: Faults,
) -> StorageError:
    """`answers` are by shard."""
    by_node = {pool.members.name_of(segment.slot(s)): answer for s, answer in enumerate(answers)}
    problem = f"too few shards of segment {segment.index} can be read for {segment.code.spec}"
    return kind(problem, path, by_node, obstacles_in(faults.values()))


def _away(pool: Pool, segment: Segment, faults: Faults) -> list[int]:
    return [s for s, fault in faults.items() if may_return(pool.members, segment.slot(s), fault)]
