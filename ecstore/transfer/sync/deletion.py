"""The deletions of a sync, which come after its copies and only if all went well."""

from contextlib import suppress

from ecstore.errors import reason
from ecstore.format import names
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


async def delete(target: Root, found: Findings, most: int | None) -> bool:
    """Returns whether the way is clear for the files that were blocked."""
    report, plan = found.report, found.diff
    if found.incomplete and (
        plan.extra or plan.extra_folders or plan.blocked or not found.ours.files
    ):
        cause = found.ours.unlisted.get("", found.incomplete)
        report.errors["."] = f"nothing was deleted, since {cause}"
        return False
    if most is not None and len(plan.extra) > most:
        report.errors["."] = (
            f"nothing was deleted, since {len(plan.extra):,} would be and --max-delete is {most:,}"
        )
        return False
    if not (target.pool or report.dry_run):
        await blocking(_unlock, target.root, plan.extra_folders)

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
    return await _delete_folders(target, found) and not any(problems)


async def _delete_folders(target: Root, found: Findings) -> bool:
    report, plan, theirs = found.report, found.diff, found.theirs
    folders, failed = plan.extra_folders, False
    if folders:
        left = {*theirs.files, *theirs.others, *theirs.excluded, *theirs.guarded, *theirs.unlisted}
        left.difference_update(report.deleted, plan.leftovers)
        holding = {folder for name in left for folder in parents(name)}
        folders = [name for name in folders if name not in holding]

    async def delete_record(name: str) -> None:
        nonlocal failed
        try:
            if target.pool and isinstance(record := theirs.records[name], Entry):
                await deleting.remove_version(
                    target.pool, names.record_path(target.path(name)), record
                )
            report.folders_deleted.append(name)
        except FileNotFoundError:
            return
        except OSError as error:
            report.errors[name], failed = f"not deleted: {reason(error)}", True

    if report.dry_run:
        report.folders_deleted += folders
    elif target.pool:
        await map_bounded(delete_record, folders, NAMES_AT_ONCE)
    else:
        emptied = {folder for name in report.deleted for folder in parents(name)}
        emptied.update(plan.folders_in_the_way, folders)
        emptied -= found.ours.records.keys()
        report.folders_deleted += await blocking(rooted.remove_empty_folders, target.root, emptied)
    return not failed


def _unlock(root: str, folders: list[str]) -> None:
    real = rooted.Folders()
    for name in folders:
        with suppress(OSError, ValueError):
            rooted.unlock(*real.look(root, name))
