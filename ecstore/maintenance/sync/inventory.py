"""What each side of a sync holds, by name relative to its root."""

import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.format.keys import Entry
from ecstore.maintenance.sync.excludes import Excludes
from ecstore.store import changes, tree
from ecstore.store.pool import Pool


class End(NamedTuple):
    """A folder in a pool or, with no pool, on a disk."""

    pool: Pool | None
    root: str

    def __str__(self) -> str:
        return f"ecstore://{self.pool.catalog.full_path(self.root)}" if self.pool else self.root

    def path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}" if self.root else name


class OnDisk(NamedTuple):
    size: int
    mtime_ns: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "OnDisk":
        return cls(status.st_size, status.st_mtime_ns, status.st_ino)


File = Entry | OnDisk


@dataclass
class Inventory:
    files: dict[str, File] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)
    others: dict[str, str] = field(default_factory=dict)
    """Links and special files, and what each is."""
    unlisted: dict[str, str] = field(default_factory=dict)
    """What could not be looked at, and why."""
    fenced: dict[str, str] = field(default_factory=dict)
    """Folders that are ecstore's own, and what each is."""
    excluded: list[str] = field(default_factory=list)


async def list_pool(pool: Pool, root: str, excludes: Excludes, *, settle: bool) -> Inventory:
    """With `settle`, a majority holds every file that is listed and every deletion behind it."""
    path = End(pool, root).path(excludes.only) if excludes.only else root
    if settle:
        files = await tree.live_files(pool.catalog, await changes.settle_tree(pool, path), path)
    else:
        files = await tree.find(pool.catalog, path)

    def sort_out() -> Inventory:
        found = Inventory()
        for file, entry in files.items():
            if tree.is_under(file, root):
                name = file[len(root) + 1 :] if root else file
                if excludes.covers(name):
                    found.excluded.append(name)
                else:
                    found.files[name] = entry
        return found

    return await pool.runtime.compute(sort_out)


def list_disk(root: str, excludes: Excludes, fences: Mapping[str, str]) -> Inventory:
    """No link is followed. `fences` names the folders not to enter, by real path."""
    found, pending = Inventory(), [""]
    identities = {_identity(os.stat(p)): what for p, what in fences.items() if os.path.isdir(p)}
    while pending:
        folder = pending.pop()
        try:
            names = os.listdir(os.path.join(root, folder))
        except OSError as error:
            if not folder:
                raise
            found.unlisted[folder] = error.strerror or str(error)
            continue
        if folder and not names:
            found.empty_folders.append(folder)
        for name in (f"{folder}/{name}" if folder else name for name in names):
            if _add(found, root, name, excludes, identities):
                pending.append(name)
    return found


def _add(
    found: Inventory, root: str, name: str, excludes: Excludes, fences: Mapping[object, str]
) -> bool:
    """Returns whether it is a folder to enter."""
    try:
        status = os.lstat(os.path.join(root, name))
    except OSError as error:
        if excludes.matches(name, folder=False):
            found.excluded.append(name)
        else:
            found.unlisted[name] = error.strerror or str(error)
        return False
    if excludes.matches(name, folder=is_folder(status)):
        found.excluded.append(name)
    elif stat.S_ISREG(status.st_mode):
        found.files[name] = OnDisk.of(status)
    elif not is_folder(status):
        link = stat.S_ISLNK(status.st_mode) or stat.S_ISDIR(status.st_mode)
        found.others[name] = "a symbolic link" if link else "a special file"
    elif _identity(status) in fences:
        found.fenced[name] = fences[_identity(status)]
    else:
        found.folders.append(name)
        return True
    return False


def is_folder(status: os.stat_result) -> bool:
    """A real one: on Windows, a junction passes for a folder but leads elsewhere."""
    junction = getattr(status, "st_reparse_tag", 0) == 0xA0000003
    return stat.S_ISDIR(status.st_mode) and not junction


def _identity(status: os.stat_result) -> object:
    return status.st_dev, status.st_ino
