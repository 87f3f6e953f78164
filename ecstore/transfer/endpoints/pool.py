"""Pools as an endpoint. A path's first part is its pool, and the empty path holds every pool."""

import glob
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from itertools import chain, takewhile
from typing import Any, TypeVar

from fsspec.utils import glob_translate, stringify_path

from ecstore.client.client import Client
from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.recent import Question
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write import settling
from ecstore.store.write.batch import FEWEST_FILES
from ecstore.transfer.endpoints.base import Endpoint, Item, Listing, Stream
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

T = TypeVar("T")

_BRACKET = glob.escape("[")

Files = list[tuple[str, Entry]]
"""By full path."""


def strip_protocol(url: Any) -> str:
    path = re.sub("^ecstore(://|::)", "", stringify_path(url))
    return "/".join(part for part in path.split("/") if part not in ("", "."))


class OnePool:
    """In place of a `Client`, for a mount: it keeps to its pool if the name is redefined."""

    def __init__(self, pool: Pool) -> None:
        self.settings = pool.settings
        self._pool = pool

    def pool_names(self) -> list[str]:
        return [self._pool.name]

    def locate(self, full_path: str) -> tuple[Pool, str]:
        return self._pool, full_path.partition("/")[2]

    locate_file = locate


class Pools(Endpoint):
    """If it is listed for `removing` files, no pattern may stand for a pool's name."""

    def __init__(self, client: Client | OnePool, *, removing: bool = False) -> None:
        self.client = client
        self._removing = removing

    async def look(self, path: str, depth: int | None) -> Listing:
        if depth is None:
            files: Files = []
            tops = [path] if path else self.client.pool_names()
            for pool, inside in map(self.client.locate, tops):
                files += _full_paths(pool, await self._ask(pool, tree.find, inside))
            return _with_folders(tops, files)
        entry = await self.entry(path)
        found = Listing({path: entry} if entry else {})
        if depth == 0:
            return Listing(folders={path}) if not entry and await self.is_directory(path) else found
        level = {path}
        while level and depth:
            below = Listing()
            for each in await map_bounded(self.children, sorted(level), NAMES_AT_ONCE):
                below.add(each)
            found.add(below)
            if path and (below or "/" not in path):
                found.folders.add(path)
            level, depth = below.folders, depth - 1
        found.folders -= found.files.keys()
        return found

    async def files_among(self, paths: Collection[str]) -> dict[str, Item]:
        found = await self.lookups(paths)
        return {path: entry for path, (_, _, name) in found.items() if (entry := name.live)}

    async def lookups(self, paths: Iterable[str]) -> dict[str, tuple[Pool, str, PathVersions]]:
        """One vote for those that are many in their pool. The rest, and failures, are left out."""
        by_pool: dict[Pool, dict[str, str]] = {}
        for full_path in paths:
            with suppress(OSError, ValueError):
                pool, path = self.client.locate_file(full_path)
                by_pool.setdefault(pool, {})[full_path] = path
        seen: dict[str, tuple[Pool, str, PathVersions]] = {}
        for pool, files in by_pool.items():
            with suppress(OSError):
                if len(files) >= FEWEST_FILES:
                    await pool.members.connect()
                    found = await self._look_up_many(pool, set(files.values()))
                    seen |= {full: (pool, path, found[path]) for full, path in files.items()}
        return seen

    async def _look_up_many(self, pool: Pool, paths: set[str]) -> dict[str, PathVersions]:
        return (await pool.catalog.lookup_many(paths))[0]

    async def entry(self, path: str) -> Entry | None:
        """The file at this very path."""
        if not path:
            return None
        pool, inside = self.client.locate(path)
        return (await self._ask(pool, Catalog.lookup, inside)).live if inside else None

    async def children(self, path: str) -> Listing:
        """Unlike `look`, this shows a folder that has the name of a file."""
        if not path:
            return Listing(folders=set(self.client.pool_names()))
        pool, inside = self.client.locate(path)
        files, folders = await self._ask(pool, tree.children, inside)
        found = sort_out(_full_paths(pool, files))
        found.folders.update(map(pool.catalog.full_path, folders))
        return found

    async def is_directory(self, path: str) -> bool:
        if not path:
            return True
        pool, inside = self.client.locate(path)
        return not inside or await self._ask(pool, tree.is_directory, inside)

    async def _ask(self, pool: Pool, question: Question[T], path: str) -> T:
        return await question(pool.catalog, path)

    async def glob(self, pattern: str, maxdepth: int | None) -> Listing:
        """By the rules of fsspec's `glob`."""
        parts = pattern.split("/")
        plain = takewhile(lambda part: not glob.has_magic(part.replace(_BRACKET, "")), parts)
        fixed = [part.replace(_BRACKET, "[") for part in plain]
        if self._removing and not fixed:
            raise ValueError(f"{pattern!r}: to delete or move, spell out the pool's name")
        root, matches = "/".join(fixed), re.compile(glob_translate(pattern)).match
        if "**" in pattern:
            above = pattern.partition("**")[0].count("/") - len(fixed)
            found = await self.look(root, None if maxdepth is None else above + maxdepth)
        else:
            found = await self._candidates(root, len(parts) - len(fixed), matches)
        slash = "/" if pattern.endswith("/**") else ""
        return Listing(
            {file: entry for file, entry in found.files.items() if matches(file)},
            {folder for folder in found.folders if matches(folder + slash)},
        )

    async def _candidates(self, root: str, depth: int, matches: Callable[[str], object]) -> Listing:
        """At least the matches, which all lie `depth` levels under the root."""
        return await self.look(root, depth)

    def strip(self, path: str) -> str:
        return strip_protocol(path)

    def label(self, path: str) -> str:
        return f"ecstore://{path}"

    async def was_deleted(self, path: str) -> bool:
        pool, inside = self.client.locate(path)
        return await tree.has_history(pool.catalog, inside)

    def may_be_literal(self, pattern: str) -> bool:
        """A pool's own name can be a pattern too, but never a literal one."""
        return not glob.has_magic(pattern.partition("/")[0])


