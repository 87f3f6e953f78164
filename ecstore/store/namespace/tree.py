"""Directories, which exist only as long as a live file is under them."""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.store.namespace.catalog import Catalog, PathVersions, Scan
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_GUESSES = 2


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
    files, certain, possible = await classify(
        catalog, await scan_directory(catalog, directory), directory
    )
    alive = await map_bounded(lambda path: is_directory(catalog, path), possible, NAMES_AT_ONCE)
    return Children(files, sorted({*certain, *compress(possible, alive)}))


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
    if tree.whole:
        seen, complete = await catalog.first_page(directory, tree.prefix)
        live = [name for name in seen.values() if name.live]
        if complete:
            return bool(live)
        for name in live[:_GUESSES]:
            if (await catalog.lookup_prefix(name.prefix, directory)).live:
                return True
    return any(path != directory for path in await find(catalog, directory))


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
