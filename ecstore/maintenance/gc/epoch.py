"""Finds the descriptor that gc may run under."""

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.paxos import elect, no_change
from ecstore.store.pool import Pool


async def settled_descriptor(pool: Pool, *, dry_run: bool) -> Descriptor:
    """One that has won. Under one that lost, other nodes might vote, or versions be kept longer."""
    members = pool.members
    voters = await members.refresh()
    members.descriptor.features.require("write")
    members.descriptor.features.require("gc")
    if members.descriptor.next_voters:
        problem = (
            "gc does not run while the voters are being changed; "
            f"'ecstore status {pool.name}' says how to finish that"
        )
        raise UnavailableError(problem, pool.name)
    if not members.quorum.everyone(voters.values):
        raise stopped(pool, members.describe(voters))
    if dry_run:
        return members.descriptor
    won = await elect(pool, no_change)
    won.features.require("gc")
    return won


def stopped(pool: Pool, answers: dict[str, str]) -> UnavailableError:
    which = "voting node" if pool.members.non_voters else "node"
    problem = f"gc stopped, as it needs every {which}; bring them back, or replace them"
    return UnavailableError(problem, pool.name, answers)
