"""A node in memory."""

import random
import time
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

from ecstore.nodes.base import (
    Bytes,
    KeyMissingError,
    Listed,
    Node,
    NodeUnreachableError,
    Page,
)
from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.keys import check_key, check_prefix, is_hidden

__all__ = ["FaultyNode", "MemoryNode", "Stored"]

_numbers = count()


class Stored(NamedTuple):
    value: bytes
    mtime_ns: int


class MemoryNode(Node):
    """Uses no threads and never suspends, so a run with it can be replayed exactly.

    `values` is there to be inspected and damaged. `clock` gives mtimes in nanoseconds, and a
    `seed` shuffles listings. A listing shows the node as it was at its first page.
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        domain: str | None = None,
        clock: Callable[[], int] = time.time_ns,
        page_size: int = 1000,
        seed: int | None = None,
        exists: bool = True,
    ) -> None:
        self.url = self.name = f"memory://{next(_numbers) if name is None else name}"
        self.domain = domain or self.name
        self.values: dict[str, Stored] = {}
        self.exists = exists
        self.page_size = page_size
        self._clock = clock
        self._random = None if seed is None else random.Random(seed)
        self._created = False

    def location(self) -> tuple[str, ...]:
        return ("memory", self.name)

    async def create(self) -> bool:
        missing = not self.exists
        self._created |= missing
        self.exists = True
        return missing

    async def undo_create(self) -> None:
        if self._created and not self.values:
            self.exists = self._created = False

    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        check_key(key)
        self._check_anchor()
        self.values[key] = Stored(b"".join(chunks), self._clock())

    async def read(self, key: str, start: int, length: int) -> Bytes:
        return self._get(key).value[start : start + length]

    async def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        check_prefix(prefix)
        self._check_exists()
        entries = cursor if isinstance(cursor, tuple) else self._scan(prefix, recursive, details)
        page = entries[: min(limit or self.page_size, self.page_size)]
        return Page(
            [entry for entry in page if isinstance(entry, Listed)],
            [entry for entry in page if isinstance(entry, str)],
            entries[len(page) :] or None,
        )

    async def delete(self, keys: Sequence[str]) -> None:
        checked = [check_key(key) for key in keys]
        self._check_anchor()
        for key in checked:
            self.values.pop(key, None)

    async def copy(self, source: str, target: str) -> None:
        check_key(target)
        self._check_anchor()
        self.values[target] = self._get(source)  # keeps the mtime, as a hard link does

    def _get(self, key: str) -> Stored:
        check_key(key)
        self._check_exists()
        if key not in self.values:
            raise KeyMissingError("no such key")
        return self.values[key]

    def _scan(self, prefix: str, recursive: bool, details: bool) -> tuple[Listed | str, ...]:
        found: dict[str, Listed | str] = {}
        for key in sorted(key for key in self.values if key.startswith(prefix)):
            end = 0 if recursive else key.find("/", len(prefix)) + 1
            if end:
                found[key[:end]] = key[:end]
            else:
                value, mtime_ns = self.values[key]
                found[key] = Listed(key, len(value), mtime_ns) if details else Listed(key)
        entries = [entry for name, entry in found.items() if not is_hidden(name)]
        if self._random:
            self._random.shuffle(entries)
        return tuple(entries)

    def _check_exists(self) -> None:
        if not self.exists:
            raise NodeUnreachableError("the node does not exist")

    def _check_anchor(self) -> None:
        self._check_exists()
        if self.anchor is not None and self.anchor not in self.values:
            raise NodeUnreachableError("the node's marker is gone")
