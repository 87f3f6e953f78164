"""How to tell that a local file has changed."""

import errno
import os
import stat
import time
from typing import NamedTuple, Self

from ecstore.format.keys import FileType
from ecstore.util import long_paths

_TYPES: dict[int, FileType] = {stat.S_IFLNK: "link", stat.S_IFDIR: "folder"}
_DEVICES: dict[int, int] = {}  # so that a million files share one number
_NS = 10**9
_COARSE_TICK_NS = 2 * _NS  # FAT's
_FINE_TICK_NS = _NS // 50  # above exFAT's, and that of the clock which Linux stamps files with


class OnDisk(NamedTuple):
    """Two of these are equal if they are of one file, and it was not written in between."""

    size: int
    mtime_ns: int
    inode: int
    device: int = 0
    type: FileType = "file"

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        kind = _TYPES.get(stat.S_IFMT(status.st_mode), "file")
        device = _DEVICES.setdefault(status.st_dev, status.st_dev)
        return cls(status.st_size, status.st_mtime_ns, status.st_ino, device, kind)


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
    """Delete what was seen earlier or, with None, any link or special file."""
    status = long_paths.status(path)
    if seen != (OnDisk.of(status) if seen or stat.S_ISREG(status.st_mode) else None):
        raise OSError(errno.ESTALE, "It was written meanwhile", path)
    long_paths.unlink(path)
