"""Copies and moves one file between a disk and a pool."""

import errno
import os
import signal
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ecstore.format.keys import Entry
from ecstore.store import changes
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, with_current
from ecstore.transfer import streams
from ecstore.transfer.local import attributes
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.transaction import Transaction, uploading
from ecstore.util import long_paths
from ecstore.util.files import replacing
from ecstore.util.threads import blocking


async def put_file(
    source: Any,
    pool: Pool,
    path: str,
    callback: Any,
    *,
    mode: str = "overwrite",
    code: str | None = None,
    transaction: Transaction | None = None,
) -> None:
    """`source` is a local path, or a binary file object of any length."""
    async with uploading(pool, path, mode, code, transaction) as upload:
        if hasattr(source, "read"):
            await streams.send(pool, source, upload.writer, None, _reporter(callback))
            return
        async with streams.steady_file(source) as (file, found):
            size = found.st_size if stat.S_ISREG(found.st_mode) else None
            callback.set_size(size)
            await streams.send(pool, file, upload.writer, size, _reporter(callback))


async def get_file(
    pool: Pool, path: str, target: Any, callback: Any, kept: Reader | None = None
) -> None:
    """`target` is a local path, which is replaced whole or not at all, or a binary file object.

    It gets the current version, unless a `kept` one is given.
    """

    async def stream_to(file: Any, reader: Reader) -> None:
        callback.set_size(reader.size)
        callback.absolute_update(0)
        await streams.receive(reader, file, _reporter(callback))

    async def replace(reader: Reader) -> None:
        # A program that SIGTERM ends at once has no chance to remove a partial file.
        unnamed = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        async with replacing(target, unnamed=unnamed) as file:
            await stream_to(file, reader)

    if hasattr(target, "write"):
        await stream_to(target, kept or await open_path(pool, path))
    elif await blocking(_is_special, target):  # a device or pipe must not be renamed over
        reader = kept or await open_path(pool, path)
        with await blocking(long_paths.open_file, target, "wb") as file:
            await stream_to(file, reader)
    else:
        target = await blocking(os.path.realpath, target)
        await (replace(kept) if kept else with_current(pool, path, replace))


async def move_in(source: str, pool: Pool, path: str, callback: Any) -> None:
    """Store a local file with its time and permissions, and delete it unless it has changed."""
    seen = OnDisk.of(await blocking(long_paths.status, source))
    async with (
        uploading(pool, path, "overwrite", None) as upload,
        streams.steady_file(source, seen) as (file, found),
    ):
        upload.mtime_ns, upload.permissions = found.st_mtime_ns, stat.S_IMODE(found.st_mode)
        await streams.send(pool, file, upload.writer, found.st_size, _reporter(callback))
    with _staying_if_changed(source):
        await blocking(attributes.remove, source, seen)


async def move_out(pool: Pool, path: str, target: str, callback: Any) -> None:
    """Save a file with its time and permissions, and delete exactly the version that was saved."""

    async def save(reader: Reader) -> Entry:
        callback.absolute_update(0)
        for warning in await streams.receive_with_attributes(reader, real, _reporter(callback)):
            warnings.warn(warning, stacklevel=1)
        return reader.entry

    if await blocking(_is_special, target):
        raise OSError(errno.EINVAL, "Is not a regular file, so the source stays", target)
    real = await blocking(os.path.realpath, target)
    saved = await with_current(pool, path, save)
    with _staying_if_changed(f"ecstore://{pool.catalog.full_path(path)}"):
        await changes.remove_version(pool, path, saved)


@contextmanager
def _staying_if_changed(source: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        problem = "Changed while it was moved, so it stays; move it again"
        raise OSError(errno.ESTALE, problem, source) from None


def _is_special(path: str) -> bool:
    found = long_paths.find(path, follow_links=True)
    return found is not None and not stat.S_ISREG(found.st_mode)


def _reporter(callback: Any) -> streams.Progress:
    async def report(count: int) -> None:
        callback.relative_update(count)

    return report
