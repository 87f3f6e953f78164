"""The versions that a pool has kept of a path."""

import errno

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.maintenance.reports import Version
from ecstore.store.changes import Target, copy_version
from ecstore.store.copies import no_copy
from ecstore.store.pool import Pool
from ecstore.store.reader import open_version


async def versions(pool: Pool, path: str) -> list[Version]:
    """Newest first."""
    name = await pool.catalog.lookup(path, everyone=True)
    if (newest := name.newest) is None:
        raise pool.catalog.not_found(path)
    # In a pool that keeps none, an older manifest is only what an offline node was left with.
    kept = sorted(name.holders, reverse=True) if pool.roster.descriptor.keep_seconds else [newest]
    return [_describe(entry, current=entry == newest) for entry in kept]


async def restore(pool: Pool, path: str, version: str | None = None) -> Version:
    """Write a kept version again as the newest: the one named, or else the one before the last."""
    full_path = pool.catalog.full_path(path)
    name = await pool.catalog.lookup(path, everyone=True)
    if (newest := name.newest) is None:
        raise pool.catalog.not_found(path)
    if not pool.roster.descriptor.keep_seconds:
        raise ValueError(
            f"{pool.name} keeps no versions; 'init --keep-versions' makes a pool that does"
        )
    live = [entry for entry in sorted(name.holders, reverse=True) if entry.live]
    if version is None:
        # A recode of the current write is not an earlier version of it.
        matches = [e for e in live if not newest.live or e.write_id != newest.write_id][:1]
    else:
        matches = [
            entry for entry in live if version and entry.version_id.startswith(version.lower())
        ]
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} versions of {full_path} start with {version!r}")
    if not matches:
        which = "earlier version" if version is None else f"version {version!r}"
        raise FileNotFoundError(errno.ENOENT, f"No {which} is kept", full_path)
    copies = await pool.catalog.read_copies(name, matches[0])
    if not copies.values:
        raise no_copy("its manifest", full_path, copies)
    reader = await open_version(pool, next(iter(copies.values.values())))
    restored = await copy_version(reader, Target(pool, path), mtime_ns=reader.entry.mtime_ns)
    return _describe(restored.entry, current=True)


def _describe(entry: Entry, *, current: bool) -> Version:
    return Version(
        version=entry.version_id,
        size=entry.size,
        mtime=entry.mtime_ns / 1e9,
        written=keys.created_ns(entry.version_id) / 1e9,
        deleted=not entry.live,
        current=current,
    )
