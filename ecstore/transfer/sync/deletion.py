"""The deletions of a sync, which come after its copies and only if all went well."""

from ecstore.errors import reason
from ecstore.format.keys import Entry
from ecstore.store.write import deleting
from ecstore.transfer.endpoints.base import Item, Stream
from ecstore.transfer.local import rooted
from ecstore.transfer.local.attributes import (
    OnDisk,
)
from ecstore.transfer.local.walk import parents
from ecstore.transfer.sync.diff import (
    Diff,
)
from ecstore.transfer.sync.inventory import Inventory, Root
from ecstore.transfer.sync.report import Tally
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking


def spare_renamed(
    ours: Inventory, theirs: Inventory, plan: Diff, gone: set[str], tally: Tally
) -> None:
    """A vanished file may have been renamed before, and its old name has the only copy."""
    looks = {_looks(ours.files[name]) for name in gone & ours.files.keys()}
    spared = {
        name for name in theirs.files.keys() & plan.extra if _looks(theirs.files[name]) in looks
    }
    why = "not deleted: a vanished file had its size and time"
    tally.report.skipped |= dict.fromkeys(sorted(spared), why)
    if spared and plan.blocked:  # they may be what is in the way
        tally.incomplete = tally.incomplete or "a renamed file vanished"
    plan.extra = [name for name in plan.extra if name not in spared]


async def delete(
    target: Root, ours: Inventory, theirs: Inventory, plan: Diff, tally: Tally
) -> bool:
    """Returns whether the way is clear for the files that were blocked."""
    report = tally.report
    if tally.incomplete and (plan.extra or plan.blocked or not ours.files):
        report.errors["."] = f"nothing was deleted, since {tally.incomplete}"
        return False

    async def delete_one(name: str) -> str | None:
        listed = theirs.files.get(name)
        if report.dry_run:
            return None
        try:
            if target.pool and isinstance(listed, Entry):
                await deleting.remove_version(target.pool, target.path(name), listed)
            else:
                seen = listed if isinstance(listed, OnDisk) else None
                await blocking(rooted.remove, target.root, name, seen)
        except OSError as error:
            return None if isinstance(error, FileNotFoundError) else reason(error)
        return None

    problems = await map_bounded(delete_one, plan.extra, NAMES_AT_ONCE)
    for name, problem in zip(plan.extra, problems, strict=True):
        if problem:
            report.errors[name] = f"not deleted: {problem}"
        else:
            report.deleted.append(name)
    if not (target.pool or report.dry_run):
        emptied = {folder for name in report.deleted for folder in parents(name)}
        emptied.update(plan.folders_in_the_way)
        await blocking(rooted.remove_empty_folders, target.root, emptied)
    return not any(problems)


def _looks(file: Item) -> tuple[int | None, int | None]:
    return file.size, None if isinstance(file, Stream) else file.mtime_ns
