"""Blocking file operations, and the differences between operating systems."""

import errno
import os
import stat
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import TypeVar

from ecstore.nodes.base import Bytes, Take

T = TypeVar("T")

FILE_MODE = 0o600
FOLDER_MODE = 0o700

_BINARY: int = getattr(os, "O_BINARY", 0)
_IOV_MAX = 1024  # on Linux, macOS and the BSDs
_COPY_BYTES = 8 << 20


def write_file(path: str, chunks: Sequence[Bytes]) -> None:
    """Make a new file and sync it."""
    with _opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        _write_all(fd, chunks)
        _sync(fd)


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
            _sync(fd)


def read_file(path: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
    fd = os.open(path, os.O_RDONLY | _BINARY)
    try:
        status = os.fstat(fd)
        if stat.S_ISDIR(status.st_mode):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        left = max(0, min(length, status.st_size - start))
        if start and left:
            os.lseek(fd, start, os.SEEK_SET)

        def take(size: int) -> bytes:
            nonlocal left
            size, piece = min(size, left), b""
            while len(piece) < size and (more := os.read(fd, size - len(piece))):
                piece += more
            left -= size
            return piece

        return consume(take)
    finally:
        os.close(fd)


def sync_folder(path: str) -> None:
    """Make the folder's entries durable, where the system has a way to."""
    if os.name == "nt":
        return
    with _opened(path, os.O_RDONLY) as fd:
        try:
            _sync(fd)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as SMB and FUSE mounts answer
                raise


def try_lock(fd: int) -> bool:
    """Lock a file until it is closed. False if another holds it; `OSError` if none can."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(fd, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags | _BINARY, FILE_MODE)
    try:
        yield fd
    finally:
        os.close(fd)


def _copy_file(source: str, path: str) -> None:
    with open(source, "rb") as file, _opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        while piece := file.read(_COPY_BYTES):
            _write_all(fd, [piece])
        _sync(fd)


def _write_all(fd: int, chunks: Sequence[Bytes]) -> None:
    edges, position = [0, *accumulate(map(len, chunks))], 0
    while position < edges[-1]:
        first = bisect_right(edges, position) - 1
        head = memoryview(chunks[first])[position - edges[first] :]
        written = _write_some(fd, [head, *chunks[first + 1 : first + _IOV_MAX]])
        if not written:
            raise OSError(errno.EIO, "the disk accepted no bytes")
        position += written


def _write_some(fd: int, views: Sequence[Bytes]) -> int:
    if sys.platform != "win32" and hasattr(os, "writev"):
        return os.writev(fd, views)
    return os.write(fd, b"".join(views))


def _sync(fd: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)  # fsync alone leaves data in the drive's cache
            return
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):
                raise
    os.fsync(fd)
