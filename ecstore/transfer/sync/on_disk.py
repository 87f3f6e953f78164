"""The blocking steps of a sync on a disk. None of them goes through a link below the root."""

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath

from blake3 import blake3

from ecstore.transfer.local import attributes
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import is_folder
from ecstore.transfer.sync.excludes import parents
from ecstore.util import long_paths
from ecstore.util.files import make_folder, open_partial, partial_path, try_lock
from ecstore.util.local_names import to_local

_PIECE_BYTES = 2**20


def reach(root: str, name: str, *, create: bool = False) -> str:
    """A name's path, once each folder on the way has proved to be no link."""
    name = to_local(name)
    parts = name.split("/")
    if list(PurePath(name).parts) != parts or ".." in parts or (os.name == "nt" and ":" in name):
        raise ValueError("this system cannot hold a file of that name")
    path = root
    for part in parts[:-1]:
        path = os.path.join(path, part)
        try:
            status = long_paths.status(path)
        except FileNotFoundError:
            if not create:
                raise
            make_folder(path)
            status = long_paths.status(path)
        if not is_folder(status):
            raise OSError(errno.ENOTDIR, "A link or file stands where a folder should be", path)
    return os.path.join(path, parts[-1])


def look(root: str, name: str) -> tuple[str, os.stat_result]:
    """The path and status of what must be a regular file."""
    path = reach(root, name)
    status = long_paths.status(path)
    if not stat.S_ISREG(status.st_mode):
        code = errno.EISDIR if is_folder(status) else errno.EINVAL
        raise OSError(code, "It is no longer a regular file", path)
    return path, status


def digest(path: str) -> str:
    hasher = blake3()
    with long_paths.open_file(path, "rb") as file:
        while piece := file.read(_PIECE_BYTES):
            hasher.update(piece)
    return hasher.hexdigest()


def remove(root: str, name: str, listed: OnDisk | None) -> None:
    """Another sync may have removed it already, and put a folder there or a file above it."""
    with suppress(FileNotFoundError, NotADirectoryError):
        path = reach(root, name)
        try:
            attributes.remove(path, listed)
        except OSError:
            if not is_folder(long_paths.status(path)):
                raise


def remove_empty_folders(root: str, folders: Iterable[str]) -> None:
    reached: set[str] = set()  # or a deep tree would be gone down once for each of its levels
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            path = (
                os.path.join(root, to_local(folder)) if folder in reached else reach(root, folder)
            )
            reached.add(folder.rpartition("/")[0])
            long_paths.remove_folder(path)


def remove_abandoned(root: str, name: str) -> None:
    """Delete a partial download, unless its process is still at work on it."""
    with suppress(FileNotFoundError):
        path, _ = look(root, name)
        with long_paths.open_file(path, "r+b") as file:
            if not try_lock(file.fileno()):
                return
            if os.name == "nt":
                file.close()
            elif not os.path.samestat(os.fstat(file.fileno()), long_paths.status(path)):
                return
            long_paths.unlink(path)  # under the lock, which its maker may be waiting for


def blurs_names(root: str, groups: Iterable[list[str]]) -> bool:
    """Whether a folder that is to hold look-alike names ignores case or how accents are written."""
    folders = set()
    for name, *_ in groups:
        inside = (folder for folder in parents(name) if _is_reachable(root, folder))
        folder = os.path.join(root, to_local(next(inside, "")))
        while not long_paths.is_directory(folder):
            folder = os.path.dirname(folder)
        folders.add(folder)
    return any(map(_blurs, folders))


def _is_reachable(root: str, folder: str) -> bool:
    try:
        return is_folder(long_paths.status(reach(root, folder)))
    except (OSError, ValueError):
        return False


def _blurs(folder: str) -> bool:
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
