"""`put` and `get`, one file at a time, and the walk of a local tree."""

import errno
import os
import stat
from collections.abc import Iterator
from typing import Any

from ecstore.fs.transaction import Transaction
from ecstore.fs.upload import uploading
from ecstore.store import transfer
from ecstore.store.pool import Pool
from ecstore.store.reader import Reader, open_path, with_current


async def put_file(
    source: Any,
    pool: Pool,
    path: str,
    callback: Any,
    mode: str,
    code: str | None,
    transaction: Transaction | None,
) -> None:
    """`source` is a local path, or a binary file object of any length."""
    async with uploading(pool, path, mode, code, transaction) as upload:
        if hasattr(source, "read"):
            await transfer.send(pool, source, upload.writer, None, _reporter(callback))
            return
        async with transfer.steady_file(source) as (file, found):
            size = found.st_size if stat.S_ISREG(found.st_mode) else None
            callback.set_size(size)
            await transfer.send(pool, file, upload.writer, size, _reporter(callback))


async def get_file(pool: Pool, path: str, target: Any, callback: Any) -> None:
    """`target` is a local path, which is replaced whole or not at all, or a binary file object."""

    async def stream_to(file: Any, reader: Reader) -> None:
        callback.set_size(reader.size)
        callback.absolute_update(0)
        await transfer.receive(reader, file, _reporter(callback))

    async def replace(reader: Reader) -> None:
        async with transfer.replacing(target) as file:
            await stream_to(file, reader)

    if hasattr(target, "write"):
        await stream_to(target, await open_path(pool, path))
    elif await transfer.blocking(_is_special, target):  # a device or pipe must not be renamed over
        reader = await open_path(pool, path)
        with await transfer.blocking(open, target, "wb", 0) as file:
            await stream_to(file, reader)
    else:
        target = await transfer.blocking(os.path.realpath, target)
        await with_current(pool, path, replace)


def walk(
    directory: str, depth: int | None, above: tuple[str, ...] = ()
) -> Iterator[tuple[str, bool]]:
    """Everything under a directory, and whether each is one. Nothing is passed over in silence."""
    real = os.path.realpath(directory)
    if real in above:
        raise OSError(errno.ELOOP, "A symbolic link leads back to its own parent", directory)
    with os.scandir(directory) as listing:
        entries = list(listing)
    for entry in entries:
        path = f"{directory.rstrip('/')}/{entry.name}"
        if entry.is_dir():
            yield path, True
            if depth is None or depth > 1:
                yield from walk(path, None if depth is None else depth - 1, (*above, real))
        elif entry.is_file():
            yield path, False
        else:
            raise OSError(errno.EINVAL, "Cannot store a special file or a broken link", path)


def _is_special(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


def _reporter(callback: Any) -> transfer.Progress:
    async def report(count: int) -> None:
        callback.relative_update(count)

    return report
