"""The temp files that threads are filling, for a process that a signal stops to remove."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_paths: set[str] = set()
_stopped = False


@contextmanager
def in_use(path: str) -> Iterator[None]:
    _paths.add(path)
    try:
        if _stopped:
            raise OSError(errno.ECANCELED, "the process is stopping")
        yield
    finally:
        _paths.discard(path)


def remove_all() -> None:
    """Only just before exit, which ends the threads wherever they are. Their writes fail."""
    global _stopped
    _stopped = True
    for path in _paths.copy():
        with suppress(OSError):
            os.unlink(path)
