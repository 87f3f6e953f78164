"""A local file's time and permissions, and how to tell that it has changed."""

import errno
import os
import stat
import time
from typing import NamedTuple, Self

from ecstore.util import long_paths

PERMISSIONS = 0o777  # owners are not kept, so setuid would lend the wrong one's rights

_NS = 10**9
_COARSE_TICK_NS = 2 * _NS  # FAT's
_FINE_TICK_NS = _NS // 50  # above exFAT's, and that of the clock which Linux stamps files with


class OnDisk(NamedTuple):
    """Two of these are equal if they are of one file, and it was not written in between."""

    size: int
    mtime_ns: int
    inode: int
    device: int = 0

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        return cls(status.st_size, status.st_mtime_ns, status.st_ino, status.st_dev)


class ChangedError(OSError):
    """A local file changed while it was read."""


def changed_while_read(path: str) -> OSError:
    return ChangedError(errno.ESTALE, "The file changed while it was read", path)


def seconds_until_steady(mtime_ns: int) -> float:
    """How long a file could still be changed without its time showing it."""
    tick = _FINE_TICK_NS if mtime_ns % _NS else _COARSE_TICK_NS + _FINE_TICK_NS
    left = mtime_ns + tick - time.time_ns()
    return left / _NS if 0 < left <= 2 * tick else 0.0


def remove(path: str, seen: OnDisk | None) -> None:
    """Delete the file that was seen earlier or, with None, a link or special file."""
    status = long_paths.status(path)
    if seen != (OnDisk.of(status) if stat.S_ISREG(status.st_mode) else None):
        raise OSError(errno.ESTALE, "It was written meanwhile", path)
    long_paths.unlink(path)


def set_attributes(path: str, mtime_ns: int, mode: int | None) -> list[str]:
    """Set a file's time and permissions. Returns warnings of what could not be kept."""
    long_paths.set_times(path, time.time_ns(), mtime_ns)
    if mode is None:
        return []
    warnings = ["setuid, setgid and sticky bits were not restored"] if mode & ~PERMISSIONS else []
    try:
        long_paths.set_mode(path, mode & PERMISSIONS)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        warnings.append("the target's disk refuses to set permissions")
    return warnings
