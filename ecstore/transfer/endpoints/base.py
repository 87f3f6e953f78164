"""The questions that every endpoint answers, and the listing that it answers with."""

import errno
import glob
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ecstore.format.keys import Entry, FileType
from ecstore.transfer.local.attributes import OnDisk


class Stream(NamedTuple):
    """A file of which at most the size is known."""

    size: int | None = None
    mtime_ns: None = None
    type: FileType = "file"


Item = Entry | OnDisk | Stream
"""A listed file: in a pool, on a disk or elsewhere."""


@dataclass
class Listing:
    files: dict[str, Item] = field(default_factory=dict)
    """Links too."""
    folders: set[str] = field(default_factory=set)
    records: dict[str, Item] = field(default_factory=dict)
    """By folder, those whose own time and mode are known, and which exist even when empty."""
    empty_folders: list[str] = field(default_factory=list)
    refused: list[OSError] = field(default_factory=list)
    """What is there but cannot be stored."""

    def __bool__(self) -> bool:
        return bool(self.files or self.folders or self.records or self.refused)

    def add(self, other: "Listing") -> None:
        self.files |= other.files
        self.folders |= other.folders
        self.records |= other.records
        self.empty_folders += other.empty_folders
        self.refused += other.refused


class Endpoint(ABC):
    @abstractmethod
    async def look(self, path: str, depth: int | None) -> Listing:
        """The path itself, if it exists, and what is up to `depth` levels under it."""

    async def files_among(self, paths: Collection[str]) -> dict[str, Item]:
        """Some or all of those that are files, if that is cheaper than a `look` at each."""
        return {}

    async def glob(self, pattern: str, maxdepth: int | None) -> Listing:
        """The matches alone, and nothing under them."""
        return Listing()

    async def is_directory(self, path: str) -> bool:
        return bool((await self.look(path, 0)).folders)

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        """What to upload from or download to: a file object or, for a disk, the path."""
        yield path

    def strip(self, path: str) -> str:
        return path

    def label(self, path: str) -> str:
        """How messages name it."""
        return path

    def stored_name(self, name: str) -> str:
        """One of this endpoint's names, as a pool spells it."""
        return name

    def own_name(self, name: str) -> str:
        """The reverse."""
        return name

    def may_be_literal(self, pattern: str) -> bool:
        return True

    async def was_deleted(self, path: str) -> bool:
        """Whether a path that does not exist is known to have done so."""
        return False


def is_pattern(path: str, *, wary: bool = False) -> bool:
    """Brackets are common in names, so alone they never widen a `wary` call, such as a delete."""
    return "*" in path or "?" in path or (not wary and glob.has_magic(path))


def not_found(path: object) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file or directory", path)


def needs_recursive(path: str) -> IsADirectoryError:
    return IsADirectoryError(errno.EISDIR, "Is a directory; pass recursive=True", path)
