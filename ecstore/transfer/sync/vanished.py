"""Tells a file that was deleted during a sync from a source that went away as a whole."""

import errno
from collections.abc import Collection

from ecstore.format.keys import FileType
from ecstore.store.write import settling
from ecstore.transfer.local import rooted
from ecstore.transfer.local.walk import folder_id, parents
from ecstore.transfer.sync.inventory import Inventory, Root
from ecstore.transfer.sync.report import Findings
from ecstore.util import long_paths
from ecstore.util.local_names import to_local
from ecstore.util.threads import blocking


async def is_gone(source: Root, name: str, kind: FileType) -> bool:
    """Asked here, since a worker that does not share the disk sees no file either."""
    try:
        if source.pool:
            path = source.path(name)
            return path not in await settling.settle_tree(source.pool, path)
        await blocking(rooted.look, source.root, name, kind)
    except OSError as error:
        return not source.pool and error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
    return False


async def check_source(source: Root, found: Findings, delete: bool) -> None:
    """Files may vanish, and stop nothing. A source that went away is no reason to delete."""
    ours, theirs, diff = found.ours.files, found.theirs.files, found.diff
    if await _went_away(source, found.ours, found.vanished):
        found.incomplete = "the source, or a disk in it, went away during the sync"
        found.report.errors["."] = found.incomplete
    elif delete and found.vanished:
        # A vanished file may have been renamed before, and its old name has the only copy.
        gone = {(ours[name].size, ours[name].mtime_ns) for name in found.vanished & ours.keys()}
        extra = theirs.keys() & diff.extra
        spared = {name for name in extra if (theirs[name].size, theirs[name].mtime_ns) in gone}
        why = "not deleted: a vanished file had its size and time"
        found.report.skipped |= dict.fromkeys(sorted(spared), why)
        if spared and diff.blocked:  # they may be what is in the way
            found.incomplete = found.incomplete or "a renamed file vanished"
        diff.extra = [name for name in diff.extra if name not in spared]


async def _went_away(source: Root, listed: Inventory, vanished: Collection[str]) -> bool:
    """Whether a disk that held vanished files is no longer there, or no listed file is left."""
    above = {"", *vanished, *(folder for name in vanished for folder in parents(name))}
    for name in above & listed.mount_points.keys():
        found = await blocking(long_paths.find, source.path(to_local(name)))
        if found is None or folder_id(found) != listed.mount_points[name]:
            return True
    if not vanished:
        return False
    for name, file in listed.files.items():
        if name not in vanished and not await is_gone(source, name, file.type):
            return False
    return True
