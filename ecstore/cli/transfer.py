"""Carries out a plan of `cp`, `mv` or `cat`. One file's failure does not stop the others."""

import asyncio
import errno
import os
import sys
from contextlib import suppress
from typing import Any

from fsspec.callbacks import Callback

from ecstore.cli import problems
from ecstore.cli.output import counted, tell, warn
from ecstore.cli.places import Pipe, Stored
from ecstore.cli.plan import Job, Plan
from ecstore.cli.progress import Advance, traffic, transfer_bar
from ecstore.errors import UnavailableError
from ecstore.fs.bridge import run
from ecstore.store.concurrency import map_bounded
from ecstore.store.transfer import blocking

_AT_ONCE = 32
_REPAIR_SECONDS = 3.0
_STALLED_SECONDS = 0.5


def carry_out(fs: Any, plan: Plan, code: str | None = None, *, bar: bool = True) -> int:
    """Returns the exit status."""
    for folder in plan.empty_folders:
        warn(f"{folder}: Not stored: a pool has no empty folders")
    for error in plan.refused:
        problems.report(error)
    piped = isinstance(plan.destination, Pipe)
    sizes = [job.size for job in plan.jobs if job.size is not None]
    total = sum(sizes) if len(sizes) == len(plan.jobs) else None
    shown = bar and not (piped and sys.stdout.isatty())
    with transfer_bar(len(plan.jobs), total, shown=shown) as advance:
        attempt = _Transfer(fs, plan, code, advance).attempt
        done = run(map_bounded(attempt, plan.jobs, 1 if piped else _AT_ONCE))
    _remove_emptied_folders(plan)
    run(_after_reading(fs, plan))
    failed = done.count(False) + len(plan.refused)
    if failed and len(done) + len(plan.refused) > 1:
        verb = "moved" if plan.moving else "copied"
        tell(f"{counted(sum(done), 'file')} {verb}; {failed:,} not, as listed above.")
    return problems.FAILED if failed else 0


class _Meter(Callback):  # type: ignore[misc]
    def __init__(self, advance: Advance) -> None:
        super().__init__()
        self._advance = advance
        self.shown = 0

    def call(self, *_: object, **__: object) -> None:
        self._advance(self.value - self.shown, 0)
        self.shown = self.value


class _Transfer:
    def __init__(self, fs: Any, plan: Plan, code: str | None, advance: Advance) -> None:
        self._fs = fs
        self._destination = plan.destination
        self._moving = plan.moving
        self._code = code
        self._advance = advance

    async def attempt(self, job: Job) -> bool:
        meter = _Meter(self._advance)
        try:
            if not isinstance(job.origin, Stored):
                await self._upload(job, meter)
            elif not isinstance(self._destination, Stored):
                await self._download(job, meter)
            else:
                transfer = self._fs._mv_file if self._moving else self._fs._cp_file
                await transfer(job.source, job.target, code=self._code)
        except OSError as error:
            if self._stops_everything(job, error):
                raise
            problems.report(error)
            return False
        finally:
            self._advance(max((job.size or 0) - meter.shown, 0), 1)
        return True

    def _stops_everything(self, job: Job, error: OSError) -> bool:
        if isinstance(self._destination, Pipe):
            return True  # what followed a gap would be misread
        unwritable = isinstance(error, UnavailableError) and not isinstance(job.origin, Stored)
        return unwritable or error.errno in (errno.ENOSPC, errno.EDQUOT)

    async def _upload(self, job: Job, meter: _Meter) -> None:
        before = await blocking(_identity, job.source) if self._moving else None
        async with job.origin.opened(job.source, "rb") as source:
            await self._fs._put_file(source, job.target, callback=meter, code=self._code)
        if self._moving:
            if await blocking(_identity, job.source) != before:
                raise _changed(job)
            await blocking(os.unlink, job.source)

    async def _download(self, job: Job, meter: _Meter) -> None:
        before = await self._fs._info(job.source) if self._moving else None
        async with self._destination.opened(job.target, "wb") as target:
            await self._fs._get_file(job.source, target, callback=meter)
        if self._moving:
            if not await blocking(os.path.isfile, job.target):
                raise OSError(
                    errno.EINVAL, "Is not a regular file, so the source stays", job.target
                )
            if await self._fs._info(job.source) != before:
                raise _changed(job)
            await self._fs._rm_file(job.source)


def _identity(path: str) -> tuple[int, ...]:
    found = os.lstat(path)
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns


def _changed(job: Job) -> OSError:
    problem = "Changed while it was moved, so it stays; move it again"
    return OSError(errno.ESTALE, problem, job.origin.label(job.source))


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
            os.rmdir(folder)


async def _after_reading(fs: Any, plan: Plan) -> None:
    stats = await fs._stats()
    if stats["repairs"]["queued"]:
        await _let_repairs_run(fs)
    # Going round a node that was merely slow is a degraded read too, but no cause for alarm.
    failures = any(node["errors"] for node in stats["nodes"].values())
    if any(stats["repairs"].values()) or (stats["degraded_reads"] and failures):
        pools = {j.source.partition("/")[0] for j in plan.jobs if isinstance(j.origin, Stored)}
        steps = " and ".join(f"'ecstore scrub {pool} --deep'" for pool in sorted(pools))
        warn(f"some shards could not be read and were worked out from others; run {steps}")


async def _let_repairs_run(fs: Any) -> None:
    """Wait briefly, and only while nodes keep answering. `repair` does whatever is left."""
    before = None
    for _ in range(round(_REPAIR_SECONDS / _STALLED_SECONDS)):
        if (moved := (await traffic(fs))[:2]) == before:
            return
        before = moved
        with suppress(TimeoutError):
            await asyncio.wait_for(fs._wait_for_repairs(), _STALLED_SECONDS)
            return
