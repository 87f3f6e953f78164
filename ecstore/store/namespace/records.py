"""Reads one node's copy of a record that every node should hold."""

from collections.abc import Callable
from typing import TypeVar

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format.records import CorruptRecordError, Record
from ecstore.nodes.base import KeyDamagedError, KeyMissingError, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import fault_of, obstacles_in
from ecstore.store.cluster.requests import Answers

T = TypeVar("T")
R = TypeVar("R", bound=Record)


class BadCopyError(KeyDamagedError):
    """A node's copy of a record is damaged."""


async def read_record(node: NodeClient, key: str, kind: type[R], check: Callable[[R], T]) -> T:
    """`check` raises `CorruptRecordError` for a record that is whole but not the one asked for."""
    try:
        return check(kind.decode(await node.read(key, 0, kind.MAX_BYTES, small=True)))
    except (CorruptRecordError, KeyDamagedError) as error:
        raise BadCopyError(f"damaged {kind.__name__.lower()}: {error}") from None


def is_lost(why: NodeError | None) -> bool:
    """Whether a failure is the node's word that it has no whole copy."""
    return isinstance(why, KeyDamagedError | KeyMissingError)


def no_copy(what: str, path: str, copies: Answers[T]) -> StorageError:
    kind = DataLossError if all(map(is_lost, copies.failures.values())) else UnavailableError
    obstacles = obstacles_in(map(fault_of, copies.failures.values()))
    return kind(f"no copy of {what} can be read", path, copies.describe(), obstacles)
