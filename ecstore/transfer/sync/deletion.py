"""The deletions of a sync, which come after its copies and only if all went well."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

from ecstore.errors import reason
from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.store.pool import Pool
from ecstore.store.write import deleting
from ecstore.transfer.endpoints.base import Item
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

    problems: dict[str, str] = {}

    def done(name: str, error: OSError | None) -> None:
        if error is None or isinstance(error, FileNotFoundError):
            report.deleted.append(name)
        else:
            problems[name] = f"not deleted: {reason(error)}"

    async def delete_local(name: str) -> None:
        listed = found.theirs.files.get(name)
        try:
            seen = listed if isinstance(listed, OnDisk) else None
            await blocking(rooted.remove, target.root, name, seen)
        except OSError as error:
            done(name, error)
        else:
            done(name, None)

    if report.dry_run:
        report.deleted += plan.extra
    elif target.pool:
        files = {target.path(name): name for name in plan.extra}
        await _delete_stored(target.pool, files, found.theirs.files, done)
    else:
        await map_bounded(delete_local, plan.extra, NAMES_AT_ONCE)
    report.deleted.sort()
    report.errors |= sorted(problems.items())
    return await _delete_folders(target, found) and not problems


async def _delete_folders(target: Root, found: Findings) -> bool:
    report, plan, theirs = found.report, found.diff, found.theirs
    folders, failed = plan.extra_folders, False
    if folders:
        left = {*theirs.files, *theirs.others, *theirs.excluded, *theirs.guarded, *theirs.unlisted}
        left.difference_update(report.deleted, plan.leftovers)
        holding = {folder for name in left for folder in parents(name)}
        folders = [name for name in folders if name not in holding]

    def done(name: str, error: OSError | None) -> None:
        nonlocal failed
        if error is None:
            report.folders_deleted.append(name)
        elif not isinstance(error, FileNotFoundError):
            report.errors[name], failed = f"not deleted: {reason(error)}", True

    if report.dry_run:
        report.folders_deleted += folders
    elif target.pool:
        records = {names.record_path(target.path(name)): name for name in folders}
        await _delete_stored(target.pool, records, theirs.records, done)
    else:
        emptied = {folder for name in report.deleted for folder in parents(name)}
        emptied.update(plan.folders_in_the_way, folders)
        emptied -= found.ours.records.keys()
        report.folders_deleted += await blocking(rooted.remove_empty_folders, target.root, emptied)
    return not failed


async def _delete_stored(
    pool: Pool,
    by_path: dict[str, str],
    listed: Mapping[str, Item],
    done: Callable[[str, OSError | None], None],
) -> None:
    """Only the versions that were listed under these names."""
    seen = {path: cast(Entry, listed[name]) for path, name in by_path.items()}
    await deleting.remove_many(pool, seen, lambda path, error: done(by_path[path], error))


def _unlock(root: str, folders: list[str]) -> None:
    real = rooted.Folders()
    for name in folders:
        with suppress(OSError, ValueError):
            rooted.unlock(*real.look(root, name))
