"""The deletions of a sync, which come after its copies and only if all went well."""

from ecstore.errors import reason
from ecstore.format.keys import Entry
from ecstore.store.write import deleting
from ecstore.transfer.local import rooted
from ecstore.transfer.local.attributes import (
    OnDisk,
)
from ecstore.transfer.local.walk import parents
from ecstore.transfer.sync.inventory import Root
from ecstore.transfer.sync.report import Findings
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking


async def delete(target: Root, found: Findings) -> bool:
    """Returns whether the way is clear for the files that were blocked."""
    report, plan = found.report, found.diff
    if found.incomplete and (plan.extra or plan.blocked or not found.ours.files):
        report.errors["."] = f"nothing was deleted, since {found.incomplete}"
        return False

    async def delete_one(name: str) -> str | None:
        listed = found.theirs.files.get(name)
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
