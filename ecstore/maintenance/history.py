"""The versions that a pool has kept of a path."""

import errno
import re

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.maintenance.reports import Version
from ecstore.store.cluster.records import no_copy
from ecstore.store.namespace import retention
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_version
from ecstore.store.write.copying import Target, copy_version


async def versions(pool: Pool, path: str) -> list[Version]:
    """Newest first."""
    _, kept = await _kept(pool, path)
    return [_describe(entry, current=entry == kept[0]) for entry in kept]


async def restore(pool: Pool, path: str, version: str | None = None) -> Version:
    """Write a kept version again as the newest: the one named, or else the one before the last."""
    name, kept = await _kept(pool, path)
    if not retention.keeps_versions(pool):
        raise ValueError(
            f"{pool.name} keeps no versions; 'init --keep-versions' makes a pool that does"
        )
    entry = _earlier(pool, path, kept) if version is None else _named(pool, path, kept, version)
    reader = await _open(pool, path, name, entry)
    restored = await copy_version(reader, Target(pool, path), mtime_ns=reader.entry.mtime_ns)
    return _describe(restored.entry, current=True)


async def find_version(pool: Pool, path: str, version: str) -> Entry:
    """The kept version that has this id, or the only one whose id starts so."""
    return _named(pool, path, (await _kept(pool, path))[1], version)


async def open_kept(pool: Pool, path: str, version: str) -> Reader:
    name, kept = await _kept(pool, path)
    return await _open(pool, path, name, _named(pool, path, kept, version))


async def _kept(pool: Pool, path: str) -> tuple[PathVersions, list[Entry]]:
    """Newest first."""
    name = await pool.catalog.lookup(path, everyone=True)
    if name.newest is None:
        raise pool.catalog.not_found(path)
    return name, retention.restorable(pool, name)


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


async def _open(pool: Pool, path: str, name: PathVersions, entry: Entry) -> Reader:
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
