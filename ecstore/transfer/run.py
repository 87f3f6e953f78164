"""Carries out a plan of `cp`, `mv` or `cat`."""

import asyncio
import errno
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from fsspec.callbacks import Callback

from ecstore.client.client import Client
from ecstore.errors import UnavailableError
from ecstore.fs.base import Base
from ecstore.store.cluster.health import Trouble
from ecstore.store.weakness import weakness
from ecstore.transfer import file as local_files
from ecstore.transfer.endpoints.base import Side, Stored
from ecstore.transfer.endpoints.foreign import Foreign, Pipe
from ecstore.transfer.select import AT_ONCE
from ecstore.transfer.shell_rules import Job, Plan
from ecstore.util import long_paths
from ecstore.util.loop import run
from ecstore.util.tasks import map_bounded
from ecstore.util.threads import blocking

Advance = Callable[[int, int], None]
"""Takes the bytes and the files that were done since the last call."""

_REPAIR_SECONDS = 3.0
_STALLED_SECONDS = 0.5


@dataclass
class Result:
    done: int = 0
    damaged_pools: list[str] = field(default_factory=list)
    """Those that were read, if a node that answers lacked a shard or gave a corrupt one."""
    pools_missing_nodes: list[str] = field(default_factory=list)
    """Those in which a read had to go round a node that is offline."""


def weak_code(fs: Base, plan: Plan) -> str | None:
    """A warning, if the plan's code survives less than that of the pool that it writes to."""

    async def compare() -> str | None:
        pool, _ = fs._locate(plan.jobs[0].target)
        return await weakness(pool, await pool.codes.choose(plan.code))

    return run(compare()) if plan.code and plan.jobs else None


def carry_out(
    fs: Base, plan: Plan, advance: Advance, on_error: Callable[[OSError], object]
) -> Result:
    """`on_error` is told of each file that fails. What would fail for every file is raised."""

    async def transfer_all() -> Result:
        attempt = _Transfer(fs, plan, advance, on_error).attempt
        at_once = 1 if isinstance(plan.destination, Pipe) else AT_ONCE
        done = sum(await map_bounded(attempt, plan.jobs, at_once))
        await blocking(_remove_emptied_folders, plan)
        return await _after_reading(fs._client, plan, done)

    return run(transfer_all())


class _Meter(Callback):  # type: ignore[misc]
    def __init__(self, advance: Advance) -> None:
        super().__init__()
        self._advance = advance
        self.shown = 0

    def call(self, *_: object, **__: object) -> None:
        self._advance(self.value - self.shown, 0)
        self.shown = self.value


@dataclass
class _Transfer:
    fs: Base
    plan: Plan
    advance: Advance
    on_error: Callable[[OSError], object]

    async def attempt(self, job: Job) -> bool:
        meter = _Meter(self.advance)
        try:
            if not isinstance(job.origin, Stored):
                await self._upload(job, meter)
            elif not isinstance(self.plan.destination, Stored):
                await self._download(job, meter)
            else:
                transfer = self.fs._mv_file if self.plan.moving else self.fs._cp_file
                await transfer(job.source, job.target, code=self.plan.code)
        except OSError as error:
            if self._stops_everything(job, error):
                raise
            self.on_error(error)
            return False
        finally:
            self.advance(max((job.size or 0) - meter.shown, 0), 1)
        return True

    def _stops_everything(self, job: Job, error: OSError) -> bool:
        if isinstance(self.plan.destination, Pipe):
            return True  # what followed a gap would be misread
        unwritable = isinstance(error, UnavailableError) and not isinstance(job.origin, Stored)
        return unwritable or error.errno in (errno.ENOSPC, errno.EDQUOT)

    async def _upload(self, job: Job, meter: _Meter) -> None:
        pool, path = self.fs._locate_file(job.target)
        async with _opened(job.origin, job.source, "rb") as source:
            if self.plan.moving:
                await local_files.move_in(source, pool, path, meter)
            else:
                await local_files.put_file(source, pool, path, meter, code=self.plan.code)

    async def _download(self, job: Job, meter: _Meter) -> None:
        transfer = local_files.move_out if self.plan.moving else local_files.get_file
        async with _opened(self.plan.destination, job.target, "wb") as target:
            await transfer(*self.fs._locate_file(job.source), target, meter)


@asynccontextmanager
async def _opened(side: Side, path: str, mode: str) -> AsyncIterator[Any]:
    """A file object or, for a disk, the path."""
    if isinstance(side, Pipe | Foreign):
        async with side.opened(path, mode) as file:
            yield file
    else:
        yield path


def _remove_emptied_folders(plan: Plan) -> None:
    """Folders that were empty before stay, like everything else that was not stored."""
    emptied: set[str] = set()
    for job in plan.jobs if plan.local_folders else ():
        folder, above = job.source, []
        while folder and folder not in plan.local_folders:
            above.append(folder := folder.rpartition("/")[0])
        if folder:
            emptied.update(above)
    for folder in sorted(emptied, reverse=True):
        with suppress(OSError):
            long_paths.remove_folder(folder)


async def _after_reading(client: Client, plan: Plan, done: int) -> Result:
    names = {job.source.partition("/")[0] for job in plan.jobs if isinstance(job.origin, Stored)}
    repairer, result = client.repairer, Result(done)
    if repairer.queued:
        await _let_repairs_run(client)
    damaged = repairer.queued or repairer.repaired or repairer.failed or repairer.dropped
    for pool in map(client.pool, sorted(names)):
        if damaged:
            result.damaged_pools.append(pool.name)
        # Going round a node that was merely slow is a degraded read too, but no cause for alarm.
        if pool.degraded_reads and Trouble.OFFLINE in pool.members.nodes_to_avoid().values():
            result.pools_missing_nodes.append(pool.name)
    return result


async def _let_repairs_run(client: Client) -> None:
    """Wait briefly, and only while nodes keep answering. `repair` does whatever is left."""
    nodes = [node for pool in client.pools.values() for node in pool.members.nodes.values()]
    before = None
    for _ in range(round(_REPAIR_SECONDS / _STALLED_SECONDS)):
        moved = sum(node.traffic.bytes_read + node.traffic.bytes_written for node in nodes)
        if moved == before:
            return
        before = moved
        with suppress(TimeoutError):
            await asyncio.wait_for(client.repairer.wait(), _STALLED_SECONDS)
            return
