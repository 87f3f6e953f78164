"""Chooses slots for new shards by what is known of the nodes, and asks only those it chooses."""

import asyncio
from enum import IntEnum

from ecstore.coding.code import Code
from ecstore.format.records import Slot
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import Placement, place, place_by_weight
from ecstore.store.cluster.quorum import ANY_ONE
from ecstore.store.cluster.requests import Answers
from ecstore.store.pool import Pool


class Unfit(IntEnum):
    """Why a slot is passed over where another will do. The worse is the higher."""

    NEARLY_FULL = 1
    FULL = 2
    OFFLINE = 3


def unfit_slots(pool: Pool) -> dict[int, Unfit]:
    """It makes no request."""
    members, now = pool.members, asyncio.get_running_loop().time()
    found = {}
    for slot in members.descriptor.slots:
        node = members.nodes.get(slot.id)
        if not node or members.identities.is_failing(node) or node.silent():
            found[slot.id] = Unfit.OFFLINE
        elif node.room.is_full(now):
            found[slot.id] = Unfit.FULL
        elif node.room.is_low and node.room.is_known(now):
            found[slot.id] = Unfit.NEARLY_FULL
    return found


async def prove_ahead(pool: Pool, code: Code, seed: bytes) -> None:
    """Start on the proofs of the likely slots, so that they come in beside the voters'."""
    members = pool.members
    if members.non_voters:
        slots, unfit = members.descriptor.staying, unfit_slots(pool)
        placement = await pool.runtime.compute(place_by_weight, code, slots, unfit, seed)
        members.identities.renew(members.voters_and(placement.slots))


async def choose_slots(pool: Pool, code: Code, seed: bytes, online: Answers[Slot]) -> Placement:
    """`online` are the nodes that have just been asked whether they take writes."""
    members, compute = pool.members, pool.runtime.compute
    if not members.descriptor.writes_format_2:
        ids = [slot.id for slot in online.values.values()]
        return await compute(place, code, members.descriptor.slots, ids, seed)
    failed, asked = set(online.failures), set(online.failures)
    while True:
        slots, nodes = members.descriptor.staying, members.nodes
        unfit = unfit_slots(pool) | {s: Unfit.OFFLINE for s in nodes if nodes[s] in failed}
        placement = await compute(place_by_weight, code, slots, unfit, seed)
        new = [nodes[s] for s in placement.slots if s not in unfit and nodes[s] not in asked]
        if len(slots) == code.n or not new:
            return placement
        asked.update(new)
        failed.update(await _inquire(pool, new))
        if not (failed.intersection(new) or any(node.room.is_low for node in new)):
            return placement


async def _inquire(pool: Pool, nodes: list[NodeClient]) -> list[NodeClient]:
    """Learn how much room they have. Returns those that are offline."""
    members, now = pool.members, asyncio.get_running_loop().time()

    async def ask(node: NodeClient) -> None:
        await members.confirm(node)
        if not node.room.is_known(now):
            node.room.asked_at = now
            node.room.note_space(await node.call(lambda driver: driver.space()))

    if all(node.room.is_known(now) for node in nodes):
        return list((await members.confirm_all(nodes, ANY_ONE)).failures)
    return list((await members.ask_all(ask, ANY_ONE, nodes)).failures)
