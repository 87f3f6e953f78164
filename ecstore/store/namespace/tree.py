"""Directories, which exist only as long as a live file is under them."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.store.namespace.catalog import FIRST_PAGE_KEYS, Catalog, PathVersions, Scan
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_GUESSES = 2
_FULL_PAGE_KEYS = 1000


class Children(NamedTuple):
    files: dict[str, Entry]
    directories: list[str]


def is_under(path: str, directory: str) -> bool:
    return not directory or path.startswith(directory + "/")


def prefixes_of(path: str) -> list[str]:
    """The prefixes that hold a path's own versions and everything under it."""
    everything = names.tree_of(path).everything
    own = names.folder_of(path) if path else everything
    return [everything] if own.startswith(everything) else [everything, own]


async def find(catalog: Catalog, path: str) -> dict[str, Entry]:
    """The file at a path, if there is one, and every file under it."""
    scan = await catalog.scan(path, prefixes_of(path))
    return await files_at(catalog, scan.names.values(), path)


async def files_at(
    catalog: Catalog, scanned: Iterable[PathVersions], path: str
) -> dict[str, Entry]:
    """As `find`, from a scan of the path's prefixes, which may hold other names too."""
    files = await live_files(catalog, scanned, path)
    return {p: entry for p, entry in files.items() if p == path or is_under(p, path)}


async def children(catalog: Catalog, directory: str) -> Children:
    scan = await scan_directory(catalog, directory)
    files, certain, possible = await classify(catalog, scan, directory)
    alive = await _existing(catalog, directory, possible, len(scan.names))
    return Children(files, sorted({*certain, *alive}))


async def _existing(catalog: Catalog, parent: str, folders: list[str], own: int) -> Iterable[str]:
    """Which subdirectories exist. If the tree is small, one page of it answers for them all.

    That page also holds the parent's `own` names.
    """
    whole = all(names.tree_of(each).whole for each in folders)
    if whole and 1 < len(folders) < _FULL_PAGE_KEYS - own:
        limit = min(own + FIRST_PAGE_KEYS * len(folders), _FULL_PAGE_KEYS)
        seen, complete = await catalog.first_page(parent, names.tree_of(parent).prefix, limit=limit)
        if complete:
            live = sorted(prefix for prefix, name in seen.items() if name.live)
            return [each for each in folders if _any_begins(live, names.tree_of(each).prefix)]
    alive = await map_bounded(lambda path: is_directory(catalog, path), folders, NAMES_AT_ONCE)
    return compress(folders, alive)


def _any_begins(ordered: list[str], prefix: str) -> bool:
    index = bisect_left(ordered, prefix)
    return index < len(ordered) and ordered[index].startswith(prefix)


async def scan_directory(catalog: Catalog, directory: str, *, everyone: bool = False) -> Scan:
    tree = names.tree_of(directory)
    shallow = tree.prefix if tree.whole else ""
    return await catalog.scan(directory, [tree.files], shallow, everyone=everyone)


async def classify(
    catalog: Catalog, scan: Scan, directory: str
) -> tuple[dict[str, Entry], set[str], list[str]]:
    """A directory's files, the subdirectories that surely exist, and those that may."""
    start = len(directory) + 1 if directory else 0
    files, directories = {}, set()
    for path, entry in (await live_files(catalog, scan.names.values(), directory)).items():
        if is_under(path, directory):
            if (slash := path.find("/", start)) < 0:
                files[path] = entry
            else:
                directories.add(path[:slash])
    # A folder on a node may hold only tombstones, or nothing.
    return files, directories, list(filter(None, map(_directory_of, scan.folders)))


async def is_directory(catalog: Catalog, directory: str) -> bool:
    tree = names.tree_of(directory)
    if tree.whole and (found := await _holds_file(catalog, directory, tree.prefix)) is not None:
        return found
    return any(path != directory for path in await find(catalog, directory))


async def exists(catalog: Catalog, path: str) -> bool:
    """Whether a path is a file or a directory. One vote asks both."""
    tree, own = names.tree_of(path), names.folder_of(path)
    if tree.whole and (found := await _holds_file(catalog, path, own, tree.prefix)) is not None:
        return found
    return bool((await catalog.lookup(path)).live or await find(catalog, path))


async def _holds_file(catalog: Catalog, subject: str, *prefixes: str) -> bool | None:
    """Whether a live file is under any of the prefixes. None if their first pages cannot tell."""
    seen, complete = await catalog.first_page(subject, *prefixes)
    live = [name for name in seen.values() if name.live]
    if complete:
        return bool(live)
    for name in live[:_GUESSES]:
        if (await catalog.lookup_prefix(name.prefix, subject)).live:
            return True
    return None


async def has_history(catalog: Catalog, path: str) -> bool:
    """Whether any version, if only a tombstone, lies at or under a path."""
    tree = names.tree_of(path)
    if (await catalog.lookup(path)).holders:
        return True
    return tree.whole and bool((await catalog.first_page(path, tree.prefix))[0])


async def file_above(catalog: Catalog, path: str) -> str | None:
    """A file that has the name of one of the path's directories."""
    while path := path.rpartition("/")[0]:
        if (await catalog.lookup(path)).live:
            return path
    return None


async def live_files(
    catalog: Catalog, found: Iterable[PathVersions], subject: str
) -> dict[str, Entry]:
    files, hashed = {}, []
    for name in found:
        if entry := name.live:
            if (path := spelled_path(name)) is None:
                hashed.append(name)
            else:
                files[path] = entry
    for manifest in await map_bounded(lambda n: catalog.current(n, subject), hashed, NAMES_AT_ONCE):
        if manifest:
            files[manifest.path] = manifest.entry
    return files


def spelled_path(name: PathVersions) -> str | None:
    """The path that a name's key spells out, or None if it is hashed."""
    return name.path or names.path_of(name.prefix)


def _directory_of(folder: str) -> str | None:
    try:
        return names.directory_of(folder)
    except ValueError:  # the folder of files, or something foreign
        return None
