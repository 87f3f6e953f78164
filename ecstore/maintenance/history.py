"""The versions that a pool has kept of a path, or of all under it."""

import errno
import re
from collections.abc import Callable
from typing import NamedTuple

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.maintenance.reports import Version
from ecstore.store.cluster.records import no_copy
from ecstore.store.data.shards import list_shards
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_version
from ecstore.store.write.copying import Target, copy_version
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


class Kept(NamedTuple):
    name: PathVersions
    entry: Entry

    @property
    def last_change_ns(self) -> int:
        return max(self.name.holders).effective_ns


async def versions(pool: Pool, path: str) -> list[Version]:
    """Newest first."""
    _, kept = await _kept(pool, path)
    return [_describe(entry, current=entry == kept[0]) for entry in kept]


async def restore(
    pool: Pool,
    path: str,
    version: str | None = None,
    at_ns: int | None = None,
    *,
    dry_run: bool = False,
) -> Version:
    """Write a kept version again as the newest: the one named, or else the one before the last."""
    name, kept = await _kept(pool.as_of(at_ns), path)
    await require_keeping(pool)
    if version is not None:
        entry = _named(pool, path, kept, version)
    elif at_ns is None:
        entry = _earlier(pool, path, kept)
    elif not (entry := kept[0]).live:
        raise FileNotFoundError(
            errno.ENOENT, "It was deleted by then", pool.catalog.full_path(path)
        )
    reader = await open_entry(pool, path, name, entry)
    if dry_run:
        return _describe(entry, current=False)
    restored = await copy_version(reader, Target(pool, path), mtime_ns=reader.entry.mtime_ns)
    return _describe(restored.entry, current=True)


async def require_keeping(pool: Pool) -> None:
    await pool.members.connect()
    if not retention.keeps_versions(pool):
        raise ValueError(
            f"{pool.name} keeps no versions; 'config --keep-versions' has it keep later ones"
        )


async def deleted(pool: Pool, path: str) -> dict[str, Kept]:
    """The last version of each deleted file or folder's record, at or under a path."""

    def last_live(name: PathVersions) -> Entry | None:
        return None if name.live else max((e for e in name.holders if e.live), default=None)

    await require_keeping(pool)
    return await _under(pool, path, last_live)


async def as_of(pool: Pool, path: str, at_ns: int) -> dict[str, Kept]:
    """The versions at or under a path that were current at a time."""
    if not (found := await _under(pool.as_of(at_ns), path, lambda name: name.live)) and path:
        raise FileNotFoundError(
            errno.ENOENT, "Nothing was there then", pool.catalog.full_path(path)
        )
    return found


async def _under(
    pool: Pool, top: str, choose: Callable[[PathVersions], Entry | None]
) -> dict[str, Kept]:
    """Raises `FileNotFoundError` if there is not even a tombstone."""
    found, known = dict[str, Kept](), not top

    async def add(name: PathVersions, entry: Entry) -> None:
        if (path := tree.spelled_path(name)) is None:
            copies = await pool.catalog.read_copies(name, entry)
            if copies.first is None:
                if entry in (await pool.catalog.lookup_prefix(name.prefix, top)).holders:
                    raise no_copy("a manifest", pool.catalog.full_path(top), copies)
                return  # gc has just taken it
            path = copies.first.path
        if path == top or tree.is_under(path, top):
            found[path] = Kept(name, entry)

    scan = await pool.catalog.scan(top, Scope.of_tree(top))
    async for chunk in scan.names():
        known = known or bool(chunk)
        chosen = [(name, entry) for name in chunk if (entry := choose(name))]
        await map_bounded(lambda each: add(*each), chosen, NAMES_AT_ONCE)
    if not known:
        raise FileNotFoundError(errno.ENOENT, "Nothing is kept there", pool.catalog.full_path(top))
    return found


async def find_version(pool: Pool, path: str, version: str) -> Entry:
    """The kept version that has this id, or the only one whose id starts so."""
    return _named(pool, path, (await _kept(pool, path))[1], version)


async def open_kept(pool: Pool, path: str, version: str) -> Reader:
    name, kept = await _kept(pool, path)
    return await open_entry(pool, path, name, _named(pool, path, kept, version))


async def _kept(pool: Pool, path: str) -> tuple[PathVersions, list[Entry]]:
    """Newest first."""
    name = await pool.catalog.lookup(path, everyone=True)
    if name.newest is None:
        if await tree.has_history(pool.catalog, path):
            problem = "Is a folder, which only 'ls --deleted' and 'restore -r' take"
            raise FileNotFoundError(errno.ENOENT, problem, pool.catalog.full_path(path))
        raise pool.catalog.not_found(path)
    kept, wanted = retention.restorable(pool, name), retention.wanted(pool, name)
    for at, entry in enumerate(kept):
        # gc frees an expired row's bytes before it may drop the row. All below it is expired too.
        row = None if entry in wanted else name.rows.get(entry)
        if row and row.place and not (await list_shards(pool, row.data_id)).versions:
            return name, kept[:at]
    return name, kept


def _earlier(pool: Pool, path: str, kept: list[Entry]) -> Entry:
    for entry in kept:
        # A recode of the current write is not an earlier version of it.
        if entry.live and (not kept[0].live or entry.write_id != kept[0].write_id):
            return entry
    raise FileNotFoundError(
        errno.ENOENT, "No earlier version is kept", pool.catalog.full_path(path)
    )


def _named(pool: Pool, path: str, kept: list[Entry], version: object) -> Entry:
    full_path = pool.catalog.full_path(path)
    if not isinstance(version, str):
        raise ValueError(f"a version's id is text, as 'versions' gives it, and not {version!r}")
    matches = [e for e in kept if version and e.version_id.startswith(version.lower())]
    if not matches and re.fullmatch("[0-9a-fA-F]{32}", version):
        matches = [e for e in kept if keys.is_relocation(e.version_id, version)]
    live = [entry for entry in matches if entry.live]
    if len(live) > 1:
        raise ValueError(f"{len(live)} versions of {full_path} start with {version!r}")
    if live:
        return live[0]
    problem = f"No version {version!r} is kept"
    if matches:
        problem = f"The version {version!r} records a delete, and has no content"
    elif not retention.keeps_versions(pool):
        problem += f"; {pool.name} keeps only the current one"
    raise FileNotFoundError(errno.ENOENT, problem, full_path)


async def open_entry(pool: Pool, path: str, name: PathVersions, entry: Entry) -> Reader:
    copies = await pool.catalog.read_copies(name, entry)
    if copies.first is None:
        await find_version(pool, path, entry.version_id)  # it may only have been reclaimed
        raise no_copy("its manifest", pool.catalog.full_path(path), copies)
    return await open_version(pool, copies.first)


def _describe(entry: Entry, *, current: bool) -> Version:
    return Version(
        version=entry.version_id,
        size=entry.size,
        mtime=entry.mtime_ns / 1e9,
        written=keys.created_ns(entry.version_id) / 1e9,
        deleted=not entry.live,
        current=current,
    )
