"""Deletes a file by publishing a tombstone."""

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.publish import Draft, Order
from ecstore.store.write.settling import settle
from ecstore.store.write.writer import unchanged


async def remove(pool: Pool, path: str) -> None:
    await write_tombstone(pool, path, await require_live(pool, path))


async def remove_version(pool: Pool, path: str, entry: Entry) -> None:
    """Delete a file that was seen earlier. Whatever was written since then stays."""
    name = await require_live(pool, path)
    unchanged(pool.catalog.full_path(path), entry.write, or_gone=True)(name)
    await write_tombstone(pool, path, name, (entry.stamp, entry.write_id, keys.MOVED))


async def require_live(pool: Pool, path: str) -> PathVersions:
    """The versions of a file that exists. A delete is settled before it is reported."""
    pool.require_present(path)
    deadline = pool.catalog.rows_deadline(path)
    name = await pool.catalog.lookup(path, everyone=True)
    if not name.live:
        pool.recent.forget(path)
        await settle(pool, name, path, deadline)
        raise pool.catalog.not_found(path)
    return name


async def write_tombstone(
    pool: Pool, path: str, seen: PathVersions, order: Order | None = None
) -> None:
    draft = Draft(pool, path)
    await draft.publish(draft.manifest(order or draft.successor(seen), keys.TOMBSTONE), seen)
