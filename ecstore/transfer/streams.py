"""Streams between a pool and local files or file objects, within the memory budget."""

import asyncio
import errno
import io
import os
import stat
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import (
    AbstractAsyncContextManager,
    aclosing,
    asynccontextmanager,
    nullcontext,
)
from typing import IO, Any

import numpy as np

from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader
from ecstore.store.write.writer import Writer
from ecstore.transfer.local.attributes import (
    OnDisk,
    changed_while_read,
    seconds_until_steady,
)
from ecstore.util import long_paths
from ecstore.util.threads import blocking, briefly

Progress = Callable[[int], Awaitable[None]]
"""Told of each piece's size as it is moved. It may wait, to limit the rate."""

_PROGRESS_BYTES = 8 * 2**20
_HOLE_BYTES = 4096


@asynccontextmanager
async def steady_file(
    path: str, seen: OnDisk | None = None, *, live: bool = False
) -> AsyncIterator[tuple[IO[bytes], os.stat_result]]:
    """Open a file to read, and raise on leaving if it changed meanwhile.

    If it was `seen` earlier it must still be that file, and any later change will show in its time.
    A `live` file may change, so long as it is the same one.
    """
    if seen:
        await asyncio.sleep(seconds_until_steady(seen.mtime_ns))
    file, before = await blocking(_open_steady, path, seen, live)
    with file:
        yield file, before
        if not live:
            await blocking(_require_steady, file, path, before)


async def read_small(
    path: str, seen: OnDisk | None, most: int
) -> tuple[bytes, os.stat_result] | None:
    """As reading a `steady_file`, in one step. None unless it is regular and that small."""

    def read() -> tuple[bytes, os.stat_result] | None:
        if not (seen or ((found := long_paths.find(path)) and stat.S_ISREG(found.st_mode))):
            return None  # to open a pipe and close it again would end its writer
        file, before = _open_steady(path, seen, False)
        with file:
            if not stat.S_ISREG(before.st_mode) or before.st_size > most:
                return None
            data = bytearray(before.st_size + 1)
            count = _read_fully(file, memoryview(data))
            _require_steady(file, path, before)
        return (bytes(data[:count]), before) if count <= before.st_size else None  # as in /proc

    if seen and (seconds := seconds_until_steady(seen.mtime_ns)):
        await asyncio.sleep(seconds)
    return await briefly(read)


def _open_steady(path: str, seen: OnDisk | None, live: bool) -> tuple[IO[bytes], os.stat_result]:
    file = long_paths.open_file(path, "rb")
    try:
        status = os.fstat(file.fileno())
        if seen and (status.st_ino != seen.inode if live else OnDisk.of(status) != seen):
            raise changed_while_read(path)
    except OSError:
        file.close()
        raise
    return file, status


def _require_steady(file: IO[bytes], path: str, before: os.stat_result) -> None:
    if stat.S_ISREG(before.st_mode) and OnDisk.of(os.fstat(file.fileno())) != OnDisk.of(before):
        raise changed_while_read(path)


async def send(
    pool: Pool,
    source: IO[bytes],
    writer: Writer,
    size_hint: int | None,
    progress: Progress,
    *,
    limit: int | None = None,
) -> None:
    """Write all that `source` has, or its first `limit` bytes, and finish the writer."""
    # One byte more than expected, to see the end without another buffer.
    size = writer.segment_size if size_hint is None else min(writer.segment_size, size_hint + 1)
    async with _room_for(pool, source, size):
        while True:
            buffer, filled = np.empty(size, np.uint8).data, 0
            while filled < size:
                part = buffer[filled : filled + _PROGRESS_BYTES]
                count = await blocking(_read_fully, source, part[:limit])
                limit = None if limit is None else limit - count
                filled += count
                await progress(count)
                if count < len(part):
                    await writer.finish(buffer[:filled])
                    return
            await writer.write(buffer, stable=True)
            size = writer.segment_size


async def receive(
    reader: Reader, target: IO[bytes], progress: Progress, sparse: bool = False
) -> None:
    """A `sparse` target, which must be a new file, gets holes in place of blocks of zeros."""
    async with (
        _room_for(reader.pool, target, reader.stream_footprint),
        aclosing(reader.stream()) as pieces,
    ):
        async for piece in pieces:
            for start in range(0, len(piece), _PROGRESS_BYTES):
                part = piece[start : start + _PROGRESS_BYTES]
                await blocking(write, target, part, sparse)
                await progress(len(part))


def write(target: IO[bytes], data: memoryview, sparse: bool) -> None:
    (_write_sparsely if sparse else _write_fully)(target, data)


class MeteredReader(Reader):
    """Reports each piece that is streamed, for a copy between pools."""

    def __init__(self, reader: Reader, progress: Progress) -> None:
        super().__init__(reader.pool, reader.manifest, reader.striped)
        self.held = reader.held
        self._progress = progress

    async def stream(self) -> AsyncGenerator[memoryview, None]:
        async with aclosing(super().stream()) as pieces:
            async for piece in pieces:
                await self._progress(len(piece))
                yield piece


def _room_for(pool: Pool, file: IO[bytes], size: int) -> AbstractAsyncContextManager[None]:
    """A pipe is not charged: its other end may be a transfer that is waiting for the same room."""
    try:
        is_pipe = not stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except (AttributeError, OSError):
        is_pipe = False
    return nullcontext() if is_pipe else pool.memory.buffers.hold(size)


def _read_fully(source: Any, buffer: memoryview) -> int:
    filled = 0
    while filled < len(buffer):
        if hasattr(source, "readinto"):
            count = source.readinto(buffer[filled:])
        else:
            count = len(data := source.read(len(buffer) - filled))
            buffer[filled : filled + count] = data
        if count is None:  # not the end, which is 0
            raise BlockingIOError(errno.EAGAIN, "The source is non-blocking and has no data yet")
        if not count:
            break
        filled += count
    return filled


def _write_fully(target: Any, data: memoryview) -> None:
    while data:
        count = target.write(data)
        if count is None and isinstance(target, io.RawIOBase):
            raise BlockingIOError(errno.EAGAIN, "The target is non-blocking and is full")
        data = data[len(data) if count is None else count :]


def _write_sparsely(target: IO[bytes], data: memoryview) -> None:
    start = target.tell()
    cuts = np.unique([0, *range(-start % _HOLE_BYTES, len(data), _HOLE_BYTES)])
    filled = np.maximum.reduceat(np.frombuffer(data, np.uint8), cuts) > 0
    edges = np.append(cuts, len(data))[np.diff(filled, prepend=False, append=False)]
    for low, high in edges.reshape(-1, 2).tolist():
        target.seek(start + low)
        _write_fully(target, data[low:high])
    target.truncate(target.seek(start + len(data)))
