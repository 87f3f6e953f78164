"""What the commands warn of before and after a transfer."""

import asyncio
from contextlib import suppress

from ecstore.client.client import Client
from ecstore.store.cluster.health import Trouble
from ecstore.store.weakness import weakness
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.plan import Plan

_REPAIR_SECONDS = 3.0
_STALLED_SECONDS = 0.5


async def weak_code(client: Client, plan: Plan) -> str | None:
    """A warning, if the plan's code survives less than that of the pool that it writes to."""
    if not (plan.code and plan.jobs):
        return None
    pool, _ = client.locate(next(iter(plan.jobs)).target)
    return await weakness(pool, await pool.codes.choose(plan.code))


async def after_reading(client: Client, plan: Plan) -> list[str]:
    """Warnings about the pools that were read, if nodes were offline or shards damaged."""
    names = sorted({j.source.partition("/")[0] for j in plan.jobs if isinstance(j.origin, Pools)})
    repairer = client.repairer
    if repairer.queued:
        await _let_repairs_run(client)
    # Going round a node that was merely slow is a degraded read too, but no cause for alarm.
    warnings = [
        f"some nodes are offline, so their shards were worked out; run 'ecstore status {pool.name}'"
        for pool in map(client.pool, names)
        if pool.degraded_reads and Trouble.OFFLINE in pool.members.nodes_to_avoid().values()
    ]
    if repairer.queued or repairer.repaired or repairer.failed or repairer.dropped:
        damage = "some shards are damaged, and were worked out"
        warnings += [f"{damage}; run 'ecstore repair {name} --deep'" for name in names]
    return warnings


async def _let_repairs_run(client: Client) -> None:
    """Wait briefly, and only while nodes keep answering. `repair` does whatever is left."""
    nodes = [node for pool in client.pools.values() for node in pool.members.nodes.values()]
    before = None
    for _ in range(round(_REPAIR_SECONDS / _STALLED_SECONDS)):
        moved = sum(node.traffic.bytes_read + node.traffic.bytes_written for node in nodes)
        if moved == before:
            return
        before = moved
        with suppress(TimeoutError):
            await asyncio.wait_for(client.repairer.wait(), _STALLED_SECONDS)
            return
