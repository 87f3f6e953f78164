"""The sides of a transfer: what a pool or a disk holds at a path, asked in one way."""

import errno
import glob
import math
import os
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import glob_translate

from ecstore.fs import listing
from ecstore.fs.base import Base
from ecstore.store.namespace import tree
from ecstore.transfer.local.walk import Seen, join, walk
from ecstore.util import long_paths
from ecstore.util.local_names import to_local, to_stored
from ecstore.util.threads import blocking

_REFUSALS = {
    "link": (errno.EINVAL, "Not moved: a pool cannot hold a symbolic link"),
    "broken link": (errno.EINVAL, "Not stored: it is a broken link"),
    "special": (errno.EINVAL, "Not stored: it is a special file"),
    "loop": (errno.ELOOP, "Not stored: it links back to its own parent"),
}


@dataclass
class Contents:
    files: dict[str, int | None] = field(default_factory=dict)
    """Each with its size, if that is known."""
    folders: set[str] = field(default_factory=set)
    empty_folders: list[str] = field(default_factory=list)
    refused: list[OSError] = field(default_factory=list)
    """What is there but cannot be stored."""

    @classmethod
    def of(cls, infos: dict[str, Any]) -> Self:
        folders = {path for path, info in infos.items() if info["type"] == "directory"}
        return cls({p: info.get("size") for p, info in infos.items() if p not in folders}, folders)

    def __bool__(self) -> bool:
        return bool(self.files or self.folders or self.refused)

    def add(self, other: "Contents") -> None:
        self.files |= other.files
        self.folders |= other.folders
        self.empty_folders += other.empty_folders
        self.refused += other.refused


def is_pattern(path: str, *, wary: bool = False) -> bool:
    """Brackets are common in names, so alone they never widen a `wary` call, such as a delete."""
    return "*" in path or "?" in path or (not wary and glob.has_magic(path))


class Side(ABC):
    @abstractmethod
    async def look(self, path: str, depth: int | None) -> Contents:
        """The path itself, if it exists, and what is up to `depth` levels under it."""

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        """The matches alone, and nothing under them."""
        return Contents()

    async def is_directory(self, path: str) -> bool:
        return bool((await self.look(path, 0)).folders)

    def strip(self, path: str) -> str:
        return path

    def label(self, path: str) -> str:
        """How messages name it."""
        return path

    def stored_name(self, name: str) -> str:
        """One of this side's names, as a pool spells it."""
        return name

    def own_name(self, name: str) -> str:
        """The reverse."""
        return name

    def may_be_literal(self, pattern: str) -> bool:
        return True

    async def was_deleted(self, path: str) -> bool:
        """Whether a path that does not exist is known to have done so."""
        return False

    def check_target(self, source: str, target: str) -> None:  # noqa: B027 (optional)
        """Raise `ValueError` if the file must not be written here."""


class Stored(Side):
    def __init__(self, fs: Base) -> None:
        self._fs = fs

    async def look(self, path: str, depth: int | None) -> Contents:
        if depth != 0:
            return Contents.of(await listing.find(self._fs._client, path, depth, withdirs=True))
        try:
            return Contents.of({path: await listing.info(self._fs._client, path)})
        except FileNotFoundError:
            return Contents()

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        return Contents.of(await self._fs._glob(pattern, maxdepth=maxdepth, detail=True))

    async def is_directory(self, path: str) -> bool:
        return await listing.is_directory(self._fs._client, path)

    def strip(self, path: str) -> str:
        return str(self._fs._strip_protocol(path))

    def label(self, path: str) -> str:
        return f"ecstore://{path}"

    async def was_deleted(self, path: str) -> bool:
        pool, inside = self._fs._locate(path)
        return await tree.has_history(pool.catalog, inside)

    def may_be_literal(self, pattern: str) -> bool:
        """A pool's own name can be a pattern too, but never a literal one."""
        return not glob.has_magic(pattern.partition("/")[0])


class Local(Side):
    def __init__(self, *, follow_links: bool = True) -> None:
        self._follow_links = follow_links

    async def look(self, path: str, depth: int | None) -> Contents:
        return await blocking(self._look, path, depth)

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        def look_at_each() -> Contents:
            found = Contents()
            for match in self.matches(pattern, maxdepth):
                found.add(self._look(match, 0))
            return found

        return await blocking(look_at_each)

    async def is_directory(self, path: str) -> bool:
        return await blocking(long_paths.is_directory, path)

    def matches(self, pattern: str, maxdepth: int | None) -> list[str]:
        if "**" not in pattern:
            return list(LocalFileSystem().glob(pattern, maxdepth))
        # fsspec's walk calls itself for each level, and passes over paths that are too long.
        root = re.split(r"[*?[]", pattern)[0].rpartition("/")[0] + "/"
        levels = pattern[len(root) : pattern.index("**")].count("/") + (maxdepth or math.inf)
        rule, found = re.compile(glob_translate(pattern)), []

        def visit(seen: Seen) -> bool:
            if rule.match(path := root + seen.name):
                found.append(path.rstrip("/") or "/")
            return not seen.name or seen.name.count("/") + 1 < levels

        walk(root, visit, follow_links=False)
        return sorted(found)

    def strip(self, path: str) -> str:
        return str(LocalFileSystem._strip_protocol(path))

    def stored_name(self, name: str) -> str:
        return to_stored(name)

    def own_name(self, name: str) -> str:
        return to_local(name)

    def check_target(self, source: str, target: str) -> None:
        """On Windows a stored name could hold a separator or a drive, and so leave the target."""
        if os.name == "nt" and ("\\" in source or ":" in source):
            raise ValueError(f"{source!r} cannot be saved as {target!r} on Windows")

    def _look(self, root: str, depth: int | None) -> Contents:
        found = Contents()
        try:
            long_paths.status(root)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.EINVAL):  # the second is Windows's, for a `*`
                return found
            raise

        def visit(seen: Seen) -> bool:
            path = join(root, seen.name)
            if seen.kind == "folder":
                found.folders.add(path)
            elif seen.kind == "file":
                found.files[path] = seen.status.st_size
            elif seen.kind == "special" and self._follow_links and not seen.name:
                found.files[path] = None  # a pipe or device that was named is read, as by cp
            else:
                found.refused.append(OSError(*_REFUSALS[seen.kind], path))
            return depth is None or depth > (seen.name.count("/") + 1 if seen.name else 0)

        walked = walk(root, visit, follow_links=self._follow_links)
        found.empty_folders += [join(root, name) for name in walked.empty_folders]
        found.refused += walked.failures.values()
        found.refused += (
            OSError(errno.ENOENT, "Not stored: it vanished", join(root, name))
            for name in walked.vanished
        )
        return found
