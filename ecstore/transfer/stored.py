"""Opens listed versions, and reads links and folders' records."""

import errno

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.records import Metadata
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_version
from ecstore.transfer.endpoints.base import Item

_MOST_LINK_BYTES = names.MAX_PATH_BYTES


async def link_target(reader: Reader) -> str:
    if reader.size > _MOST_LINK_BYTES:
        raise OSError(errno.ENAMETOOLONG, "The link's target is too long", reader.path)
    return (await reader.read()).decode("utf-8", "surrogateescape")


async def open_listed(pool: Pool, path: str, listed: Item) -> Reader | None:
    """The version that was listed or its successor, with no lookup if it is still there."""
    if not isinstance(listed, Entry):
        raise TypeError(f"{path} was not listed in a pool")
    manifest = await pool.catalog.manifest_of_listed(path, listed)
    return await open_version(pool, manifest) if manifest else None


async def open_row(pool: Pool, path: str, listed: Item) -> Reader | None:
    """The version that was listed, if it is in an index and so costs no request."""
    row = await pool.catalog.indexes.find_row(path, listed) if isinstance(listed, Entry) else None
    return await open_version(pool, pool.catalog.manifest_of(row)) if row else None


async def folder_metadata(pool: Pool, folder: str, record: Item) -> Metadata | None:
    """None if the record was deleted since it was listed."""
    reader = await open_listed(pool, names.record_path(folder), record)
    return reader.manifest.metadata if reader else None


async def relabeled(reader: Reader, metadata: Metadata) -> Reader:
    """The same bytes with another mode and attributes, to make a copy from."""
    fields = {"mode": metadata.mode, "attributes": metadata.attributes}
    copy = await open_version(reader.pool, reader.manifest.model_copy(update=fields))
    copy.held = reader.held
    return copy
