"""Takes the names and indexes off nodes that do not vote. An old one could bring a file back."""

from collections.abc import Collection
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.paxos import outwait_trust, overtaken
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.deadline import FOR_ROWS, Deadline
from ecstore.store.cluster.quorum import none_needed
from ecstore.store.pool import Pool

_MOST_ROUNDS = 16
_KEYS_AT_A_TIME = 256


async def empty(pool: Pool, nodes: Collection[NodeClient]) -> dict[str, str]:
    """Returns, by name, why some of them may still hold any. It stops if the pool changes."""
    members, descriptor = pool.members, pool.members.descriptor
    deadline = Deadline(members, pool.runtime, pool.name, FOR_ROWS)
    problems: dict[str, str] = {}
    if any(node in members.voters for node in nodes):
        raise overtaken(pool)
    for _ in range(_MOST_ROUNDS):  # a server may cut its listings short
        held = await members.ask_all(partial(_names_on, pool, descriptor), none_needed, nodes)
        problems |= held.problems()
        if not (nodes := [node for node, found in held.values.items() if found]):
            deadline.check()
            return problems
        await outwait_trust()  # then no client takes what these nodes lack for a vote

        async def remove(
            node: NodeClient, found: dict[NodeClient, list[str]] = held.values
        ) -> None:
            for start in range(0, len(found[node]), _KEYS_AT_A_TIME):
                await members.confirm(node)
                await _require_unchanged(pool, descriptor)
                await node.delete(found[node][start : start + _KEYS_AT_A_TIME])

        removed = await members.ask_all(remove, none_needed, nodes)
        problems, nodes = problems | removed.problems(), list(removed.values)
    return problems | {node.name: "it lists names that were deleted" for node in nodes}


async def _names_on(pool: Pool, descriptor: Descriptor, node: NodeClient) -> list[str]:
    """A node that has any gets the descriptor, which tells every client that it does not vote."""
    await pool.members.confirm(node)
    found = [
        listed.key
        for folder in (keys.INDEX, keys.PAGES, names.NAMES)
        for listed in (await node.listing(folder, bulk=True)).keys
        if keys.parse_entry(listed.key.rpartition("/")[2])
        or keys.parse_head_key(listed.key)
        or keys.index_of_part(listed.key)
    ]
    await pool.members.confirm(node, fresh=True)  # an unmounted disk lists nothing
    if found and descriptor.key not in pool.members.identities.proofs[node].descriptors:
        with using_reserve():
            await pool.records.writer(descriptor.key, descriptor)(node)
    return found


async def _require_unchanged(pool: Pool, descriptor: Descriptor) -> None:
    """Under a later descriptor the nodes may vote, and what they hold may count."""
    members = pool.members
    voters = await members.writable_nodes(members.quorum.can_read)
    if members.descriptor is not descriptor:
        raise overtaken(pool)
    if not members.quorum.can_read(voters.values):
        problem = members.quorum.too_few_to_read(voters.values, "answered")
        raise UnavailableError(problem, pool.name, members.describe(voters))
