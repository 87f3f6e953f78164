"""Which files a bulk call means, and where each one goes.

A name that exists is always taken literally, even if it looks like a pattern.
"""

import errno
import glob
import os
import posixpath
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Protocol

from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import other_paths, stringify_path

from ecstore.fs import listing, local_files
from ecstore.fs.client import Client
from ecstore.store.concurrency import map_bounded
from ecstore.store.transfer import blocking

Found = dict[str, bool]
"""Paths, each with whether it is a directory."""

_AT_ONCE = 32


class Side(Protocol):
    """Either end of a transfer."""

    def strip(self, path: str) -> str: ...

    async def look(self, path: str, depth: int | None) -> Found:
        """The path itself, if it exists, and what is up to `depth` levels under it."""

    async def glob(self, pattern: str, maxdepth: int | None) -> Found: ...

    async def is_directory(self, path: str) -> bool: ...


class Stored:
    def __init__(self, fs: Any, client: Client) -> None:
        self._fs = fs
        self._client = client

    def strip(self, path: str) -> str:
        return str(self._fs._strip_protocol(path))

    async def look(self, path: str, depth: int | None) -> Found:
        if depth != 0:
            return _kinds(await listing.find(self._client, path, depth, withdirs=True))
        try:
            return _kinds({path: await listing.info(self._client, path)})
        except FileNotFoundError:
            return {}

    async def glob(self, pattern: str, maxdepth: int | None) -> Found:
        return _kinds(await self._fs._glob(pattern, maxdepth=maxdepth, detail=True))

    async def is_directory(self, path: str) -> bool:
        return await listing.is_directory(self._client, path)


class Local:
    def strip(self, path: str) -> str:
        return str(LocalFileSystem._strip_protocol(path))

    async def look(self, path: str, depth: int | None) -> Found:
        def look() -> Found:
            if not os.path.isdir(path):
                return {path: False} if os.path.lexists(path) else {}
            return {path: True} | dict(local_files.walk(path, depth) if depth != 0 else ())

        return await blocking(look)

    async def glob(self, pattern: str, maxdepth: int | None) -> Found:
        matches = await blocking(LocalFileSystem().glob, pattern, maxdepth)
        return await blocking(lambda: {path: os.path.isdir(path) for path in matches})

    async def is_directory(self, path: str) -> bool:
        return await blocking(os.path.isdir, path)


@dataclass
class Selection:
    found: Found = field(default_factory=dict)
    root: str | None = None
    """The one path that was named, unless it was a pattern or one of a list."""

    @property
    def files(self) -> list[str]:
        return sorted(path for path, is_directory in self.found.items() if not is_directory)


def is_many(paths: object) -> bool:
    return isinstance(paths, list | tuple | set)


def is_pattern(path: str, *, destructive: bool = False) -> bool:
    """Brackets are common in names, so they alone never widen a delete or a move."""
    return "*" in path or "?" in path or (not destructive and glob.has_magic(path))


async def select(
    side: Side, paths: Any, recursive: bool, maxdepth: int | None, *, destructive: bool = False
) -> Selection:
    """Raises `FileNotFoundError` for a path or pattern that names nothing."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    if is_many(paths):
        parts = await map_bounded(
            lambda path: select(side, path, recursive, maxdepth, destructive=destructive),
            paths,
            _AT_ONCE,
        )
        return Selection({path: kind for part in parts for path, kind in part.found.items()})
    path = side.strip(paths)
    pattern = is_pattern(path, destructive=destructive)
    # The pool's own name can be a pattern too, but never a literal one.
    literal_possible = not pattern or not glob.has_magic(path.partition("/")[0])
    if literal_possible and (found := await side.look(path, maxdepth if recursive else 0)):
        return Selection(found, path)
    found = await side.glob(path, maxdepth) if pattern else {}
    if not found:
        raise listing.not_found(path)
    if recursive and (maxdepth is None or maxdepth > 1):
        depth = None if maxdepth is None else maxdepth - 1
        directories = [match for match, is_directory in found.items() if is_directory]
        for below in await map_bounded(lambda each: side.look(each, depth), directories, _AT_ONCE):
            found |= below
    return Selection(found)


async def pair_up(
    source_side: Side,
    source: Any,
    target_side: Side,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    destructive: bool = False,
) -> list[tuple[str, str]]:
    """Each file to transfer and its target, by the rules of fsspec's `copy`."""
    if is_many(source) and is_many(target):
        return await _zip(source_side, source, target_side, target, recursive)
    chosen = await select(source_side, source, recursive, maxdepth, destructive=destructive)
    files = chosen.files
    if destructive and not recursive and len(files) < len(chosen.found):
        directory = next(path for path, is_directory in chosen.found.items() if is_directory)
        raise IsADirectoryError(errno.EISDIR, "Is a directory; pass recursive=True", directory)
    if is_many(target):
        return await _zip(source_side, files, target_side, target, recursive)
    into = _ends_in_slash(target) or await target_side.is_directory(target_side.strip(target))
    target = target_side.strip(target)
    if chosen.root is not None:
        inside = into and (files == [chosen.root] or not _ends_in_slash(source))
        base = posixpath.join(target, posixpath.basename(chosen.root)) if inside else target
        return _distinct([(file, base + file[len(chosen.root.rstrip("/")) :]) for file in files])
    # Matched directories count towards the common prefix, which is cut off.
    sources = sorted(chosen.found) if recursive and maxdepth is None else files
    if not sources:
        return []
    targets = other_paths(sources, target, exists=len(sources) == 1, flatten=is_many(source))
    return _distinct([(s, t) for s, t in zip(sources, targets, strict=True) if not chosen.found[s]])


async def _zip(
    source_side: Side, sources: Any, target_side: Side, targets: Any, recursive: bool
) -> list[tuple[str, str]]:
    if len(sources) != len(targets):
        raise ValueError(f"{len(sources)} sources cannot go to {len(targets)} targets")

    async def expand(pair: tuple[str, str]) -> list[tuple[str, str]]:
        source, target = source_side.strip(pair[0]), target_side.strip(pair[1])
        if not (found := await source_side.look(source, None if recursive else 0)):
            raise listing.not_found(source)
        return [(file, target + file[len(source) :]) for file in Selection(found).files]

    expanded = await map_bounded(expand, zip(sources, targets, strict=True), _AT_ONCE)
    return _distinct(list(dict.fromkeys(pair for pairs in expanded for pair in pairs)))


def _distinct(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    for target, count in Counter(target for _, target in pairs).most_common(1):
        if count > 1:
            raise ValueError(f"{count} files would all be written to {target!r}")
    return pairs


def _ends_in_slash(path: Any) -> bool:
    return bool(stringify_path(path).endswith(("/", os.sep)))


def _kinds(infos: dict[str, listing.Info]) -> Found:
    return {path: info["type"] == "directory" for path, info in infos.items()}
