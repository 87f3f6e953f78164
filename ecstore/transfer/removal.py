"""`rm`: which files it means, and deleting them or only saying so."""

import errno
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from functools import partial

from ecstore.client.client import Client
from ecstore.format import names
from ecstore.store.pool import Pool
from ecstore.store.write import deleting
from ecstore.transfer.endpoints.base import is_pattern, needs_recursive, not_found
from ecstore.transfer.endpoints.pool import Pools, SettledPools
from ecstore.transfer.selection import select
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded


async def remove_file(client: Client, path: str) -> None:
    try:
        await deleting.remove(*client.locate_file(path))
    except FileNotFoundError:
        if await Pools(client).is_directory(path):
            raise needs_recursive(path) from None
        raise


async def remove_record(client: Client, folder: str) -> None:
    pool, path = client.locate(folder)
    with suppress(FileNotFoundError):
        await deleting.remove(pool, names.record_path(path))


async def remove_empty_folder(client: Client, path: str) -> None:
    if await Pools(client).is_directory(path):
        found = await Pools(client).children(path)
        if not (found.files or found.folders):  # nor may a file come back whose delete was cut off
            found = await SettledPools(client).look(path, None)
        if found.files.keys() - {path} or found.folders - {path}:
            raise OSError(errno.ENOTEMPTY, "Directory not empty", path)
        await remove_record(client, path)


class Removal:
    """Every path that exists is removed before a missing one is reported."""

    def __init__(
        self,
        client: Client,
        *,
        recursive: bool = False,
        maxdepth: int | None = None,
        dry_run: bool = False,
    ) -> None:
        self.deleted: set[str] = set()
        """So far, also after an error. In a dry run, the files that would be."""
        self._client = client
        self._recursive = recursive
        self._maxdepth = maxdepth
        self._dry_run = dry_run

    async def remove(self, named: list[str]) -> None:
        """Remove what the names and patterns mean."""
        # Settling writes to the nodes, which a dry run must not.
        pools = Pools(self._client, removing=True) if self._dry_run else SettledPools(self._client)
        missing: list[FileNotFoundError] = []
        listed: set[str] = set()
        folders: set[str] = set()

        async def expand(each: str) -> list[str]:
            if not (self._recursive or is_pattern(each, wary=True)):
                return [each]
            try:
                chosen = await select(pools, each, self._recursive, self._maxdepth, wary=True)
            except FileNotFoundError as error:
                missing.append(error)
                return []
            listed.update(chosen.files)
            folders.update(chosen.found.records)
            return chosen.files if self._recursive or chosen.root is None else [each]

        expanded = await map_bounded(expand, named, FILES_AT_ONCE)
        missing += await self.remove_files(sorted({f for fs in expanded for f in fs}), listed)
        await self.remove_records(folders)
        if missing:
            raise missing[0]

    async def remove_records(self, folders: Iterable[str]) -> None:
        def done(full_path: str, error: OSError | None) -> None:
            if error and not isinstance(error, FileNotFoundError):
                raise error

        if not self._dry_run:
            await self._delete(sorted(folders), done, records=True)

    async def remove_files(
        self, files: Iterable[str], listed: Container[str] = ()
    ) -> list[FileNotFoundError]:
        """Returns the errors of missing files. If one was `listed`, someone else was quicker."""
        pools, missing = Pools(self._client), dict[str, FileNotFoundError]()

        def done(file: str, error: OSError | None) -> None:
            if error is None:
                self.deleted.add(file)
            elif not isinstance(error, FileNotFoundError):
                raise error
            elif file not in listed:
                missing[file] = error

        async def pretend(file: str) -> None:
            try:
                exists = file in listed or (await pools.look(file, 0)).files
            except FileNotFoundError as error:
                done(file, error)
            else:
                done(file, None if exists else not_found(file))

        async def refuse_directory(file: str) -> None:
            with suppress(FileNotFoundError):  # its pool is unknown
                if await pools.is_directory(file):
                    raise needs_recursive(file)

        await (
            map_bounded(pretend, files, FILES_AT_ONCE)
            if self._dry_run
            else self._delete(files, done)
        )
        await map_bounded(refuse_directory, sorted(missing), FILES_AT_ONCE)
        return [missing[file] for file in sorted(missing)]

    async def _delete(
        self,
        files: Iterable[str],
        done: Callable[[str, OSError | None], None],
        records: bool = False,
    ) -> None:
        def tell(pool: Pool, path: str, error: OSError | None) -> None:
            done(pool.catalog.full_path(path), error)

        by_pool: dict[Pool, dict[str, None]] = {}
        for file in files:
            try:
                pool, path = (
                    self._client.locate(file) if records else self._client.locate_file(file)
                )
            except FileNotFoundError as error:
                done(file, error)
            else:
                by_pool.setdefault(pool, {})[names.record_path(path) if records else path] = None
        for pool, paths in by_pool.items():
            await deleting.remove_many(pool, paths, partial(tell, pool))


async def emptied_pools(
    client: Client, named: list[str], *, recursive: bool
) -> dict[str, list[int]]:
    """The pools that this `rm` takes whole, by name or by pattern, each with its files' sizes."""
    sweeping: dict[str, list[str]] = {}
    for path in named:
        pool, _, inside = path.partition("/")
        top = inside.partition("/")[0]
        if (recursive and (not top or is_pattern(top, wary=True))) or "**" in top:
            sweeping[pool] = [each for each in named if each.partition("/")[0] == pool]
    emptied = {}
    for pool, paths in sweeping.items():
        trial = Removal(client, recursive=recursive, dry_run=True)
        if pool not in paths or not recursive:
            for path in paths:
                with suppress(FileNotFoundError, IsADirectoryError):  # the real run says so
                    await trial.remove([path])
        files = (await Pools(client).look(pool, None)).files
        if files and ((recursive and pool in paths) or trial.deleted >= files.keys()):
            emptied[pool] = [file.size or 0 for file in files.values()]
    return emptied
