"""Believes what a node says of a key only once the node has proved its identity afresh."""

from collections.abc import Collection, Mapping

from ecstore.nodes.base import NodeError, NodeUnreachableError, ThrottledError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import OBSTACLES, ShardFault, fault_of
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.quorum import all_of


async def unproven(members: Members, nodes: Collection[NodeClient]) -> dict[NodeClient, NodeError]:
    """Which of these nodes, having just answered, fail to prove their identity afresh, and why.

    An unmounted disk lacks every key, and has lost none.
    """
    if not nodes:
        return {}
    proofs = await members.confirm_afresh(all_of(nodes), nodes)
    return {
        node: why if isinstance(why, ThrottledError) else NodeUnreachableError(str(why))
        for node, why in proofs.failures.items()
    }


async def verified(
    members: Members, failures: Mapping[NodeClient, NodeError]
) -> dict[NodeClient, NodeError]:
    """The same failures, but that a node which cannot prove its identity is offline."""
    claims = [
        k for k, why in failures.items() if fault_of(why) in ("missing", "corrupt", "refused")
    ]
    silent = {node: node.why_silent() for node in claims if node.silent()}
    doubted = [node for node in claims if node not in silent]
    return {**failures, **silent, **await unproven(members, doubted)}


def may_return(members: Members, slot: int, fault: ShardFault) -> bool:
    """Whether a shard may yet be read. A node that is being filled may get it from the old one."""
    node = members.nodes.get(slot)
    return fault in OBSTACLES or (fault == "missing" and bool(node and members.is_filling(node)))
