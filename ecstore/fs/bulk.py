"""The filesystem's calls that work on many files at once."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.client.options import check_keywords
from ecstore.fs.base import Base
from ecstore.fs.reading import read_ranges
from ecstore.store.pool import Pool
from ecstore.store.write.batch import FEWEST_FILES
from ecstore.transfer.batches import batches_for, raise_first
from ecstore.transfer.endpoints.base import Endpoint, is_pattern
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import KeptVersion, Pools, SettledPools
from ecstore.transfer.file import pipe
from ecstore.transfer.fsspec_rules import fill_plan
from ecstore.transfer.local.metadata import Keep, to_keep
from ecstore.transfer.plan import Job, Plan
from ecstore.transfer.removal import Removal
from ecstore.transfer.run import run_plan
from ecstore.transfer.selection import ends_in_slash, is_many, select
from ecstore.transfer.transaction import Transaction
from ecstore.util.loop import blocking_twin, on_io_loop
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded
from ecstore.util.times import When


class Bulk(Base):
    @on_io_loop
    async def _expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **kwargs: Any
    ) -> list[str]:
        check_keywords(kwargs)
        return (await select(Pools(self._client), path, recursive, maxdepth)).paths

    @on_io_loop
    async def _cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **kwargs: Any
    ) -> Any:
        check_keywords(kwargs, "version_id")
        one_version = kwargs.get("version_id") is not None

        async def expand(each: str) -> list[str]:
            if (recursive or is_pattern(each)) and not one_version:
                with suppress(FileNotFoundError):  # reading it says so, in the way `on_error` asks
                    return (await select(Pools(self._client), each, recursive, None)).files
            return [each]

        def fails(error: Exception) -> bool:
            # Leaving out what could not be read would pass it off as absent.
            absent = isinstance(error, FileNotFoundError)
            return on_error == "raise" or (on_error == "omit" and not absent)

        named = self._named(path)
        paths = await _union(expand, named)
        start, end = kwargs.get("start"), kwargs.get("end")
        ranges = [(each, start, end) for each in paths]
        found = await read_ranges(self, ranges, fails, kwargs.get("version_id"))
        contents = dict(zip(paths, found, strict=True))
        if not is_many(path) and paths == named:
            return contents[paths[0]]
        return {
            p: data for p, data in contents.items() if on_error != "omit" or isinstance(data, bytes)
        }

    @on_io_loop
    async def _cat_ranges(
        self,
        paths: list[str],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        batch_size: int | None = None,
        on_error: str = "return",
        **kwargs: Any,
    ) -> list[Any]:
        """All ranges of one path come from one version."""
        check_keywords(kwargs, "version_id")
        if not isinstance(paths, list):
            raise TypeError("paths must be a list")
        bounds = [list(x) if isinstance(x, Iterable) else [x] * len(paths) for x in (starts, ends)]
        ranges = list(zip(self._strip_protocol(paths), *bounds, strict=True))
        return await read_ranges(
            self, ranges, lambda error: on_error != "return", kwargs.get("version_id")
        )

    @on_io_loop
    async def _pipe(
        self, path: Any, value: Any = None, batch_size: int | None = None, **kwargs: Any
    ) -> Any:
        if isinstance(path, str) or len(path) < FEWEST_FILES:
            return await super()._pipe(path, value, batch_size, **kwargs)
        mode, code = kwargs.pop("mode", "overwrite"), kwargs.pop("code", None)
        check_keywords(kwargs)
        transaction = Transaction.current(self)
        files = [(*self._locate_file(each), content) for each, content in path.items()]

        async def write(file: tuple[Pool, str, Any]) -> None:
            pool, path, content = file
            await pipe(content, pool, path, mode, code, transaction, batches.by_pool.get(pool))
            batches.check()

        pools = () if transaction else (pool for pool, _, _ in files)
        async with batches_for(pools, raise_first) as batches:
            return await map_bounded(write, files, self._at_once(batch_size))

    @on_io_loop
    async def _rm(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        *,
        dry_run: bool = False,
        **kwargs: Any,
    ) -> list[str] | None:
        """Every path that exists is removed before a missing one is reported.

        With `dry_run` nothing changes, and the files that would be deleted are returned.
        """
        check_keywords(kwargs)
        removal = Removal(self._client, recursive=recursive, maxdepth=maxdepth, dry_run=dry_run)
        await removal.remove(self._named(path))
        return sorted(removal.deleted) if dry_run else None

    @on_io_loop
    async def _copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        on_error: str | None = None,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        keep = _pop_keep(kwargs)
        check_keywords(kwargs, "version_id", "at")
        recursive = recursive or keep is not None
        listed = recursive and kwargs.get("version_id") is None
        ignoring = (on_error or ("ignore" if listed else "raise")) == "ignore"
        plan = Plan(
            Pools(self._client),
            code=kwargs.get("code"),
            version_id=kwargs.get("version_id"),
            keep=keep,
        )
        origin = self._origin(plan, kwargs.get("at"))
        await fill_plan(self._client, plan, origin, path1, path2, recursive, maxdepth)
        await self._run(plan, ignore_missing=ignoring, **kwargs)

    @on_io_loop
    async def _mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        check_keywords(kwargs)
        named = self._named(path1)
        listed = recursive or any(is_pattern(each, wary=True) for each in named)
        if not is_many(path1) and not is_many(path2) and named == [self._strip_protocol(path2)]:
            await self._info(named[0])
            return
        origin = SettledPools(self._client) if listed else Pools(self._client)
        plan = Plan(Pools(self._client), moving=True, code=kwargs.get("code"))
        await fill_plan(self._client, plan, origin, path1, path2, recursive, maxdepth)
        await self._run(plan, **kwargs)

    mv = blocking_twin(_mv)

    @on_io_loop
    async def _put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        batch_size: int | None = None,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        keep = _pop_keep(kwargs)
        check_keywords(kwargs)
        plan = Plan(
            Pools(self._client),
            code=kwargs.get("code"),
            mode=kwargs.get("mode", "overwrite"),
            transaction=Transaction.current(self),
            keep=keep,
        )
        disk, recursive = Disk(archive=keep is not None), recursive or keep is not None
        await fill_plan(self._client, plan, disk, lpath, rpath, recursive, maxdepth)
        await self._run(plan, callback, batch_size)

    @on_io_loop
    async def _get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        keep = _pop_keep(kwargs)
        check_keywords(kwargs, "version_id", "at")
        plan = Plan(Disk(), version_id=kwargs.get("version_id"), keep=keep)
        recursive = recursive or keep is not None
        origin = self._origin(plan, kwargs.get("at"))
        await fill_plan(self._client, plan, origin, rpath, lpath, recursive, maxdepth)
        await self._run(plan, callback, **kwargs)

    def _origin(self, plan: Plan, at: When | None) -> Endpoint:
        if plan.version_id is None:
            return Pools(self._client.as_of(at))
        if at is not None:
            raise ValueError("give 'version_id' or 'at', not both")
        return KeptVersion(self._client)

    def _named(self, paths: Any) -> list[str]:
        """Only a pattern keeps a final slash, which narrows it."""
        named = paths if is_many(paths) else [paths]
        return [
            path + "/" * (is_pattern(path, wary=True) and ends_in_slash(each))
            for each, path in zip(named, map(self._strip_protocol, named), strict=True)
        ]

    async def _run(
        self,
        plan: Plan,
        callback: Any = DEFAULT_CALLBACK,
        batch_size: int | None = None,
        ignore_missing: bool = False,
        **_: Any,
    ) -> None:
        def go_on(job: Job, error: OSError) -> bool:
            return ignore_missing and isinstance(error, FileNotFoundError)  # deleted since listed

        await run_plan(plan, callback, at_once=self._at_once(batch_size), go_on=go_on)

    def _at_once(self, batch_size: int | None) -> int:
        size = batch_size or self.batch_size
        return size if size and size > 0 else FILES_AT_ONCE


def _pop_keep(kwargs: dict[str, Any]) -> Keep | None:
    return to_keep(*(kwargs.pop(name, False) for name in ("archive", *Keep._fields)))


async def _union(expand: Callable[[str], Awaitable[list[str]]], named: list[str]) -> list[str]:
    return sorted(
        {path for paths in await map_bounded(expand, named, FILES_AT_ONCE) for path in paths}
    )
