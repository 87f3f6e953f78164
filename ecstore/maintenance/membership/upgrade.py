"""Takes a pool from format 1 to format 2. It rewrites no data, and can be run again."""

from ecstore.maintenance.membership.paxos import Election, elect, elect_in_two_steps
from ecstore.store.pool import Pool


async def upgrade(pool: Pool) -> None:
    await pool.members.connect()
    await pool.members.confirm_afresh()
    if not pool.members.descriptor.writes_format_2:
        await elect_in_two_steps(
            pool,
            lambda base: {"format": 2, "upgrading": None if base.writes_format_2 else True},
            lambda base: {"upgrading": None},
        )
    elif not await Election(pool).base_has_won():  # an earlier run stopped in its second step
        await elect(pool, lambda base: {})
