"""The blocking steps of a sync on a disk. None of them goes through a link below the root."""

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath

from blake3 import blake3

from ecstore.maintenance.sync.excludes import parents
from ecstore.nodes import disk
from ecstore.store import local_file
from ecstore.store.local_file import OnDisk
from ecstore.store.local_tree import is_folder
from ecstore.store.transfer import open_partial, partial_path

_PIECE_BYTES = 2**20


def reach(root: str, name: str, *, create: bool = False) -> str:
    """A name's path, once each folder on the way has proved to be no link."""
    parts = name.split("/")
    if list(PurePath(name).parts) != parts or ".." in parts or (os.name == "nt" and ":" in name):
        raise ValueError("this system cannot hold a file of that name")
    path = root
    for part in parts[:-1]:
        above, path = path, os.path.join(path, part)
        if create:
            with suppress(FileExistsError):
                os.mkdir(path)
                disk.sync_folder(above)
        if not is_folder(os.lstat(path)):
            raise OSError(errno.ENOTDIR, "A link or file stands where a folder should be", path)
    return os.path.join(path, parts[-1])


def look(root: str, name: str) -> tuple[str, os.stat_result]:
    """The path and status of what must be a regular file."""
    path = reach(root, name)
    status = os.lstat(path)
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "It is no longer a regular file", path)
    return path, status


def digest(path: str) -> str:
    hasher = blake3()
    with open(path, "rb", buffering=0) as file:
        while piece := file.read(_PIECE_BYTES):
            hasher.update(piece)
    return hasher.hexdigest()


def remove(root: str, name: str, listed: OnDisk | None) -> None:
    local_file.remove(reach(root, name), listed)


def remove_empty_folders(root: str, folders: Iterable[str]) -> None:
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            os.rmdir(reach(root, folder))


def remove_abandoned(root: str, name: str) -> None:
    """Delete a partial download, unless its process is still at work on it."""
    with suppress(FileNotFoundError):
        path, _ = look(root, name)
        with open(path, "r+b") as file:
            abandoned = disk.try_lock(file.fileno())
        if abandoned:
            os.unlink(path)


def blurs_names(root: str, groups: Iterable[list[str]]) -> bool:
    """Whether a folder that is to hold look-alike names ignores case or how accents are written."""
    folders = set()
    for name, *_ in groups:
        inside = (folder for folder in parents(name) if _is_reachable(root, folder))
        folder = os.path.join(root, next(inside, ""))
        while not os.path.isdir(folder):
            folder = os.path.dirname(folder)
        folders.add(folder)
    return any(map(_blurs, folders))


def _is_reachable(root: str, folder: str) -> bool:
    try:
        return is_folder(os.lstat(reach(root, folder)))
    except (OSError, ValueError):
        return False


def _blurs(folder: str) -> bool:
    probe = partial_path(folder) + "\u00e9"
    try:
        open_partial(probe, 0o600).close()
    except (OSError, ValueError):
        return True  # the guess that loses nothing
    try:
        twins = probe[:-5] + "PART\u00e9", probe[:-1] + "e\u0301"
        return any(map(os.path.lexists, twins))
    finally:
        os.unlink(probe)
