"""The one place that turns records into a node's bytes, and those bytes back into records."""

from collections.abc import Callable
from typing import TypeVar

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format import keys
from ecstore.format.index import Head
from ecstore.format.records import CorruptRecordError, Descriptor, Manifest, Record, StoredCode
from ecstore.nodes.base import KeyDamagedError, KeyMissingError, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import fault_of, obstacles_in
from ecstore.store.cluster.requests import Answers, Request

T = TypeVar("T")
R = TypeVar("R", bound=Record)

Guard = Callable[[], None] | None
"""Runs before each attempt to write, and may raise to stop it."""


class BadCopyError(KeyDamagedError):
    """A node's copy of a record is damaged."""


class Records:
    """Loads and stores one node's copy of a manifest, descriptor, code, marker or claim."""

    def __init__(self, pool_id: str | None) -> None:
        self.pool_id = pool_id
        """None until the nodes have shown it, if the definition does not give it."""

    async def load_manifest(self, node: NodeClient, key: str) -> Manifest:
        return await self._load(node, key, Manifest, lambda it: it.check(self.pool_id or "", key))

    async def load_descriptor(self, node: NodeClient, key: str) -> Descriptor:
        def check(descriptor: Descriptor) -> None:
            if (descriptor.pool_id, descriptor.key) != (self.pool_id, key):
                raise CorruptRecordError("it belongs to another pool or epoch")

        return await self._load(node, key, Descriptor, check)

    async def load_head(self, node: NodeClient, name: keys.IndexName) -> Head:
        def check(head: Head) -> None:
            if (head.pool_id, head.id, head.rows) != (self.pool_id, *name):
                raise CorruptRecordError("it belongs to another pool or index")

        return await self._load(node, name.key, Head, check)

    async def load_code(self, node: NodeClient, fingerprint: str) -> StoredCode:
        return await self._load(node, keys.CODES + fingerprint, StoredCode, lambda it: None)

    def writer(self, key: str, record: Record | None, guard: Guard = None) -> Request[None]:
        """A request that stores a record, encoded once for all nodes. None stores an empty key."""
        value = _stored(record)
        return lambda node: node.write(key, [value], guard)

    def comparer(self, key: str, record: Record | None, last: int | None = None) -> Request[bool]:
        """A request for whether a node's copy is this record, judged by its `last` bytes or all."""
        value = _stored(record)
        start = 0 if last is None else max(0, len(value) - last)

        async def compare(node: NodeClient) -> bool:
            return await node.read(key, start, len(value) - start + 1, small=True) == value[start:]

        return compare

    async def mark(self, node: NodeClient, key: str) -> None:
        """Store a marker or a claim, whose key says all."""
        await node.write(key, [b"\n"])

    async def _load(
        self, node: NodeClient, key: str, kind: type[R], check: Callable[[R], object]
    ) -> R:
        """`check` raises `CorruptRecordError` for a whole record that is not the one asked for."""
        try:
            record = kind.decode(await node.read(key, 0, kind.MAX_BYTES, small=True))
            check(record)
        except (CorruptRecordError, KeyDamagedError) as error:
            raise BadCopyError(f"damaged {kind.__name__.lower()}: {error}") from None
        return record


def _stored(record: Record | None) -> bytes:
    return b"" if record is None else record.encode()


async def read_identity(node: NodeClient) -> keys.Identity:
    return keys.parse_identity(listed.key for listed in (await node.listing(keys.POOL)).keys)


def is_lost(why: NodeError | None) -> bool:
    """Whether a failure is the node's word that it has no whole copy."""
    return isinstance(why, KeyDamagedError | KeyMissingError)


def no_copy(what: str, path: str, copies: Answers[T]) -> StorageError:
    kind = DataLossError if all(map(is_lost, copies.failures.values())) else UnavailableError
    obstacles = obstacles_in(map(fault_of, copies.failures.values()))
    return kind(f"no copy of {what} can be read", path, copies.describe(), obstacles)
