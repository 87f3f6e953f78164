"""Reaches files by their names under a local root, and never through a link below it."""

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress

from ecstore.format.keys import FileType
from ecstore.transfer.local import attributes
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import is_folder
from ecstore.util import long_paths
from ecstore.util.files import make_folder
from ecstore.util.local_names import to_local

_NO_NAMES = frozenset(("", ".", ".."))


def reach(root: str, name: str, *, create: bool = False) -> str:
    """A name's path, once each folder on the way has proved to be no link."""
    if not name:
        return root
    name = to_local(name)
    parts = name.split("/")
    if not _NO_NAMES.isdisjoint(parts) or (os.name == "nt" and (":" in name or "\\" in name)):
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


def look(root: str, name: str, kind: FileType = "file") -> tuple[str, os.stat_result]:
    """The path and status of what must be of this kind."""
    path = reach(root, name)
    status = long_paths.status(path)
    if kind == "folder":
        if not is_folder(status):
            raise OSError(errno.ENOTDIR, "A link or file stands where a folder should be", path)
    elif not (stat.S_ISLNK if kind == "link" else stat.S_ISREG)(status.st_mode):
        code = errno.EISDIR if is_folder(status) else errno.EINVAL
        raise OSError(
            code, f"It is no longer a {'link' if kind == 'link' else 'regular file'}", path
        )
    return path, status


class Folders:
    """Looks at many folders in one pass, without going down a deep tree for each of its levels."""

    def __init__(self) -> None:
        self._real: set[tuple[str, str]] = set()

    def look(self, root: str, name: str) -> tuple[str, os.stat_result]:
        found = look(*self._near(root, name), "folder")
        while name and (root, name) not in self._real:
            self._real.add((root, name))
            name = name.rpartition("/")[0]
        return found

    def make(self, root: str, name: str, mode: int) -> None:
        make_folder(reach(*self._near(root, name), create=True), mode)

    def _near(self, root: str, name: str) -> tuple[str, str]:
        above, _, last = name.rpartition("/")
        return (
            (os.path.join(root, to_local(above)), last)
            if (root, above) in self._real
            else (root, name)
        )


def unlock(folder: str, status: os.stat_result) -> None:
    """Let a read-only folder's owner change what is in it. Root needs no such leave."""
    if ~status.st_mode & stat.S_IRWXU and os.name != "nt" and os.geteuid():
        with suppress(OSError):  # whatever needed it will say why it failed
            long_paths.set_mode(folder, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)


def remove(root: str, name: str, listed: OnDisk | None) -> None:
    """Another sync may have removed it already, and put a folder there or a file above it."""
    with suppress(FileNotFoundError, NotADirectoryError):
        path = reach(root, name)
        try:
            attributes.remove(path, listed)
        except OSError:
            if not is_folder(long_paths.status(path)):
                raise


def remove_empty_folders(root: str, folders: Iterable[str]) -> list[str]:
    """Returns those that were removed."""
    removed = []
    real = Folders()
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            long_paths.remove_folder(real.look(root, folder)[0])
            removed.append(folder)
    return removed
