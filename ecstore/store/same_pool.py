"""Tells one pool under two names from a pool and its copy, which has the same id."""

from collections.abc import Collection
from weakref import WeakKeyDictionary

from ecstore.errors import UnavailableError
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.probes import probe_on
from ecstore.store.pool import Pool

_known: WeakKeyDictionary[Pool, WeakKeyDictionary[Pool, bool]] = WeakKeyDictionary()


async def same_pool(source: Pool, target: Pool) -> bool:
    """Whether both lead to the same nodes. Raises `UnavailableError` if that cannot be told.

    Where their addresses differ, a probe is written through one and looked for through the other.
    """
    if source.members is target.members:
        return True
    await source.members.connect()
    await target.members.connect()
    if source.members.descriptor.pool_id != target.members.descriptor.pool_id:
        return False
    known = _known.setdefault(source, WeakKeyDictionary())
    if target not in known:
        known[target] = await _compare(source, target)
    return known[target]


async def _compare(source: Pool, target: Pool) -> bool:
    for members in (source.members, target.members):
        await members.writable_nodes(members.quorum.everyone)  # so that each is in its own slot
    ours, theirs = source.members.nodes, target.members.nodes
    twins = {node: ours[slot] for slot, node in theirs.items() if slot in ours}
    twins = {node: twin for node, twin in twins.items() if node in target.members.voters}
    quorum = target.members.quorum

    def at_one_address() -> list[NodeClient]:
        return [k for k, twin in twins.items() if k.driver.location() == twin.driver.location()]

    async def is_shared(node: NodeClient) -> bool:
        await source.members.confirm(twins[node])
        await target.members.confirm(node)
        try:
            return await _shows_through(target, node, source, twins[node])
        except NodeError:  # the target may be full or read-only
            return await _shows_through(source, twins[node], target, node)

    def enough(nodes: Collection[NodeClient]) -> bool:
        return quorum.can_read([*nodes, *shared])

    shared = dict.fromkeys(await target.runtime.compute(at_one_address), True)
    answers = await target.members.ask_all(is_shared, enough, [k for k in twins if k not in shared])
    shared |= answers.values
    if len(set(shared.values())) > 1:
        raise UnavailableError(
            f"it shares only some of its nodes with {source.name}; "
            "attach a copy of a pool by naming all of the copy's nodes",
            target.name,
            {node.name: "shared" if same else "its own" for node, same in shared.items()},
        )
    if not quorum.can_read(shared):
        problem = f"too few nodes take a probe to tell whether it is {source.name} or a copy of it"
        raise UnavailableError(problem, target.name, answers.describe())
    return all(shared.values())


async def _shows_through(writer: Pool, written: NodeClient, reader: Pool, read: NodeClient) -> bool:
    async with probe_on(writer.runtime, written) as key:
        return await reader.members.holds(read, key)
