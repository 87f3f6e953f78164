"""Takes a pool from format 1 to format 2. It rewrites no data, and can be run again."""

from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.paxos import Fields, Terms, elect, elect_in_two_steps, no_change
from ecstore.store.pool import Pool


async def upgrade(pool: Pool) -> None:
    async def stop_old_clients(base: Descriptor) -> Fields:
        return {"format": 2, "upgrading": None if base.writes_format_2 else True}

    async def allow_format_2(base: Descriptor) -> Fields:
        return {"upgrading": None}

    await pool.members.refresh()
    if not pool.members.descriptor.writes_format_2:
        await elect_in_two_steps(pool, stop_old_clients, allow_format_2)
    else:  # an earlier run may have stopped in its second step
        await elect(pool, no_change, Terms(in_joint_epoch=True))
