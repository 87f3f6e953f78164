"""The listings of pools, as fsspec's info dictionaries."""

from typing import Any

from ecstore.client.client import Client
from ecstore.format.keys import Entry
from ecstore.store.namespace import tree
from ecstore.transfer.endpoints.base import Listing, not_found
from ecstore.transfer.endpoints.pool import RecentPools

Info = dict[str, Any]


def file_info(full_path: str, entry: Entry) -> Info:
    return {
        "name": full_path,
        "type": "file",
        "size": entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "version": entry.version_id,
    }


def raise_unless_absent(error: Exception) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


async def info(client: Client, full_path: str) -> Info:
    if not (found := await RecentPools(client).look(full_path, 0)):
        raise not_found(full_path)
    return _infos(found)[0]


async def exists(client: Client, full_path: str) -> bool:
    try:
        pool, path = client.locate(full_path)
    except FileNotFoundError:
        return False
    return not path or await pool.recent.ask(tree.exists, path)


async def ls(client: Client, full_path: str) -> list[Info]:
    found = await RecentPools(client).children(full_path)
    if not found and "/" in full_path:
        if not (entry := await RecentPools(client).entry(full_path)):
            raise not_found(full_path)
        return [file_info(full_path, entry)]
    return _infos(found)


async def find(
    client: Client, full_path: str, maxdepth: int | None, withdirs: bool
) -> dict[str, Info]:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    found = await RecentPools(client).look(full_path, maxdepth)
    return {each["name"]: each for each in _infos(found if withdirs else Listing(found.files))}


def _infos(found: Listing) -> list[Info]:
    infos: list[Info] = [{"name": path, "type": "directory", "size": 0} for path in found.folders]
    infos += (file_info(p, entry) for p, entry in found.files.items() if isinstance(entry, Entry))
    return sorted(infos, key=lambda each: each["name"])
