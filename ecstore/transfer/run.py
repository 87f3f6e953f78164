"""The loop that runs a plan."""

import warnings
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.store.write import copying
from ecstore.store.write.publish import require_format_2
from ecstore.transfer import file, folders
from ecstore.transfer.endpoints.base import Endpoint
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local import links, rooted
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.local.walk import parents
from ecstore.transfer.plan import Job, Plan
from ecstore.transfer.restore import Tree
from ecstore.util import long_paths
from ecstore.util.files import make_folders
from ecstore.util.local_names import to_stored
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking


async def run_plan(
    plan: Plan,
    callback: Any = DEFAULT_CALLBACK,
    *,
    at_once: int = FILES_AT_ONCE,
    go_on: Callable[[Job, OSError], bool] = lambda job, error: False,
    runner: Callable[[list[Job]], Awaitable[list[bool]]] | None = None,
) -> int:
    """Returns how many jobs succeeded. A failure is raised, unless `go_on` accepts it.

    fsspec's `callback` counts files, and each job gets a branch of it that counts bytes.
    A `runner` takes the jobs elsewhere, with its own progress, and says which succeeded.
    """

    keep = Keep() if plan.moving else plan.keep
    tree, staying = Tree(keep), set[str]()

    async def succeeds(job: Job, work: Awaitable[object]) -> bool:
        try:
            await work
        except OSError as error:
            if not go_on(job, error):
                raise
            staying.update((job.source, *parents(job.source)))
            return False
        return True

    async def attempt(job: Job) -> bool:
        with callback.branched(job.source, job.target) as branch:
            done = await succeeds(job, _transfer(plan, job, branch, keep, tree))
        callback.relative_update(1)
        return done

    if plan.keep and isinstance(plan.destination, Pools):
        await _prepare_archive(plan, plan.destination)
    await folders.fit_to_format_1(plan)
    callback.set_size(len(plan.jobs))
    for level in folders.levels(plan):
        await map_bounded(lambda job: succeeds(job, folders.copy(plan, job, tree)), level, at_once)
    try:
        done = await (runner(plan.jobs) if runner else map_bounded(attempt, plan.jobs, at_once))
    finally:
        failures = (
            await blocking(_finish, tree) if keep and isinstance(plan.destination, Disk) else {}
        )
    for job in plan.folders if failures else ():
        if (error := failures.pop(to_stored(job.name), None)) and not go_on(job, error):
            raise error
    if plan.moving:
        moved = [job for job in plan.folders + plan.emptied if job.source not in staying]
        await map_bounded(lambda job: succeeds(job, folders.remove_moved(job)), moved, at_once)
    if plan.moved_folders:
        await blocking(_remove_moved_folders, plan)
    return sum(done)


async def _prepare_archive(plan: Plan, pools: Pools) -> None:
    if plan.transaction:
        raise ValueError("an archive copy cannot be part of a transaction")
    for root in {job.root for job in plan.jobs + plan.folders}:
        pool, _ = pools.client.locate(root)
        await pool.members.connect()
        require_format_2(pool, "an archive copy's links and folders")
    groups = links.link_groups({job.target.partition("/")[2]: job.item for job in plan.jobs}, "")
    if groups:
        plan.jobs = [
            j._replace(link_group=groups.get(j.target.partition("/")[2])) for j in plan.jobs
        ]


def _finish(tree: Tree) -> dict[str, OSError]:
    tree.join_hard_links()
    failures = tree.finish_folders()
    for warning in tree.warnings:
        warnings.warn(warning, stacklevel=1)
    return failures


async def _transfer(plan: Plan, job: Job, callback: Any, keep: Keep | None, tree: Tree) -> None:
    match job.origin, plan.destination:
        case Pools() as origin, Pools() as destination:
            pool, path = origin.client.locate_file(job.source)
            target = copying.Target(*destination.client.locate_file(job.target), plan.code)
            if plan.moving:
                await copying.move(pool, path, target)
            else:
                root = destination.client.locate(job.root)[1] if keep else None
                await file.copy(pool, path, target, plan.version_id, root)
        case Pools() as origin, Disk():
            pool, path = origin.client.locate_file(job.source)
            saved = await file.download(
                pool,
                path,
                await blocking(_reach, job),
                callback,
                plan.version_id,
                keep=keep,
                take_links=plan.recursive,
                follow=not job.name,
            )
            tree.add_file(job.root, to_stored(job.name), saved.manifest.metadata)
            if plan.moving:
                await file.remove_moved(saved)
        case Pools() as origin, outside:
            async with outside.opened(job.target, "wb") as local:
                pool, path = origin.client.locate_file(job.source)
                await file.download(pool, path, local, callback, plan.version_id)
        case Endpoint() as outside, Pools() as destination:
            pool, path = destination.client.locate_file(job.target)
            async with outside.opened(job.source, "rb") as local:
                if plan.moving:
                    await file.move_in(local, pool, path, callback, plan.code)
                elif keep:
                    await file.archive(
                        local, pool, path, callback, plan.mode, plan.code, keep, job.link_group
                    )
                else:
                    await file.upload(
                        local, pool, path, callback, plan.mode, plan.code, plan.transaction
                    )
        case _:
            raise TypeError("neither endpoint is a pool")


def _reach(job: Job) -> str:
    if job.name:
        make_folders(job.root)
    return rooted.reach(job.root, to_stored(job.name), create=True)


def _remove_moved_folders(plan: Plan) -> None:
    """Folders that were empty before stay, like everything else that was not stored."""
    for top in sorted(plan.moved_folders, reverse=True):
        rooted.remove_empty_folders(top, plan.moved_folders[top])
        with suppress(OSError):
            long_paths.remove_folder(top)
