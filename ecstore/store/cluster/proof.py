"""Believes what a node says of a key only once the node has proved its identity afresh."""

from collections.abc import Collection, Mapping

from ecstore.nodes.base import NodeError, NodeUnreachableError, ThrottledError
from ecstore.nodes.client.node_client import Link
from ecstore.store.cluster.faults import OBSTACLES, ShardFault, fault_of
from ecstore.store.cluster.members import Roster


async def unproven(roster: Roster, links: Collection[Link]) -> dict[Link, NodeError]:
    """Which of these nodes, having just answered, fail to prove their identity afresh, and why.

    An unmounted disk lacks every key, and has lost none.
    """
    if not links:
        return {}
    proofs = await roster.ask_all(
        lambda link: roster.confirm(link, fresh=True), lambda done: len(done) == len(links), links
    )
    return {
        link: why if isinstance(why, ThrottledError) else NodeUnreachableError(str(why))
        for link, why in proofs.failures.items()
    }


async def verified(roster: Roster, failures: Mapping[Link, NodeError]) -> dict[Link, NodeError]:
    """The same failures, but that a node which cannot prove its identity is offline."""
    claims = [
        k for k, why in failures.items() if fault_of(why) in ("missing", "corrupt", "refused")
    ]
    silent = {link: link.why_silent() for link in claims if link.silent()}
    doubted = [link for link in claims if link not in silent]
    return {**failures, **silent, **await unproven(roster, doubted)}


def may_return(roster: Roster, slot: int, fault: ShardFault) -> bool:
    """Whether a shard may yet be read. A node that is being filled may get it from the old one."""
    link = roster.links.get(slot)
    return fault in OBSTACLES or (fault == "missing" and bool(link and roster.is_filling(link)))
