"""A user's reads of a path, which are quicker if the client has read it before."""

from ecstore.store.namespace.catalog import Catalog
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_version, require_file, with_current
from ecstore.util.tasks import spawn, stop

_MOST_BYTES_AHEAD = 4 * 2**20  # all that is wasted if another client has replaced the file


async def open_known(pool: Pool, path: str) -> Reader:
    """As `open_path`, but the lookup may be reused, and a manifest is not read twice."""
    name = await pool.recent.ask(Catalog.lookup, path)
    manifest = pool.recent.manifests.get(path)
    if manifest is None or manifest.entry != name.live:
        pool.recent.manifests.pop(path, None)
        manifest = await pool.catalog.resolve(path, name)
    pool.recent.note(manifest)
    return await open_version(pool, manifest)


async def read_range(pool: Pool, path: str, start: int | None, end: int | None) -> bytes:
    """The version that was last read is read beside the lookup, and used if that shows it."""
    last = pool.recent.manifests.get(path)
    if last is None or len(range(last.entry.size)[start:end]) > _MOST_BYTES_AHEAD:
        current = await open_known(pool, path)
        return await with_current(pool, path, lambda r: require_file(r).read(start, end), current)

    async def read_last() -> bytes:
        return await (await open_version(pool, last)).read(start, end)

    async def read(reader: Reader) -> bytes:
        require_file(reader)
        if reader is current and reader.entry == last.entry:
            return await ahead
        ahead.cancel()
        return await reader.read(start, end)

    ahead = spawn(read_last())
    try:
        current = await open_known(pool, path)
        return await with_current(pool, path, read, current)
    finally:
        await stop([ahead])
