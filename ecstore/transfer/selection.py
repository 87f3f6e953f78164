"""Which files a call's names and patterns mean.

A name that exists is always taken literally, even if it looks like a pattern.
"""

import errno
import glob
import os
from typing import Any, NamedTuple

from fsspec.utils import stringify_path

from ecstore.transfer.endpoints.base import Endpoint, Listing, is_pattern, not_found
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded


class Selection(NamedTuple):
    found: Listing
    root: str | None = None
    """The one path that was named, unless it was a pattern or one of a list."""

    @property
    def files(self) -> list[str]:
        return sorted(self.found.files)

    @property
    def paths(self) -> list[str]:
        return sorted({*self.found.files, *self.found.folders})


def is_many(paths: object) -> bool:
    return isinstance(paths, list | tuple | set)


async def select(
    endpoint: Endpoint,
    paths: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    wary: bool = False,
    slashed: bool = False,
) -> Selection:
    """Raises `FileNotFoundError` for a path or pattern that names nothing.

    A pattern that ends in a slash, or is `slashed` since it did, matches only directories. Deletes,
    moves and the command line are `wary`: in doubt, they take a name literally.
    """
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    if is_many(paths):
        named = [endpoint.strip(path) for path in paths if not ends_in_slash(path)]
        found = Listing({} if recursive else await endpoint.files_among(named))
        for part in await map_bounded(
            lambda path: select(endpoint, path, recursive, maxdepth, wary=wary),
            [path for path in paths if endpoint.strip(path) not in found.files],
            FILES_AT_ONCE,
        ):
            found.add(part.found)
        return Selection(found)
    path = endpoint.strip(paths)
    pattern = is_pattern(path, wary=wary)
    literal_possible = not pattern or endpoint.may_be_literal(path)
    if literal_possible and (found := await endpoint.look(path, maxdepth if recursive else 0)):
        return Selection(found, path)
    # Repeating the delete of a file named `*` must not take its neighbours.
    if pattern and wary and literal_possible and await endpoint.was_deleted(path):
        problem = "No such file; one of this very name was deleted, so it is no pattern"
        raise FileNotFoundError(errno.ENOENT, problem, path)
    found = Listing()
    if pattern:
        found = await endpoint.glob(await _spare_brackets(endpoint, path, wary), maxdepth)
    if slashed or ends_in_slash(paths):
        found = Listing(folders=found.folders)
    if not found:
        raise not_found(path)
    if recursive and (maxdepth is None or maxdepth > 1):
        depth = None if maxdepth is None else maxdepth - 1
        folders = sorted(found.folders)
        for below in await map_bounded(
            lambda each: endpoint.look(each, depth), folders, FILES_AT_ONCE
        ):
            found.add(below)
    return Selection(found)


async def _spare_brackets(endpoint: Endpoint, pattern: str, wary: bool) -> str:
    """`photos [2019]/*` means what is in that directory, and never what is in `photos 2`."""
    parts = pattern.split("/")
    for index, part in enumerate(parts):
        if "[" in part and not is_pattern(part, wary=True):
            prefix = "/".join(pattern.split("/")[: index + 1])
            if wary or (endpoint.may_be_literal(prefix) and await endpoint.is_directory(prefix)):
                parts[index] = glob.escape(part)
    return "/".join(parts)


def ends_in_slash(path: Any) -> bool:
    return bool(stringify_path(path).endswith(("/", os.sep)))
