"""The loop that runs a plan."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.store.write import copying
from ecstore.transfer import file
from ecstore.transfer.endpoints.base import Endpoint
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local import rooted
from ecstore.transfer.plan import Job, Plan
from ecstore.util import long_paths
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

    async def attempt(job: Job) -> bool:
        done = True
        with callback.branched(job.source, job.target) as branch:
            try:
                await _transfer(plan, job, branch)
            except OSError as error:
                if not go_on(job, error):
                    raise
                done = False
        callback.relative_update(1)
        return done

    callback.set_size(len(plan.jobs))
    done = await (runner(plan.jobs) if runner else map_bounded(attempt, plan.jobs, at_once))
    if plan.moved_folders:
        await blocking(_remove_moved_folders, plan)
    return sum(done)


async def _transfer(plan: Plan, job: Job, callback: Any) -> None:
    match job.origin, plan.destination:
        case Pools() as origin, Pools() as destination:
            pool, path = origin.client.locate_file(job.source)
            target = copying.Target(*destination.client.locate_file(job.target), plan.code)
            if plan.moving:
                await copying.move(pool, path, target)
            else:
                await file.copy(pool, path, target, plan.version_id)
        case Pools() as origin, outside:
            async with outside.opened(job.target, "wb") as local:
                pool, path = origin.client.locate_file(job.source)
                if plan.moving:
                    await file.move_out(pool, path, local, callback)
                else:
                    await file.download(pool, path, local, callback, plan.version_id)
        case Endpoint() as outside, Pools() as destination:
            pool, path = destination.client.locate_file(job.target)
            async with outside.opened(job.source, "rb") as local:
                if plan.moving:
                    await file.move_in(local, pool, path, callback, plan.code)
                else:
                    await file.upload(
                        local, pool, path, callback, plan.mode, plan.code, plan.transaction
                    )
        case _:
            raise TypeError("neither endpoint is a pool")


def _remove_moved_folders(plan: Plan) -> None:
    """Folders that were empty before stay, like everything else that was not stored."""
    for top in sorted(plan.moved_folders, reverse=True):
        rooted.remove_empty_folders(top, plan.moved_folders[top])
        with suppress(OSError):
            long_paths.remove_folder(top)
