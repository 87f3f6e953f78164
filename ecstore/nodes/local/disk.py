"""A directory node's blocking reads and writes, in steps that report progress."""

import errno
import os
import stat
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import accumulate
from typing import TypeVar

from ecstore.nodes.base import Bytes, Take
from ecstore.nodes.keys import temp_name
from ecstore.nodes.progress import report_progress
from ecstore.util import files

T = TypeVar("T")

FILE_MODE = 0o600
FOLDER_MODE = 0o700
TEMP_FOLDER_SUFFIX = ".d"  # every release sweeps a bare temp name as a file

_BINARY: int = getattr(os, "O_BINARY", 0)
_IOV_MAX = 1024  # on Linux, macOS and the BSDs
_STEP_BYTES = 2**20
_START_WRITING, _WRITE_AND_WAIT = 2, 7  # flags of sync_file_range


def make_folder(path: str) -> None:
    """As `mkdir`. The folder never has its name without its owner, even if this is killed."""
    path = path.rstrip("/")
    if (owner := files.owner_for(os.path.dirname(path))) is None:
        os.mkdir(path, FOLDER_MODE)
        return
    if not os.path.lexists(path):
        temp = os.path.join(os.path.dirname(path), temp_name() + TEMP_FOLDER_SUFFIX)
        os.mkdir(temp, FOLDER_MODE)
        try:
            files.set_owner(temp, owner)
            os.rename(temp, path)
            return
        except OSError as error:
            os.rmdir(temp)
            if error.errno != errno.ENOTEMPTY:
                raise
    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)


def write_file(path: str, chunks: Sequence[Bytes]) -> None:
    """Make a new file and sync it."""
    with _created(path) as fd:
        _sync_in_steps(fd, _write_all(fd, chunks))


def write_filler(path: str, size: int) -> None:
    """Make a file that takes up room, even where the filesystem compresses."""
    with _created(path) as fd:
        _write_all(fd, [os.urandom(size)])


def overwrite_file(path: str, chunks: Sequence[Bytes]) -> None:
    """Give a file new content in the blocks that it has, and sync it."""
    with _opened(path, os.O_WRONLY | getattr(os, "O_NOFOLLOW", 0)) as fd:
        if os.fstat(fd).st_nlink > 1:  # as in a snapshot made of hard links
            raise OSError(errno.ENOSPC, "its blocks are shared")
        os.ftruncate(fd, _write_all(fd, chunks))
        files.sync(fd)


def clone_file(source: str, path: str) -> None:
    """Make a new file with the content of another, as a hard link if possible, and sync it."""
    try:
        os.link(source, path)
    except FileNotFoundError:
        raise
    except OSError:  # FAT and many network filesystems have no links; others limit their number
        _copy_file(source, path)
    else:
        with _opened(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY) as fd:
            files.sync(fd)


def sync_folder(path: str) -> None:
    files.sync_folder(path)
    report_progress()


def read_file(path: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
    with _opened(path, os.O_RDONLY) as fd:
        status = os.fstat(fd)
        if stat.S_ISDIR(status.st_mode):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        left = max(0, min(length, status.st_size - start))
        if start and left:
            os.lseek(fd, start, os.SEEK_SET)

        def take(size: int) -> Bytes:
            nonlocal left
            size = min(size, left)
            left -= size
            return _read_in_steps(fd, size) if size > 2 * _STEP_BYTES else _read_at_once(fd, size)

        return consume(take)


@contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags | _BINARY, FILE_MODE)
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def _created(path: str) -> Iterator[int]:
    with _opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        files.set_owner(fd, files.owner_for(os.path.dirname(path)))
        yield fd


def _read_at_once(fd: int, size: int) -> bytes:
    piece = b""
    while len(piece) < size and (more := os.read(fd, size - len(piece))):
        piece += more
        report_progress(len(more))
    return piece


def _read_in_steps(fd: int, size: int) -> memoryview:
    view, done = memoryview(bytearray(size)), 0
    with open(fd, "rb", buffering=0, closefd=False) as file:
        while done < size and (count := file.readinto(view[done : done + _STEP_BYTES])):
            done += count
            report_progress(count)
    return view[:done]


def _copy_file(source: str, path: str) -> None:
    with open(source, "rb") as file, _created(path) as fd:
        while piece := file.read(_STEP_BYTES):
            _write_all(fd, [piece])
        _sync_in_steps(fd, file.tell())


def _write_all(fd: int, chunks: Sequence[Bytes]) -> int:
    edges, position = [0, *accumulate(map(len, chunks))], 0
    while position < edges[-1]:
        end = min(edges[-1], position + _STEP_BYTES)
        first = bisect_right(edges, position) - 1
        last = min(bisect_right(edges, end - 1), first + _IOV_MAX) - 1
        views = list(chunks[first : last + 1])
        views[-1] = memoryview(views[-1])[: end - edges[last]]
        views[0] = memoryview(views[0])[position - edges[first] :]
        written = _write_some(fd, views)
        if not written:
            raise OSError(errno.EIO, "the disk accepted no bytes")
        position += written
        report_progress(written)
    return position


def _write_some(fd: int, views: Sequence[Bytes]) -> int:
    if sys.platform != "win32" and hasattr(os, "writev"):
        return os.writev(fd, views)
    return os.write(fd, b"".join(views))


def _sync_in_steps(fd: int, size: int) -> None:
    """On a slow disk, one sync of a large file would look like silence."""
    if size > _STEP_BYTES and (flush := _range_flusher()):
        starts = range(0, size, _STEP_BYTES)
        for flags in (_START_WRITING, _WRITE_AND_WAIT):  # two passes keep the disk's queue full
            for start in starts:
                flush(fd, start, flags)
                report_progress()
    files.sync(fd)


@cache
def _range_flusher() -> Callable[[int, int, int], None] | None:
    """Linux's `sync_file_range`, for one step of a file."""
    call = None
    with suppress(ImportError, OSError, AttributeError):
        import ctypes

        call = ctypes.CDLL(None, use_errno=True).sync_file_range if os.name == "posix" else None
    if call is None:
        return None
    call.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint

    def flush(fd: int, start: int, flags: int) -> None:
        # A write error is reported only once, so the sync that follows would not see it.
        if call(fd, start, _STEP_BYTES, flags):
            code = ctypes.get_errno()
            if code not in (errno.ENOSYS, errno.EINVAL, errno.ENOTSUP, errno.EPERM, errno.EINTR):
                raise OSError(code, os.strerror(code))

    return flush
