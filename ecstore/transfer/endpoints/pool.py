"""A pool as the source of a delete or a move.

Any ordinary listing may skip a file whose delete has reached only some nodes. If that delete then
crashes, the file comes back after the `rm` or `mv` that should have taken it has succeeded.
"""

import glob
import re
from bisect import bisect_left
from collections.abc import Callable
from itertools import takewhile

from fsspec.utils import glob_translate

from ecstore.fs.base import Base
from ecstore.store import changes
from ecstore.transfer.endpoints.base import Contents, Stored
from ecstore.util.tasks import map_bounded

_AT_ONCE = 16
_BRACKET = glob.escape("[")

Files = list[tuple[str, int]]
"""Full paths and sizes, sorted."""


class Settled(Stored):
    """Answers only from listings that it has settled, and keeps them. Make one for each call."""

    def __init__(self, fs: Base) -> None:
        super().__init__(fs)
        self._trees: dict[str, Files] = {}

    async def look(self, path: str, depth: int | None) -> Contents:
        files, found = await self._tree_around(path), Contents()
        if "/" not in path:
            found.folders.add(path)
        # "\0" sorts right after the path itself, and "0" right after all that is under it.
        for low, high in (path, path + "\0"), (path + "/", path + "0"):
            for file, size in files[bisect_left(files, (low,)) : bisect_left(files, (high,))]:
                parts = file[len(path) :].split("/")[1:]
                if depth is None or len(parts) <= depth:
                    found.files[file] = size
                levels = len(parts) if depth is None else min(len(parts), depth + 1)
                found.folders.update("/".join([path, *parts[:level]]) for level in range(levels))
        found.folders -= found.files.keys()
        return found

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        """By the rules of fsspec's `glob`."""
        parts = pattern.split("/")
        plain = takewhile(lambda part: not glob.has_magic(part.replace(_BRACKET, "")), parts)
        fixed = [part.replace(_BRACKET, "[") for part in plain]
        if not fixed:
            raise ValueError(f"{pattern!r}: to delete or move, spell out the pool's name")
        matches = re.compile(glob_translate(pattern)).match
        if len(parts) == len(fixed) + 1 and "**" not in pattern:
            return await self._children("/".join(fixed), matches)
        depth = None
        if "**" in pattern and maxdepth is not None:
            depth = pattern.partition("**")[0].count("/") - len(fixed) + maxdepth
        found = await self.look("/".join(fixed), depth)
        slash = "/" if pattern.endswith("/**") else ""
        return Contents(
            {file: size for file, size in found.files.items() if matches(file)},
            {folder for folder in found.folders if matches(folder + slash)},
        )

    async def _children(self, directory: str, matches: Callable[[str], object]) -> Contents:
        """Looks under no subdirectory but those that match."""
        pool, inside = self._fs._locate(directory)
        files, folders = await changes.settle_directory(pool, inside)
        named = ((pool.catalog.full_path(path), entry.size) for path, entry in files.items())
        found = Contents({path: size for path, size in named if matches(path)})
        possible = filter(matches, map(pool.catalog.full_path, folders))
        for each in await map_bounded(lambda path: self.look(path, 0), possible, _AT_ONCE):
            found.folders |= each.folders
        return found

    async def _tree_around(self, path: str) -> Files:
        above = path
        while above and above not in self._trees:
            above = above.rpartition("/")[0]
        if not above:
            pool, inside = self._fs._locate(path)
            live = await changes.settle_tree(pool, inside, to_remove=True)
            self._trees[path] = sorted((pool.catalog.full_path(p), e.size) for p, e in live.items())
        return self._trees[above or path]
