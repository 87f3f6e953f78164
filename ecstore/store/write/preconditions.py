"""Checks of a path's versions that come just before a change is published. They pickle."""

import errno
from collections.abc import Callable
from functools import partial

from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool

Precondition = Callable[[PathVersions], None]
"""Raises if the path's versions, as found just before publishing, forbid the write."""


def must_be_new(pool: Pool, path: str) -> Precondition:
    return partial(_check_new, pool.catalog.full_path(path))


def unchanged(
    full_path: str, write: tuple[int, str] | None, *, or_gone: bool = False
) -> Precondition:
    """An append, an edit or a delete of what was seen would silently undo a write made since."""
    return partial(_check_unchanged, full_path, write, or_gone)


def _check_new(full_path: str, name: PathVersions) -> None:
    if name.live:
        raise FileExistsError(errno.EEXIST, "File exists", full_path)


def _check_unchanged(
    full_path: str, write: tuple[int, str] | None, or_gone: bool, name: PathVersions
) -> None:
    found = name.live.write if name.live else None
    if found != write and (found or not or_gone):
        problem = "The file changed while it was appended to or edited"
        raise OSError(errno.ESTALE, "It was written meanwhile" if or_gone else problem, full_path)
