"""What a node's failure to give a key shows: that the key is damaged, or only out of reach."""

from collections.abc import Iterable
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
    """Take a node at its word. `proof.verified` says whose word does not count."""
    return next((fault for kind, fault in _KINDS.items() if isinstance(why, kind)), "refused")


def obstacles_in(faults: Iterable[str]) -> set[Obstacle]:
    return set(OBSTACLES).intersection(faults)