class RecentPools(Pools):
    """Reuses answers for `listings_expiry_time`, so no change may be planned from it."""

    async def _ask(self, pool: Pool, question: Question[T], path: str) -> T:
        return await pool.recent.ask(question, path)

    async def _look_up_many(self, pool: Pool, paths: set[str]) -> dict[str, PathVersions]:
        return await pool.recent.lookups(paths)


class KeptVersion(Pools):
    """With a version's id, a path names one file, which may since have been deleted."""

    async def look(self, path: str, depth: int | None) -> Listing:
        return Listing({path: Stream()})

    files_among = Endpoint.files_among


class SettledPools(Pools):
    """The source of a delete or a move. It keeps its listings, so make one for each call.

    An ordinary listing may skip a file whose delete has reached only some nodes. If that delete
    then crashes, the file comes back after the `rm` or `mv` that should have taken it.
    """

    def __init__(self, client: Client | OnePool) -> None:
        super().__init__(client, removing=True)
        self._trees: dict[str, Files] = {}

    files_among = Endpoint.files_among  # a lookup settles nothing

    async def look(self, path: str, depth: int | None) -> Listing:
        files = await self._tree_around(path)
        # "\0" sorts right after the path itself, and "0" right after all that is under it.
        own, below = (
            files[bisect_left(files, (low,)) : bisect_left(files, (high,))]
            for low, high in ((path, path + "\0"), (path + "/", path + "0"))
        )
        found = _with_folders([path], own + below)
        if depth is None:
            return found
        most = path.count("/") + depth
        return Listing(
            {file: entry for file, entry in found.files.items() if file.count("/") <= most},
            {folder for folder in found.folders if folder.count("/") <= most},
            {folder: entry for folder, entry in found.records.items() if folder.count("/") < most},
        )

    async def _candidates(self, root: str, depth: int, matches: Callable[[str], object]) -> Listing:
        """A pattern for one directory looks under no subdirectory but those that match."""
        if depth != 1:
            return await self.look(root, depth)
        pool, inside = self.client.locate(root)
        files, folders = await settling.settle_directory(pool, inside)
        found = sort_out(_full_paths(pool, files))
        possible = filter(matches, map(pool.catalog.full_path, folders))
        for each in await map_bounded(lambda path: self.look(path, 0), possible, NAMES_AT_ONCE):
            found.folders |= each.folders
        return found

    async def _tree_around(self, path: str) -> Files:
        above = path
        while above and above not in self._trees:
            above = above.rpartition("/")[0]
        if not above:
            pool, inside = self.client.locate(path)
            live = await settling.settle_tree(pool, inside, to_remove=True)
            self._trees[path] = sorted(_full_paths(pool, live))
        return self._trees[above or path]


def _full_paths(pool: Pool, files: dict[str, Entry]) -> Files:
    return [(pool.catalog.full_path(path), entry) for path, entry in files.items()]


def sort_out(versions: Iterable[tuple[str, Entry]]) -> Listing:
    """The store lists folders' records among the files."""
    found = Listing()
    for path, entry in versions:
        if entry.type == "folder":
            found.records[names.recorded_folder(path) or ""] = entry
        else:
            found.files[path] = entry
    return found


def _with_folders(tops: list[str], files: Iterable[tuple[str, Entry]]) -> Listing:
    """The files, and the folders between them and the tops. A file hides a folder of its name."""
    found = sort_out(files)
    found.folders = {top for top in tops if "/" not in top}
    for path in chain(found.files, map(names.record_path, found.records)):
        while path not in tops and (path := path.rpartition("/")[0]) not in found.folders:
            found.folders.add(path)
    found.folders -= found.files.keys()
    return found
