"""Streams between a pool and local files or file objects, within the memory budget."""

import asyncio
import errno
import io
import os
import re
import stat
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import (
    AbstractAsyncContextManager,
    aclosing,
    asynccontextmanager,
    nullcontext,
    suppress,
)
from typing import IO, Any, TypeVar

import numpy as np
from aiofiles.os import wrap

from ecstore.nodes import disk
from ecstore.store.local_file import (
    OnDisk,
    changed_while_read,
    seconds_until_steady,
    set_attributes,
)
from ecstore.store.pool import Pool
from ecstore.store.reader import Reader
from ecstore.store.writer import Writer
from ecstore.threads import DaemonExecutor

T = TypeVar("T")

Progress = Callable[[int], Awaitable[None]]
"""Told of each piece's size as it is moved. It may wait, to limit the rate."""

PARTIAL_NAME = re.compile(r"\.ecstore-[0-9a-f]{16}\.part")
"""Of a download under way. Its process holds a lock on it."""

_PROGRESS_BYTES = 8 * 2**20

_executors: dict[int, DaemonExecutor] = {}


async def blocking(work: Callable[..., T], *args: Any) -> T:
    """Run local I/O on a thread that cannot hold up exit, as a read from a pipe would."""
    if (pid := os.getpid()) not in _executors:
        _executors[pid] = DaemonExecutor(32, "ecstore-transfer")
    result: T = await wrap(work)(*args, executor=_executors[pid])
    return result


@asynccontextmanager
async def steady_file(
    path: str, seen: OnDisk | None = None
) -> AsyncIterator[tuple[IO[bytes], os.stat_result]]:
    """Open a file to read, and raise on leaving if it changed meanwhile.

    If it was `seen` earlier it must still be that file, and any later change will show in its time.
    """

    def begin() -> tuple[IO[bytes], os.stat_result]:
        file = open(path, "rb", buffering=0)  # noqa: SIM115
        return file, os.fstat(file.fileno())

    if seen:
        await asyncio.sleep(seconds_until_steady(seen.mtime_ns))
    file, before = await blocking(begin)
    with file:
        if seen and OnDisk.of(before) != seen:
            raise changed_while_read(path)
        yield file, before
        after = await blocking(os.fstat, file.fileno())
    if stat.S_ISREG(before.st_mode) and OnDisk.of(after) != OnDisk.of(before):
        raise changed_while_read(path)


async def send(
    pool: Pool, source: IO[bytes], writer: Writer, size_hint: int | None, progress: Progress
) -> None:
    """Write all that `source` has, and finish the writer."""
    # One byte more than expected, to see the end without another buffer.
    size = writer.segment_size if size_hint is None else min(writer.segment_size, size_hint + 1)
    async with _room_for(pool, source, size):
        while True:
            buffer, filled = np.empty(size, np.uint8).data, 0
            while filled < size:
                part = buffer[filled : filled + _PROGRESS_BYTES]
                count = await blocking(_read_fully, source, part)
                filled += count
                await progress(count)
                if count < len(part):
                    await writer.finish(buffer[:filled])
                    return
            await writer.write(buffer, stable=True)
            size = writer.segment_size


async def receive(reader: Reader, target: IO[bytes], progress: Progress) -> None:
    async with (
        _room_for(reader.pool, target, 2 * reader.chunk_size),
        aclosing(reader.stream()) as pieces,
    ):
        async for piece in pieces:
            for start in range(0, len(piece), _PROGRESS_BYTES):
                part = piece[start : start + _PROGRESS_BYTES]
                await blocking(_write_fully, target, part)
                await progress(len(part))


async def receive_with_attributes(reader: Reader, path: str, progress: Progress) -> list[str]:
    """Replace a local file with a version, its time and permissions too. Returns warnings."""
    async with replacing(path, private=reader.manifest.mode is not None) as file:
        await receive(reader, file, progress)
        return await blocking(
            set_attributes, file.name, reader.entry.mtime_ns, reader.manifest.mode
        )


def partial_path(folder: str) -> str:
    return os.path.join(folder, f".ecstore-{os.urandom(8).hex()}.part")


def open_partial(path: str, mode: int) -> IO[bytes]:
    file = open(path, "xb", 0, opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    with suppress(OSError):
        disk.try_lock(file.fileno())
    return file


@asynccontextmanager
async def replacing(path: str, *, private: bool = False) -> AsyncIterator[IO[bytes]]:
    """A new file that durably takes the place of `path` if the block ends well.

    It takes the old file's permissions unless it is `private`, and never a setuid bit.
    """
    temporary = partial_path(os.path.dirname(path))

    def begin() -> IO[bytes]:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if private or not os.path.exists(path):
            return open_partial(temporary, 0o600 if private else 0o666)
        file = open_partial(temporary, 0o600)
        with suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(path).st_mode & 0o777)
        return file

    def end() -> None:
        os.fsync(file.fileno())
        file.close()
        os.replace(temporary, path)
        disk.sync_folder(os.path.dirname(path))

    try:
        with await blocking(begin) as file:
            yield file
            await blocking(end)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            raise OSError(error.errno, error.strerror, path) from None
        raise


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
