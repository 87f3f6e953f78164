"""Gives the vote to other nodes, through a joint epoch in which both sets must agree."""

import logging
from contextlib import suppress

from ecstore.errors import DataLossError, UnavailableError, describe_answers
from ecstore.format import keys
from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.emptying import empty
from ecstore.maintenance.membership.fill_names import NameFill
from ecstore.maintenance.membership.paxos import Fields, Terms, elect_in_two_steps
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.quorum import Quorum
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.cluster.voter_choice import choose_voters
from ecstore.store.cluster.voting import poll
from ecstore.store.codes import record_of
from ecstore.store.pool import Pool

log = logging.getLogger(__name__)

_IN_JOINT_EPOCH = Terms(in_joint_epoch=True)


def due_voters(pool: Pool, descriptor: Descriptor) -> tuple[int, ...]:
    """The slots that should vote under a descriptor, by the nodes' last proofs."""
    members, current = pool.members, descriptor.voter_sets[-1]
    offline = [
        slot.id
        for slot in members.descriptor.slots
        if not (node := members.nodes.get(slot.id))
        or members.identities.is_failing(node)
        or node.silent()
        or not members.is_ready(node)
    ]
    chosen = choose_voters(descriptor.slots, descriptor.tolerance, current, offline)
    return chosen or tuple(sorted(current))


async def settle_voters(pool: Pool) -> None:
    """Make the voters those that the pool's nodes and code call for, and empty the former ones."""
    members = pool.members
    await finish_joint_epoch(pool)
    if {*due_voters(pool, members.descriptor)} != members.descriptor.voter_sets[0]:
        await _change_voters(pool, may_begin=True)
    if problems := await empty(pool, members.non_voters):
        log.info("gc removes any names that these nodes hold: %s", describe_answers(problems))


async def finish_joint_epoch(pool: Pool) -> None:
    await pool.members.refresh()
    if pool.members.descriptor.next_voters:
        await _change_voters(pool, may_begin=False)


async def _change_voters(pool: Pool, *, may_begin: bool) -> None:
    async def begin(base: Descriptor) -> Fields:
        if base.next_voters or not may_begin:  # some clients may already obey the next set alone
            return {}
        current, due = base.voter_sets[0], due_voters(pool, base)
        if current == set(due):
            return {}
        await _empty_newcomers(pool, [slot for slot in due if slot not in current])
        return {"voters": tuple(sorted(current)), "next_voters": due}

    async def finish(base: Descriptor) -> Fields:
        if not base.next_voters:
            return {}
        with using_reserve():  # a voter that stays may have been too full for the last changes
            await _fill_next_voters(pool, frozenset(base.next_voters))
        return {"voters": base.next_voters, "next_voters": None}

    await elect_in_two_steps(pool, begin, finish, _IN_JOINT_EPOCH)


async def _empty_newcomers(pool: Pool, slots: list[int]) -> None:
    if problems := await empty(pool, [pool.members.nodes[slot] for slot in slots]):
        problem = "a node that is to vote cannot be made ready; run the same command again"
        raise UnavailableError(problem, pool.name, problems)


async def _fill_next_voters(pool: Pool, slots: frozenset[int]) -> None:
    members = pool.members
    quorum = Quorum([slots], members.quorum.slot_ids)
    nodes = [node for slot, node in members.nodes.items() if slot in slots]
    nodes = await _give_codes(pool, nodes)
    await NameFill(pool, nodes, quorum.can_write).run()


async def _give_codes(pool: Pool, nodes: list[NodeClient]) -> list[NodeClient]:
    """Returns the nodes that hold them all."""
    members = pool.members
    listed = await poll(members, lambda node: node.listing(keys.CODES), pool.name, everyone=True)
    found = {keys.fingerprint_of(each.key) for page in listed.values() for each in page.keys}
    for fingerprint in sorted(filter(None, {members.descriptor.code, *found})):
        with suppress(DataLossError):  # no copy of it is left
            record = record_of(await pool.codes.load(fingerprint, pool.name))
            key = keys.CODES + fingerprint
            whole = await pool.codes.whole_on(key, record)
            lacking = [node for node in nodes if node not in whole]
            took = await put_on_each(members, pool.records.writer(key, record), lacking)
            nodes = [node for node in nodes if node not in took.failures]
    return nodes
