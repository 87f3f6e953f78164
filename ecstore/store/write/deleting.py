"""Deletes files by publishing tombstones."""

from collections.abc import Callable, Mapping
from functools import partial

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.store.cluster.faults import NoRoomError
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.store.write.preconditions import unchanged
from ecstore.store.write.publish import Draft, Order
from ecstore.store.write.settling import settle
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded


async def remove(pool: Pool, path: str) -> None:
    await write_tombstone(pool, path, await require_live(pool, path))


async def remove_version(pool: Pool, path: str, entry: Entry) -> None:
    """Delete a file that was seen earlier. Whatever was written since then stays."""
    name = await require_live(pool, path)
    unchanged(pool.catalog.full_path(path), entry.write, or_gone=True)(name)
    await write_tombstone(pool, path, name, (entry.stamp, entry.write_id, keys.MOVED))


async def remove_many(
    pool: Pool, files: Mapping[str, Entry | None], done: Callable[[str, OSError | None], None]
) -> None:
    """Delete each file, or only the version that was seen. `done` may raise an error it is told."""

    async def remove_one(path: str) -> None:
        try:
            seen = files[path]
            await (remove_version(pool, path, seen) if seen else remove(pool, path))
        except OSError as error:
            # The index that full nodes refused may have reached enough of them to take effect.
            done(path, None if batch and isinstance(error, FileNotFoundError) else error)
        else:
            done(path, None)

    async def published(path: str) -> None:
        done(path, None)

    def tell_failures(failures: dict[str, OSError]) -> None:
        while failures:
            path, error = failures.popitem()
            if isinstance(error, NoRoomError):
                one_by_one.append(path)
            else:
                done(path, error)

    one_by_one: list[str] = []
    try:
        batch = await Batch.for_files(pool, len(files))
    except OSError as error:
        for path in files:
            done(path, error)
        return
    if batch:
        async with batch:
            for path, seen in files.items():
                await batch.add_delete(path, seen)
                await batch.after(path, partial(published, path))
                tell_failures(batch.failures)
        tell_failures(batch.failures)
    # By itself, a loose file can go even if there is no room for its tombstone.
    await map_bounded(remove_one, sorted(one_by_one) if batch else files, FILES_AT_ONCE)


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
