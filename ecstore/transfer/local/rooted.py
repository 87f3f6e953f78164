"""Reaches files by their names under a local root, and never through a link below it."""

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath

from ecstore.transfer.local import attributes
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import is_folder
from ecstore.util import long_paths
from ecstore.util.files import make_folder
from ecstore.util.local_names import to_local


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
