"""What a node's failure to give a key shows: that the key is damaged, or only out of reach."""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal, get_args

from ecstore.nodes.base import (
    KeyArchivedError,
    KeyDamagedError,
    KeyMissingError,
    NodeError,
    NodeUnreachableError,
    ThrottledError,
    TransientNodeError,
)
from ecstore.nodes.link import Link
from ecstore.store.roster import Roster

Obstacle = Literal["offline", "refused", "throttled", "archived"]
"""Why a key cannot be read now. It says nothing of the key's bytes."""

ShardFault = Obstacle | Literal["missing", "wrong-size", "corrupt", "inconsistent"]

OBSTACLES: tuple[Obstacle, ...] = get_args(Obstacle)

_KINDS: dict[type[NodeError], ShardFault] = {
    KeyMissingError: "missing",
    KeyDamagedError: "corrupt",
    KeyArchivedError: "archived",
    ThrottledError: "throttled",
    TransientNodeError: "offline",
    NodeUnreachableError: "offline",
}


def fault_of(why: NodeError) -> ShardFault:
    """Take a node at its word. `unproven` says whose word does not count."""
    return next((fault for kind, fault in _KINDS.items() if isinstance(why, kind)), "refused")


def obstacles_in(faults: Iterable[str]) -> set[Obstacle]:
    return set(OBSTACLES).intersection(faults)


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
    silent = {k: NodeUnreachableError(str(why)) for k, why in failures.items() if k.silent()}
    doubted = [
        link
        for link, why in failures.items()
        if fault_of(why) in ("missing", "corrupt", "refused") and link not in silent
    ]
    return {**failures, **silent, **await unproven(roster, doubted)}


def may_return(roster: Roster, slot: int, fault: ShardFault) -> bool:
    """Whether a shard may yet be read. A node that is being filled may get it from the old one."""
    link = roster.links.get(slot)
    return fault in OBSTACLES or (fault == "missing" and bool(link and roster.is_filling(link)))
