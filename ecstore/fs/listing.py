"""The store's view of a pool, as fsspec's info dictionaries."""

import errno
from typing import Any

from ecstore.client.client import Client
from ecstore.format.keys import Entry
from ecstore.store.namespace import tree
from ecstore.util.tasks import map_bounded

Info = dict[str, Any]

_AT_ONCE = 16


def file_info(full_path: str, entry: Entry) -> Info:
    return {
        "name": full_path,
        "type": "file",
        "size": entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "version": entry.version_id,
    }


def directory_info(full_path: str) -> Info:
    return {"name": full_path, "type": "directory", "size": 0}


def not_found(full_path: object) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file or directory", full_path)


def raise_unless_absent(error: Exception) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


async def own_file(client: Client, full_path: str) -> Info | None:
    if not full_path:
        return None
    pool, path = client.locate(full_path)
    entry = (await pool.catalog.lookup(path)).live if path else None
    return file_info(full_path, entry) if entry else None


async def is_directory(client: Client, full_path: str) -> bool:
    if not full_path:
        return True
    pool, path = client.locate(full_path)
    return not path or await tree.is_directory(pool.catalog, path)


async def info(client: Client, full_path: str) -> Info:
    if found := await own_file(client, full_path):
        return found
    if await is_directory(client, full_path):
        return directory_info(full_path)
    raise not_found(full_path)


async def children(client: Client, full_path: str) -> list[Info]:
    if not full_path:
        return [directory_info(name) for name in client.pool_names()]
    pool, path = client.locate(full_path)
    files, directories = await tree.children(pool.catalog, path)
    return [directory_info(pool.catalog.full_path(directory)) for directory in directories] + [
        file_info(pool.catalog.full_path(file), entry) for file, entry in files.items()
    ]


async def ls(client: Client, full_path: str) -> list[Info]:
    found = await children(client, full_path)
    if not found and "/" in full_path:
        if not (file := await own_file(client, full_path)):
            raise not_found(full_path)
        return [file]
    return sorted(found, key=lambda entry: entry["name"])


async def find(
    client: Client, full_path: str, maxdepth: int | None, withdirs: bool
) -> dict[str, Info]:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    if maxdepth is None:
        found = await _everything(client, full_path, withdirs)
    else:
        found = await _levels(client, full_path, maxdepth)
    if full_path and ("/" not in full_path or any(each["name"] != full_path for each in found)):
        found.append(directory_info(full_path))
    # A name can be both a file and a directory. The file sorts last, and so is the one kept.
    found.sort(key=lambda each: (each["name"], each["type"]))
    return {each["name"]: each for each in found if withdirs or each["type"] == "file"}


async def _everything(client: Client, full_path: str, withdirs: bool) -> list[Info]:
    found: list[Info] = []
    if not full_path:
        for name in client.pool_names():
            found += [directory_info(name), *await _everything(client, name, withdirs)]
        return found
    pool, path = client.locate(full_path)
    directories = {full_path}
    for file, entry in (await tree.find(pool.catalog, path)).items():
        name = pool.catalog.full_path(file)
        found.append(file_info(name, entry))
        while withdirs and file != path and (name := name.rpartition("/")[0]) not in directories:
            directories.add(name)
            found.append(directory_info(name))
    return found


async def _levels(client: Client, full_path: str, depth: int) -> list[Info]:
    found = [file] if (file := await own_file(client, full_path)) else []
    level = [full_path]
    while level and depth:
        listings = await map_bounded(lambda parent: children(client, parent), level, _AT_ONCE)
        entries = [entry for listing in listings for entry in listing]
        level = [entry["name"] for entry in entries if entry["type"] == "directory"]
        found += entries
        depth -= 1
    return found
