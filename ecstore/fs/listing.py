"""The listings of pools, as fsspec's info dictionaries."""

from contextlib import suppress
from typing import Any

from ecstore.client.client import Client
from ecstore.errors import StorageError
from ecstore.format.keys import Entry
from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.read.reader import Reader
from ecstore.transfer.endpoints.base import Listing, not_found
from ecstore.transfer.endpoints.pool import RecentPools
from ecstore.transfer.stored import link_target, open_listed
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

Info = dict[str, Any]


def file_info(full_path: str, entry: Entry) -> Info:
    return {
        "name": full_path,
        "type": entry.type,
        "size": entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "version": entry.version_id,
    } | ({"islink": True} if entry.type == "link" else {})


async def full_info(reader: Reader) -> Info:
    """With a link's destination, which its entry does not show."""
    found = file_info(reader.path, reader.entry)
    return found | {"destination": await link_target(reader)} if "islink" in found else found


def raise_unless_absent(error: Exception) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


async def info(client: Client, full_path: str) -> Info:
    if not (found := await RecentPools(client).look(full_path, 0)):
        raise not_found(full_path)
    return (await _with_destinations(client, found))[0]


async def exists(client: Client, full_path: str) -> bool:
    try:
        pool, path = client.locate(full_path)
    except FileNotFoundError:
        return False
    return not path or await pool.recent.ask(tree.exists, path)


async def ls(client: Client, full_path: str, detail: bool) -> list[Info]:
    found = await RecentPools(client).children(full_path)
    if not found and "/" in full_path:
        if not (entry := await RecentPools(client).entry(full_path)):
            raise not_found(full_path)
        found = Listing({full_path: entry})
    return await _with_destinations(client, found) if detail else _infos(found)


async def find(
    client: Client, full_path: str, maxdepth: int | None, withdirs: bool
) -> dict[str, Info]:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    found = await RecentPools(client).look(full_path, maxdepth)
    return {each["name"]: each for each in _infos(found if withdirs else Listing(found.files))}


async def find_paths(client: Client, full_path: str) -> list[str]:
    """The names that `find` gives at any depth, in a fraction of its memory."""
    pools = [full_path] if full_path else client.pool_names()
    found: list[str] = []
    for pool, path in map(client.locate, pools):
        found += await pool.recent.ask(_paths_under, path)
    found.sort()
    return found


async def _paths_under(catalog: Catalog, path: str) -> list[str]:
    found: dict[str, None] = {}
    async for files in tree.walk(catalog, path):
        found |= {
            catalog.full_path(p): None for p, entry in files.items() if entry.type != "folder"
        }
    return list(found)


async def modified(client: Client, full_path: str) -> float:
    """A directory is as new as its newest file or, if it has none, its newest folder."""
    pools = RecentPools(client)
    if not (found := await pools.look(full_path, 0)):
        raise not_found(full_path)
    if not found.files:
        found = await pools.look(full_path, None)
    items = (found.files or found.records).values()
    return max((item.mtime_ns or 0 for item in items), default=0) / 1e9


async def _with_destinations(client: Client, found: Listing) -> list[Info]:
    async def complete(link: Info) -> None:
        path = link["name"]
        with suppress(StorageError):  # a link that cannot be read is still listed
            if reader := await open_listed(*client.locate(path), found.files[path]):
                link.clear()
                link.update(file_info(path, reader.entry))
                link.update(await full_info(reader))

    infos = _infos(found)
    await map_bounded(complete, [each for each in infos if "islink" in each], NAMES_AT_ONCE)
    return infos


def _infos(found: Listing) -> list[Info]:
    infos: list[Info] = [{"name": path, "type": "directory", "size": 0} for path in found.folders]
    infos += (file_info(p, entry) for p, entry in found.files.items() if isinstance(entry, Entry))
    return sorted(infos, key=lambda each: each["name"])
