"""Partial files in the target of a sync: those left behind, and one that probes its disk."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress

from ecstore.transfer.local.rooted import look, reach
from ecstore.transfer.local.walk import is_folder, parents
from ecstore.util import long_paths
from ecstore.util.files import open_partial, partial_path, try_lock
from ecstore.util.local_names import to_local


def remove_abandoned(root: str, name: str) -> None:
    """Delete a partial download, unless its process is still at work on it."""
    with suppress(FileNotFoundError):
        if stat.S_ISLNK(long_paths.status(path := reach(root, name)).st_mode):
            long_paths.unlink(path)  # it has no lock, and its maker tries again if it is gone
            return
        look(root, name)
        with long_paths.open_file(path, "r+b") as file:
            if not try_lock(file.fileno()):
                return
            if os.name == "nt":
                file.close()
            elif not os.path.samestat(os.fstat(file.fileno()), long_paths.status(path)):
                return
            long_paths.unlink(path)  # under the lock, which its maker may be waiting for


def folds_names(root: str, groups: Iterable[list[str]]) -> bool:
    """Whether a folder that is to hold look-alike names ignores case or how accents are written."""
    folders = set()
    for name, *_ in groups:
        inside = (folder for folder in parents(name) if _is_reachable(root, folder))
        folder = os.path.join(root, to_local(next(inside, "")))
        while not long_paths.is_directory(folder):
            folder = os.path.dirname(folder)
        folders.add(folder)
    return any(map(_folds, folders))


def _is_reachable(root: str, folder: str) -> bool:
    try:
        return is_folder(long_paths.status(reach(root, folder)))
    except (OSError, ValueError):
        return False


def _folds(folder: str) -> bool:
    probe = partial_path(folder) + to_local("\u00e9")
    try:
        open_partial(probe, 0o600).close()
    except (OSError, ValueError):
        return True  # the guess that loses nothing
    try:
        stem = probe[: probe.rindex("part")]
        twins = "PART\u00e9", "parte\u0301"
        return any(long_paths.find(stem + to_local(twin)) for twin in twins)
    finally:
        long_paths.unlink(probe)
