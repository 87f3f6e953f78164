"""The calls that work on many files at once."""

import errno
import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.fs import listing
from ecstore.fs.client import Client
from ecstore.fs.selection import Stored, is_many, is_pattern, pair_up, select
from ecstore.store import changes
from ecstore.store.concurrency import map_bounded
from ecstore.store.reader import Reader, with_current

Pairs = Sequence[tuple[str, str]]

_AT_ONCE = 32


async def transfer_each(
    pairs: Pairs,
    transfer: Callable[..., Awaitable[None]],
    callback: Any,
    batch_size: int | None,
    options: dict[str, Any],
) -> None:
    """Count files on `callback`, and give each transfer a branch of it for its bytes."""

    async def one(pair: tuple[str, str]) -> None:
        with callback.branched(*pair) as child:
            await transfer(*pair, callback=child, **options)
        callback.relative_update(1)

    callback.set_size(len(pairs))
    await map_bounded(one, pairs, batch_size if batch_size and batch_size > 0 else _AT_ONCE)


def refuse_escapes(downloads: Pairs) -> None:
    """On Windows a stored name could hold a separator or a drive, and so leave the target."""
    for source, target in downloads if os.name == "nt" else ():
        if "\\" in source or ":" in source:
            raise ValueError(f"{source!r} cannot be saved as {target!r} on Windows")


async def cat(
    fs: Any, side: Stored, path: Any, recursive: bool, on_error: str, options: dict[str, Any]
) -> Any:
    async def expand(each: str) -> list[str]:
        if recursive or is_pattern(each):
            with suppress(FileNotFoundError):  # reading it says so, in the way `on_error` asks
                return (await select(side, each, recursive, None)).files
        return [each]

    async def read(each: str) -> Any:
        try:
            return await fs._cat_file(each, **options)
        except Exception as error:
            # Leaving out what could not be read would pass it off as absent.
            absent = isinstance(error, FileNotFoundError)
            if on_error == "raise" or (on_error == "omit" and not absent):
                raise
            return error

    named = [side.strip(each) for each in (path if is_many(path) else [path])]
    paths = sorted({each for found in await map_bounded(expand, named, _AT_ONCE) for each in found})
    contents = dict(zip(paths, await map_bounded(read, paths, _AT_ONCE), strict=True))
    if not is_many(path) and paths == named:
        return contents[paths[0]]
    return {
        p: data for p, data in contents.items() if on_error != "omit" or isinstance(data, bytes)
    }


async def cat_ranges(client: Client, ranges: Sequence[tuple[Any, ...]], on_error: str) -> list[Any]:
    """`ranges` holds (path, start, end)."""
    results: list[Any] = [None] * len(ranges)
    by_path: dict[str, list[int]] = {}
    for index, (path, _, _) in enumerate(ranges):
        by_path.setdefault(path, []).append(index)

    def keep(error: Exception, indexes: list[int]) -> None:
        if on_error != "return":
            raise error
        for index in indexes:
            results[index] = error

    async def read_range(reader: Reader, index: int) -> None:
        try:
            results[index] = await reader.read(*ranges[index][1:])
        except OSError as error:
            if error.errno == errno.ESTALE:
                raise
            keep(error, [index])

    async def read_path(path: str) -> None:
        async def read_all(reader: Reader) -> None:
            await map_bounded(partial(read_range, reader), by_path[path], _AT_ONCE)

        try:
            await with_current(*client.locate_file(path), read_all)
        except Exception as error:
            keep(error, by_path[path])

    await map_bounded(read_path, by_path, _AT_ONCE)
    return results


async def remove(fs: Any, client: Client, path: Any, recursive: bool, maxdepth: int | None) -> None:
    """Every path that exists is removed before a missing one is reported."""
    side = Stored(fs, client)
    missing: list[FileNotFoundError] = []

    async def expand(each: str) -> list[str]:
        if recursive:
            await _settle(client, each)
        if not (recursive or is_pattern(each, destructive=True)):
            return [each]
        try:
            chosen = await select(side, each, recursive, maxdepth, destructive=True)
        except FileNotFoundError as error:
            missing.append(error)
            return []
        found.update(chosen.files)
        return chosen.files if recursive or chosen.root is None else [each]

    async def remove_file(file: str) -> None:
        try:
            await fs._rm_file(file)
        except FileNotFoundError as error:
            if file not in found:  # otherwise someone else was quicker
                missing.append(error)

    found: set[str] = set()
    named = [side.strip(each) for each in (path if is_many(path) else [path])]
    files = {file for files in await map_bounded(expand, named, _AT_ONCE) for file in files}
    await map_bounded(remove_file, sorted(files), _AT_ONCE)
    if missing:
        raise missing[0]


async def copy(
    fs: Any,
    client: Client,
    source: Any,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
    on_error: str | None,
    callback: Any = DEFAULT_CALLBACK,
    batch_size: int | None = None,
    **options: Any,
) -> None:
    async def copy_file(*pair: str, **options: Any) -> None:
        try:
            await fs._cp_file(*pair, **options)
        except FileNotFoundError:  # deleted since it was listed
            if (on_error or ("ignore" if recursive else "raise")) != "ignore":
                raise

    side = Stored(fs, client)
    pairs = await pair_up(side, source, side, target, recursive, maxdepth)
    _refuse_chains(pairs)
    await transfer_each(pairs, copy_file, callback, batch_size, options)


async def move(
    fs: Any,
    client: Client,
    source: Any,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
    callback: Any = DEFAULT_CALLBACK,
    batch_size: int | None = None,
    **options: Any,
) -> None:
    side = Stored(fs, client)
    named = [side.strip(each) for each in (source if is_many(source) else [source])]
    if not is_many(source) and not is_many(target) and named == [side.strip(target)]:
        await listing.info(client, named[0])
        return
    for each in named if recursive else ():
        await _settle(client, each)
    pairs = await pair_up(side, source, side, target, recursive, maxdepth, destructive=True)
    _refuse_chains(pairs)
    await transfer_each(pairs, fs._mv_file, callback, batch_size, options)


async def _settle(client: Client, full_path: str) -> None:
    """Make sure that no file which a listing would skip as deleted can come back."""
    while is_pattern(full_path, destructive=True):
        full_path = full_path.rpartition("/")[0]
    await changes.settle_tree(*client.locate(full_path))


def _refuse_chains(pairs: Pairs) -> None:
    """A target that is also a source could be replaced before it is read."""
    sources = {source for source, _ in pairs}
    for source, target in pairs:
        if target != source and target in sources:
            raise ValueError(f"{target!r} is both a source and a target; use two steps")
