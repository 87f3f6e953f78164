"""What each side of a sync holds, by name relative to its root, as a pool spells it."""

import os
import stat
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.errors import reason
from ecstore.format import names
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.store.write import settling
from ecstore.transfer.endpoints.base import Listing
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import Seen, folder_id, join, parents, walk
from ecstore.transfer.node_guard import Guarded
from ecstore.transfer.sync.excludes import Excludes
from ecstore.util.local_names import to_stored

LINK = "a symbolic link"


class Root(NamedTuple):
    """A folder in a pool or, with no pool, on a disk."""

    pool: Pool | None
    root: str

    def __str__(self) -> str:
        return f"ecstore://{self.pool.catalog.full_path(self.root)}" if self.pool else self.root

    def path(self, name: str) -> str:
        return join(self.root, name)


@dataclass
class Inventory(Listing):
    """A listing, with all that a sync must know of what it leaves alone."""

    others: dict[str, str] = field(default_factory=dict)
    """Special files, and links that are not synced, and what each is."""
    unlisted: dict[str, str] = field(default_factory=dict)
    """What could not be looked at, and why."""
    guarded: dict[str, str] = field(default_factory=dict)
    """Folders that are ecstore's own, and what each is."""
    excluded: list[str] = field(default_factory=list)
    vanished: list[str] = field(default_factory=list)
    """What was deleted while it was being listed."""
    mount_points: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The root, and each folder that is on another device than the one above it, with its id."""
    root_is_mounted: bool = False

    @property
    def whole(self) -> bool:
        """Whether it was stored with its links and folders, so that lacking one says something."""
        return bool(self.records) or any(file.type == "link" for file in self.files.values())

    def leave_links(self) -> None:
        for name in [name for name, file in self.files.items() if file.type == "link"]:
            del self.files[name]
            self.others[name] = LINK

    def leave_folders(self) -> None:
        held = (
            *self.files,
            *self.others,
            *self.records,
            *self.excluded,
            *self.unlisted,
            *self.guarded,
        )
        holding = {"", *(folder for name in (*held, *self.vanished) for folder in parents(name))}
        self.empty_folders = sorted(self.records.keys() - holding - self.unlisted.keys())
        self.records = {}


async def list_pool(pool: Pool, root: str, excludes: Excludes, *, settle: bool) -> Inventory:
    """With `settle`, a majority holds every file that is listed and every deletion behind it."""
    path = Root(pool, root).path(excludes.only) if excludes.only else root
    files = await (settling.settle_tree(pool, path) if settle else tree.find(pool.catalog, path))

    def sort_out() -> Inventory:
        found = Inventory()
        for file, entry in files.items():
            if tree.is_under(file, root):
                name = file[len(root) + 1 :] if root else file
                if (folder := names.recorded_folder(name)) is not None:
                    if folder and excludes.covers(folder, folder=True):
                        found.excluded.append(folder)
                    else:
                        found.records[folder] = entry
                        found.folders.update(parents(name))
                elif excludes.covers(name):
                    found.excluded.append(name)
                else:
                    found.files[name] = entry
        return found

    return await pool.runtime.compute(sort_out)


def list_disk(root: str, excludes: Excludes, own_folders: Guarded) -> Inventory:
    """No link is followed. No guarded folder is entered."""
    found = Inventory()
    guarded = {
        folder_id(os.stat(path)): what for path, what in own_folders.items() if os.path.isdir(path)
    }
    devices: dict[str, int] = {}

    def visit(seen: Seen) -> bool:
        name, kind, status = to_stored(seen.name), seen.kind, seen.status
        if kind == "folder":
            if not name or status.st_dev != devices[name.rpartition("/")[0]]:
                found.mount_points[name] = folder_id(status)
            devices[name] = status.st_dev
        if not name:
            if excludes.only is None:
                found.records[name] = OnDisk.of(status)
            return True
        if excludes.matches(name, folder=kind == "folder"):
            found.excluded.append(name)
        elif kind == "file" or stat.S_ISLNK(status.st_mode):
            found.files[name] = OnDisk.of(status)
        elif kind != "folder":
            found.others[name] = LINK if kind == "link" else "a special file"
        elif folder_id(status) in guarded:
            found.guarded[name] = guarded[folder_id(status)]
        else:
            found.folders.add(name)
            found.records[name] = OnDisk.of(status)
            return True
        return False

    walked = walk(root, visit, follow_links=False)
    found.root_is_mounted = os.path.ismount(root)
    gone = map(to_stored, walked.vanished)
    found.vanished = [name for name in gone if not excludes.matches(name, folder=False)]
    for failed, error in walked.failures.items():
        if not (name := to_stored(failed)):
            raise error
        if excludes.matches(name, folder=False):
            found.excluded.append(name)
        else:
            found.unlisted[name] = reason(error)
    return found
