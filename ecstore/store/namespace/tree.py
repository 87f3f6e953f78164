"""Directories, which exist only as long as a live file is under them."""

from bisect import bisect_left
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from itertools import compress
from typing import NamedTuple

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.rows import Span, span_of, span_of_files, span_under
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.scan import Cursor, Scan, Scope
from ecstore.store.namespace.scanner import FIRST_PAGE_KEYS
from ecstore.store.namespace.versions import PathVersions
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_GUESSES = 2
_FULL_PAGE_KEYS = 1000


class Children(NamedTuple):
    files: dict[str, Entry]
    directories: list[str]


def is_under(path: str, directory: str) -> bool:
    return not directory or path.startswith(directory + "/")


async def find(catalog: Catalog, path: str) -> dict[str, Entry]:
    """The file at a path, if there is one, and every file under it."""
    found: dict[str, Entry] = {}
    async for files in walk(catalog, path):
        found |= files
    return found


async def walk(catalog: Catalog, path: str) -> AsyncGenerator[dict[str, Entry], None]:
    """As `find`, a few thousand files at a time."""
    scan = await catalog.scan(path, Scope.of_tree(path))
    async with aclosing(scan.names()) as chunks:
        async for chunk in chunks:
            yield await files_at(catalog, chunk, path)


async def files_at(
    catalog: Catalog, scanned: Iterable[PathVersions], path: str
) -> dict[str, Entry]:
    """The live files at and under a path, among names that may include others."""
    files = await live_files(catalog, scanned, path)
    return {p: entry for p, entry in files.items() if p == path or is_under(p, path)}


async def children(catalog: Catalog, directory: str) -> Children:
    scan = await scan_directory(catalog, directory)
    own = await scan.all_names()
    files, certain, possible = await classify(catalog, scan, own, directory)
    certain |= await _with_live_rows(scan, directory, possible)
    alive = await _existing(catalog, directory, possible, len(scan.loose))
    return Children(files, sorted({*certain, *alive}))


async def _with_live_rows(scan: Scan, parent: str, undecided: Iterable[str]) -> set[str]:
    """The subdirectories that a live row is under, of those with no loose name that we lack."""
    found, skipped = set[str](), set(undecided)
    cursor = Cursor(_span_of_folders(parent))
    while scan.rows.holders and not cursor.at_end:
        chunk = await cursor.advance(scan.rows)
        scan.join(chunk)
        for name in chunk.values():
            if (child := _child(parent, name)) not in found and child not in skipped and name.live:
                found.add(child)
        if chunk and ((last := _child(parent, chunk[max(chunk)])) in found or last in skipped):
            cursor.low = max(cursor.low, span_under(last).high)
    return found


async def folders_with_rows(scan: Scan, parent: str) -> set[str]:
    """The subdirectories that any row is under, if only a tombstone."""
    found, cursor = set[str](), Cursor(_span_of_folders(parent))
    while scan.rows.holders and not cursor.at_end:
        if chunk := await cursor.advance(scan.rows):
            found.update(_child(parent, name) for name in chunk.values())
            cursor.low = max(cursor.low, span_under(_child(parent, chunk[max(chunk)])).high)
    return found


def _span_of_folders(directory: str) -> Span:
    return Span(span_of_files(directory).high, span_under(directory).high)


def _child(parent: str, name: PathVersions) -> str:
    path = name.path or ""
    return path[: path.index("/", len(parent) + 1)]


async def _existing(catalog: Catalog, parent: str, folders: list[str], own: int) -> Iterable[str]:
    """Which subdirectories exist. If the tree is small, one page of it answers for them all.

    That page also holds the parent's `own` names.
    """
    whole = all(names.tree_of(each).whole for each in folders)
    if whole and 1 < len(folders) < _FULL_PAGE_KEYS - own:
        limit = min(own + FIRST_PAGE_KEYS * len(folders), _FULL_PAGE_KEYS)
        scan = await catalog.first_page(parent, Scope([names.tree_of(parent).prefix], ()), limit)
        if scan.complete:
            await scan.join_all()
            live = sorted(prefix for prefix, name in scan.loose.items() if name.live)
            with_rows = await _with_live_rows(scan, parent, ())
            return [f for f in folders if f in with_rows or _any_begins(live, f)]
    alive = await map_bounded(lambda path: is_directory(catalog, path), folders, NAMES_AT_ONCE)
    return compress(folders, alive)


def _any_begins(ordered: list[str], directory: str) -> bool:
    prefix = names.tree_of(directory).prefix
    index = bisect_left(ordered, prefix)
    return index < len(ordered) and ordered[index].startswith(prefix)


async def scan_directory(catalog: Catalog, directory: str, *, everyone: bool = False) -> Scan:
    tree = names.tree_of(directory)
    scope, shallow = Scope([tree.files], [span_of_files(directory)]), tree.prefix * tree.whole
    return await catalog.scan(directory, scope, shallow, everyone=everyone)


async def classify(
    catalog: Catalog, scan: Scan, scanned: Iterable[PathVersions], directory: str
) -> tuple[dict[str, Entry], set[str], list[str]]:
    """A directory's files, and by its loose names the subdirectories that exist and that may."""
    start = len(directory) + 1 if directory else 0
    files, directories = {}, set()
    for path, entry in (await live_files(catalog, scanned, directory)).items():
        if is_under(path, directory):
            if (slash := path.find("/", start)) < 0:
                files[path] = entry
            elif path[:slash] not in directories and (
                not scan.rows.holders or (await catalog.lookup(path)).live  # its rows lie deeper
            ):
                directories.add(path[:slash])
    # A folder on a node may hold only tombstones, or nothing.
    return files, directories, list(filter(None, map(_directory_of, scan.folders)))


async def is_directory(catalog: Catalog, directory: str) -> bool:
    tree = names.tree_of(directory)
    scope = Scope([tree.prefix], [span_under(directory)])
    if tree.whole and (found := await _holds_file(catalog, directory, scope)) is not None:
        return found
    async with aclosing(walk(catalog, directory)) as chunks:
        async for files in chunks:
            if any(path != directory for path in files):
                return True
    return False


async def exists(catalog: Catalog, path: str) -> bool:
    """Whether a path is a file or a directory. One vote asks both."""
    tree = names.tree_of(path)
    scope = Scope([names.folder_of(path), tree.prefix], [span_of(path), span_under(path)])
    if tree.whole and (found := await _holds_file(catalog, path, scope)) is not None:
        return found
    return bool((await catalog.lookup(path)).live or await find(catalog, path))


async def _holds_file(catalog: Catalog, subject: str, scope: Scope) -> bool | None:
    """Whether a live file is in the scope. None if the first pages of its listings cannot tell."""
    scan, guesses = await catalog.first_page(subject, scope), _GUESSES
    async with aclosing(scan.names()) as chunks:
        async for chunk in chunks:
            for name in (name for name in chunk if name.live):
                if (
                    scan.complete
                    or (await catalog.lookup_prefix(name.prefix, name.path or subject)).live
                ):
                    return True
                if not (guesses := guesses - 1):
                    return None
    return False if scan.complete else None


async def has_history(catalog: Catalog, path: str) -> bool:
    """Whether any version, if only a tombstone, lies at or under a path."""
    tree = names.tree_of(path)
    if (await catalog.lookup(path)).holders:
        return True
    if tree.whole:
        scan = await catalog.first_page(path, Scope([tree.prefix], [span_under(path)]))
        async with aclosing(scan.names()) as chunks:
            async for chunk in chunks:
                if chunk:
                    return True
    return False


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
