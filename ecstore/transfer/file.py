"""Copies or moves one file."""

import errno
import os
import signal
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, Metadata
from ecstore.maintenance.history import open_kept
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, open_version, with_current
from ecstore.store.write import copying, deleting
from ecstore.store.write.upload import unchanged
from ecstore.transfer import streams
from ecstore.transfer.local import attributes
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.resume import FileJournal
from ecstore.transfer.transaction import Transaction, uploading
from ecstore.util import long_paths
from ecstore.util.files import replacing
from ecstore.util.threads import blocking


async def upload(
    source: Any,
    pool: Pool,
    path: str,
    callback: Any = DEFAULT_CALLBACK,
    mode: str = "overwrite",
    code: str | None = None,
    transaction: Transaction | None = None,
    *,
    seen: OnDisk | None = None,
    live: bool = False,
    journal: FileJournal | None = None,
    progress: streams.Progress | None = None,
) -> OnDisk | None:
    """`source` is a local path, or a binary file object of any length.

    A file that was `seen` earlier must still be that one, and keeps its time and permissions.
    If it is `live` it may change, and is stored up to the size that it had. Returns
    how such a file looked after the read.
    """
    progress = progress or _reporter(callback)
    async with uploading(pool, path, mode, code, transaction, journal) as write:
        if hasattr(source, "read"):
            await streams.send(pool, source, write.writer, None, progress)
            return None
        try:
            async with streams.steady_file(source, seen, live=live) as (file, found):
                size = found.st_size if stat.S_ISREG(found.st_mode) else None
                if seen:  # by the time from before the read, a sync sees that a live file changed
                    size = seen.size
                    write.metadata = Metadata(seen.mtime_ns, stat.S_IMODE(found.st_mode))
                callback.set_size(size)
                limit = size if live else None
                await streams.send(pool, file, write.writer, size, progress, limit=limit)
                return OnDisk.of(await blocking(os.fstat, file.fileno())) if live else seen
        except OSError as error:
            if journal and error.errno == errno.ESTALE:
                await journal.forget()
            raise


async def move_in(source: str, pool: Pool, path: str, callback: Any, code: str | None) -> None:
    """Store a file with its time and permissions, and delete it unless it has changed."""
    seen = OnDisk.of(await blocking(long_paths.status, source))
    await upload(source, pool, path, callback, code=code, seen=seen)
    with _staying_if_changed(source):
        await blocking(attributes.remove, source, seen)


async def download(
    pool: Pool, path: str, target: Any, callback: Any, version_id: str | None
) -> None:
    """`target` is a local path, which is replaced whole or not at all, or a binary file object."""
    kept = None if version_id is None else await open_kept(pool, path, version_id)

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
    elif (real := await blocking(_replaceable, target)) is None:
        reader = kept or await open_path(pool, path)
        with await blocking(long_paths.open_file, target, "wb") as file:
            await stream_to(file, reader)
    else:
        target = real
        await (replace(kept) if kept else with_current(pool, path, replace))


async def move_out(pool: Pool, path: str, target: str, callback: Any) -> None:
    """Save a file with its time and permissions, and delete exactly the version that was saved."""
    if (real := await blocking(_replaceable, target)) is None:
        raise OSError(errno.EINVAL, "Is not a regular file, so the source stays", target)

    async def save(reader: Reader) -> Entry:
        callback.absolute_update(0)
        for warning in await streams.receive_with_attributes(reader, real, _reporter(callback)):
            warnings.warn(warning, stacklevel=1)
        return reader.entry

    saved = await with_current(pool, path, save)
    with _staying_if_changed(f"ecstore://{pool.catalog.full_path(path)}"):
        await deleting.remove_version(pool, path, saved)


async def copy(pool: Pool, path: str, target: copying.Target, version_id: str | None) -> None:
    if version_id is None:
        await copying.copy(pool, path, target)
    else:
        await copying.copy_version(await open_kept(pool, path, version_id), target)


async def set_stored_attributes(
    reader: Reader, mtime_ns: int, mode: int | None, progress: streams.Progress | None = None
) -> Manifest:
    """Replace a version by a copy with another time and mode. `ESTALE` if it is not current."""
    source = await open_version(reader.pool, reader.manifest.model_copy(update={"mode": mode}))
    return await copying.copy_version(
        streams.MeteredReader(source, progress) if progress else source,
        copying.Target(reader.pool, reader.manifest.path),
        mtime_ns=mtime_ns,
        precondition=unchanged(reader.path, reader.entry.write),
    )


@contextmanager
def _staying_if_changed(source: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        problem = "Changed while it was moved, so it stays; move it again"
        raise OSError(errno.ESTALE, problem, source) from None


def _replaceable(target: str) -> str | None:
    """The real path to replace. None for a device or a pipe, which must not be renamed over."""
    found = long_paths.find(target, follow_links=True)
    return None if found and not stat.S_ISREG(found.st_mode) else os.path.realpath(target)


def _reporter(callback: Any) -> streams.Progress:
    async def report(count: int) -> None:
        callback.relative_update(count)

    return report
