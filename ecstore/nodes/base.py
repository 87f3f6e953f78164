"""The interface that every kind of node implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

T = TypeVar("T")

Bytes = bytes | bytearray | memoryview

Take = Callable[[int], Bytes]
"""Returns the next so many bytes of a range: fewer only at its end."""


def pieces_of(data: Bytes) -> Take:
    rest = memoryview(data)

    def take(size: int) -> Bytes:
        nonlocal rest
        piece, rest = rest[:size], rest[size:]
        return piece

    return take


class NodeError(Exception):
    """A request failed. The message is the cause alone, on one line, without the node's name.

    Not an `OSError`, so that no caller can mistake one node's trouble for a missing file.
    """


class KeyMissingError(NodeError):
    """The node said for certain that it has no such key to read or copy."""


class KeyDamagedError(NodeError):
    """The node is up, and says that its own copy of this key cannot be read, as on a bad sector."""


class KeyArchivedError(NodeError):
    """The node has the key, in a storage class that must be restored before it can be read."""


class NodeFullError(NodeError):
    """The node has no room for a write or copy: its disk is full, or it is over its quota."""


class TransientNodeError(NodeError):
    """The same request may work in a moment: a server error, a dropped connection."""


class ThrottledError(TransientNodeError):
    """The node asks for fewer requests, and may say for how many seconds."""

    def __init__(self, cause: str, retry_after: float | None = None) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class NodeUnreachableError(NodeError):
    """Nothing is there: a refused connection, a timeout, a missing bucket or directory."""


class Listed(NamedTuple):
    """A key in a listing. Size and time are 0 unless the listing was asked for `details`."""

    key: str
    size: int = 0
    mtime_ns: int = 0


class ListedInArchive(Listed):
    """A key in an archival storage class. Only a read shows whether it has been restored."""

    __slots__ = ()


class Page(NamedTuple):
    """Part of a listing. It may be empty before the end; only `cursor is None` ends it."""

    keys: Sequence[Listed]
    folders: Sequence[str] = ()
    cursor: object | None = None


@dataclass(frozen=True)
class Timeouts:
    """Seconds that a node's own client waits to connect, and for the next byte."""

    connect: float = 5.0
    read: float = 30.0


class Node(ABC):
    """A directory or a bucket and prefix, holding write-once keys.

    Keys are `/`-separated lowercase ASCII, at most 255 bytes a part and 768 in all. No part is
    empty or starts with a dot, and no key is also a folder. A node is built as
    `cls(url, timeouts)`, which does no I/O and raises `ValueError` for a bad URL. Requests never
    block the event loop, never retry, never hold up process exit, and fail only with `NodeError`.
    One that can take long calls `report_progress` as it moves, or it may be taken for silence.
    """

    url: str
    """The canonical URL, with its options. It holds no secret and reopens the same node."""

    name: str
    """How messages name the node: short, and enough to tell it from the others."""

    domain: str
    """The URL's `domain` option, or else what this node is likely to fail with."""

    request_price: int = 4096
    """One request costs as much as moving this many bytes."""

    anchor: str | None = None
    """A key that the store has seen here. A node that can check it at no cost refuses to write,
    copy, delete or list other folders without it, so that a dead mount is noticed at once."""

    @abstractmethod
    def location(self) -> tuple[str, ...]:
        """Where the node really is. One location is a prefix of another if their nodes nest."""

    @abstractmethod
    async def create(self) -> bool:
        """Make the directory or bucket if it is missing, and return whether it was.

        No other request ever makes it: a missing disk must not become an empty node.
        """

    @abstractmethod
    async def undo_create(self) -> None:
        """Remove what `create` made on this instance, provided that it holds no key."""

    @abstractmethod
    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        """Store the chunks, joined, durably and all or nothing. An existing value is replaced."""

    @abstractmethod
    async def read(self, key: str, start: int, length: int) -> Bytes:
        """Return `value[start:start + length]`: fewer bytes only if the value ends first.

        `length` is at least 1, and may be a mere limit far past the end of a small value.
        """

    @abstractmethod
    async def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        """Return a page of the keys under `prefix` (empty, or ending in `/`), in any order.

        Keys and folders are whole, from the node's root, and folders end in `/`. Only a listing
        that is not recursive has folders, and some of them may be empty. If a key is deleted while
        a listing runs, after a later-sorting one was written to its folder, at least one of the
        two is listed. A cursor may be sent again after a `TransientNodeError`. `limit` is a hint
        that a page of that many keys will do.
        """

    @abstractmethod
    async def delete(self, keys: Sequence[str]) -> None:
        """Remove the keys. A missing one is no error, and a crash may bring one back."""

    @abstractmethod
    async def copy(self, source: str, target: str) -> None:
        """Give `target` the value of `source`, durably, without moving it through the client."""

    async def read_in_pieces(
        self, key: str, start: int, length: int, consume: Callable[[Take], T]
    ) -> T:
        """As `read`, but return what `consume` makes of the range, which it takes piece by piece.

        A node saves a pass over memory by calling it on a thread of its own, as the bytes arrive.
        """
        return consume(pieces_of(await self.read(key, start, length)))

    def caveats(self) -> Sequence[str]:
        """What its owner should know, as learnt from the requests so far. It makes none itself.

        `init` and `status` ask after writing and deleting a key, and show each as a warning.
        """
        return ()

    async def warm_up(self) -> None:  # noqa: B027 (optional)
        """Do slow local set-up, such as imports, so that it is not taken for a slow node."""

    async def space(self) -> tuple[int, int] | None:
        """Free and total bytes, where the node knows them."""
        return None

    async def sweep(self, before_ns: int) -> int:
        """Remove what interrupted writes left before that time, and return its size in bytes."""
        return 0
