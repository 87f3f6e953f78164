"""Reads ranges of many files, with one vote for their names and one read for each pack."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ecstore.fs.base import Base
from ecstore.store.read.packed import PackReads, Wanted
from ecstore.store.read.reader import Reader, open_path, require_file, with_current
from ecstore.transfer.endpoints.pool import RecentPools
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded

_MOST_SPARE_BYTES = 64 * 1024  # of a packed file, that are read though no range has them


async def read_ranges(
    fs: Base,
    ranges: Sequence[tuple[Any, ...]],
    fails: Callable[[Exception], bool],
    version_id: str | None,
) -> list[Any]:
    """`ranges` holds (path, start, end). An error is returned, unless it `fails` the call."""
    results: list[Any] = [None] * len(ranges)
    by_path: dict[str, list[int]] = {}
    for index, (path, _, _) in enumerate(ranges):
        by_path.setdefault(path, []).append(index)

    def keep(error: Exception, indexes: list[int]) -> None:
        if fails(error):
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
            await reads.fill(require_file(reader))
            await map_bounded(partial(read_range, reader), by_path[path], FILES_AT_ONCE)

        try:
            if path in seen:
                await with_current(*seen[path][:2], read_all, await open_path(*seen[path]))
            elif len(indexes := by_path[path]) == 1:
                results[indexes[0]] = await fs._cat_file(*ranges[indexes[0]], version_id=version_id)
            else:
                await fs._with_version(path, version_id, read_all)
        except Exception as error:
            keep(error, by_path[path])

    def wanted(path: str) -> Iterator[Wanted]:
        with suppress(OSError, TypeError):  # reading it says what is wrong
            if path in seen and (entry := seen[path][2].live):
                asked = sum(len(range(entry.size)[slice(*ranges[i][1:])]) for i in by_path[path])
                if entry.size - asked <= _MOST_SPARE_BYTES:
                    yield Wanted(*seen[path][:2], entry)

    reads = PackReads()
    seen = await RecentPools(fs._client).lookups(by_path) if version_id is None else {}
    await reads.each(read_path, by_path, wanted, FILES_AT_ONCE)
    return results
