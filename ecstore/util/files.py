"""Changes to local files that survive a crash: syncs, locks, owners and atomic replacement."""

import errno
import os
import re
import stat
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import IO, Self, TypeVar

from ecstore.util import long_paths
from ecstore.util.threads import blocking, briefly

T = TypeVar("T")

Owner = tuple[int, int]
"""A user id and a group id."""

PARTIAL_NAME = re.compile(r"\.ecstore-[0-9a-f]{16}\.part")
"""Of a download under way. Its process holds a lock on it."""

_LOCK_ATTEMPTS = 100


def sync(fd: int) -> None:
    """Make what was written to an open file durable."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)  # fsync alone leaves data in the drive's cache
            return
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):
                raise
    os.fsync(fd)


def sync_folder(path: str) -> None:
    """Make the folder's entries durable, where the system has a way to."""
    if os.name == "nt":
        return
    fd = long_paths.descriptor(path, os.O_RDONLY)
    try:
        sync(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as SMB and FUSE mounts answer
            raise
    finally:
        os.close(fd)


def sync_folders(paths: Iterable[str]) -> None:
    for path in paths:
        with suppress(FileNotFoundError):
            sync_folder(path)


def make_folder(path: str, mode: int = 0o777) -> None:
    """Durably. It may exist already, or be made by another process meanwhile."""
    try:
        long_paths.mkdir(path, mode)
    except FileExistsError:
        return
    with suppress(PermissionError):  # the folder above may be one that cannot be read
        sync_folder(os.path.dirname(path) or ".")


def make_folders(path: str) -> None:
    """`os.makedirs` calls itself for each level, and so fails in a deep tree."""
    missing: list[str] = []
    while path and path not in missing[-1:] and long_paths.find(path) is None:
        missing.append(path)
        path = os.path.dirname(path)
    for folder in reversed(missing):
        make_folder(folder)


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


def owner_for(folder: str | os.PathLike[str]) -> Owner | None:
    """Whom root must give what it makes in another user's folder, so as not to lock them out."""
    if sys.platform == "win32" or os.geteuid():
        return None
    status = os.stat(folder)
    return (status.st_uid, status.st_gid) if status.st_uid else None


def set_owner(target: int | str, owner: Owner | None) -> None:
    """Set the owner of an open file or a folder, where the filesystem has owners."""
    if owner is None or sys.platform == "win32":
        return
    try:
        os.chown(target, *owner, follow_symlinks=isinstance(target, int))
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def partial_path(folder: str) -> str:
    return os.path.join(folder, f".ecstore-{os.urandom(8).hex()}.part")


def open_partial(path: str, mode: int) -> IO[bytes]:
    """Until it is locked, another sync may take it for abandoned and remove it."""
    for _ in range(_LOCK_ATTEMPTS):
        file = long_paths.open_file(path, "xb", mode)
        try:
            for _ in range(_LOCK_ATTEMPTS):
                if try_lock(file.fileno()):
                    break
                time.sleep(0.05)
        except OSError:  # the disk has no locks
            return file
        if long_paths.find(path):
            return file
        file.close()
    raise OSError(errno.EBUSY, "Another process keeps removing the partial file", path)


@asynccontextmanager
async def replacing(
    path: str, *, private: bool = False, unnamed: bool = False
) -> AsyncIterator[IO[bytes]]:
    """A new file that durably takes the place of `path` if the block ends well.

    It takes the old file's permissions unless it is `private`, and never a setuid bit. An
    `unnamed` one has no name until it is whole, where the system allows.
    """
    with _Replacement(path) as new, await blocking(new.begin, private, unnamed) as file:
        yield file
        await blocking(new.finish, file)


async def replace_at_once(
    path: str, fill: Callable[[IO[bytes]], T], private: bool, unnamed: bool
) -> T:
    """As `replacing`, for one of many small files. It is durable once the caller syncs its folder.

    The files under way are all written before the first is synced, so that the disk takes them
    together.
    """

    def write() -> tuple[IO[bytes], T]:
        file = new.begin(private, unnamed)
        try:
            result = fill(file)
            _start_writeback(file.fileno())
        except BaseException:
            file.close()
            raise
        return file, result

    with _Replacement(path) as new:
        file, result = await briefly(write)
        with file:
            await briefly(new.rename, file)
    return result


def _start_writeback(fd: int) -> None:
    """Linux answers this advice by writing the pages out, and keeps those that are under way."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def replace_private(path: str, content: bytes, owner: Owner | None) -> None:
    """As `replacing`, for a small file that only its owner may read. Blocks."""
    with _Replacement(path) as new, new.begin(private=True, unnamed=False) as file:
        set_owner(file.fileno(), owner)
        while content:
            content = content[file.write(content) :]
        new.finish(file)


class _Replacement:
    """Its steps run on threads, which go on when their task is cancelled. Hence the lock."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._folder = os.path.dirname(path)
        self._temporary = partial_path(self._folder)
        self._lock = threading.Lock()
        self._abandoned = False
        self._unnamed = False

    def begin(self, private: bool, unnamed: bool) -> IO[bytes]:
        make_folders(self._folder)
        old = None if private else long_paths.find(self._path)
        if old and stat.S_ISLNK(old.st_mode):  # it is replaced, and its own mode means nothing
            old = None
        mode = 0o600 if private or old else 0o666
        with self._unless_abandoned():
            file = long_paths.open_unnamed(self._folder, mode) if unnamed else None
            self._unnamed = file is not None
            if file:
                with suppress(OSError):  # the disk has no locks
                    try_lock(file.fileno())
            file = file or open_partial(self._temporary, mode)
            if old and self._unnamed:
                os.chmod(file.fileno(), old.st_mode & 0o777)
            elif old:
                long_paths.set_mode(self._temporary, old.st_mode & 0o777)
        return file

    def finish(self, file: IO[bytes]) -> None:
        self.rename(file)
        sync_folder(self._folder)

    def rename(self, file: IO[bytes]) -> None:
        sync(file.fileno())
        if os.name == "nt":  # elsewhere it keeps its lock, or another sync could remove it
            file.close()
        with self._unless_abandoned():
            if self._unnamed:
                long_paths.give_name(file, self._temporary)
            long_paths.replace(self._temporary, self._path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return
        with self._lock, suppress(OSError):
            self._abandoned = True
            long_paths.unlink(self._temporary)
        if isinstance(error, OSError) and error.filename == self._temporary:
            raise OSError(error.errno, error.strerror, self._path) from None

    @contextmanager
    def _unless_abandoned(self) -> Iterator[None]:
        with self._lock:
            if self._abandoned:
                raise OSError(errno.ECANCELED, os.strerror(errno.ECANCELED), self._path)
            yield
