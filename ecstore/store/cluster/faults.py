"""What a node's failure shows: that a key is damaged or only out of reach, or the node full."""

from collections.abc import Iterable
from typing import Any, Literal, get_args

from ecstore.errors import UnavailableError
from ecstore.nodes.base import (
    KeyArchivedError,
    KeyDamagedError,
    KeyMissingError,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    ThrottledError,
    TransientNodeError,
)
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.requests import Answers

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


class NoRoomError(UnavailableError):
    """A change failed, and nodes that would have taken it are full."""


def full_nodes(answers: Answers[Any]) -> list[NodeClient]:
    return [node for node, why in answers.failures.items() if isinstance(why, NodeFullError)]


def not_taken(problem: str, subject: str, answers: dict[str, str], full: int) -> UnavailableError:
    """The error for a change that too few nodes took, of which so many are full."""
    if not full:
        return UnavailableError(problem, subject, answers)
    count = "1 node is" if full == 1 else f"{full} nodes are"
    return NoRoomError(f"{problem}; {count} full", subject, answers)
