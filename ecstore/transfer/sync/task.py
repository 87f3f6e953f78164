"""The task of a sync: runs jobs, here or on a worker, and tries again if one is overtaken."""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ecstore.errors import reason
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.store.read.packed import PackReads, Wanted
from ecstore.store.write.batch import Batch, Parcel
from ecstore.transfer.local.attributes import (
    ChangedError,
)
from ecstore.transfer.plan import Job
from ecstore.transfer.sync.report import Outcome, Verdict
from ecstore.transfer.sync.update import FileSync, Options, Shared
from ecstore.util import long_paths
from ecstore.util.files import sync_folders
from ecstore.util.tasks import NAMES_AT_ONCE
from ecstore.util.threads import blocking

_MISSING = FileNotFoundError, NotADirectoryError, IsADirectoryError
# A small file that only joins or leaves a pack makes no request, and shares its thread's turn.
_LIGHT_BYTES = 256 * 1024
_LIGHT_AT_ONCE = 64
_LIVE_HINT = "; --live, or live=True, stores it as it is"


class Done(NamedTuple):
    """A worker's answer for one chunk of jobs."""

    outcomes: dict[str, Outcome]
    parcel: Parcel | None


@dataclass
class SyncTask:
    """Its `pool` argument is the target's or, for a download, the source's."""

    options: Options
    upload_root: str | None
    """The source, if it is on a disk."""
    origin: Definition | None
    """The source's pool, if both ends are in pools."""
    within_pool: bool
    """Whether that is the target's too. Equal ids do not say so: a copy of a pool has its id."""
    origin_pool: Pool | None
    origin_at_ns: int | None = None
    """The time at which that source is taken, if not the present."""
    marker_file: str | None = None
    """A file in the target's root that a worker must see, to prove that it shares the disk."""
    remote: bool = False
    batched: bool = False
    """Whether a worker writes packs, and leaves it to the client to publish their rows."""

    def __getstate__(self) -> dict[str, Any]:
        options = replace(self.options, callback=None, home=None, known_pools=())
        return vars(self) | {"remote": True, "options": options, "origin_pool": None}

    async def __call__(self, pool: Pool, jobs: list[Job]) -> Done:
        outcomes: dict[str, Outcome] = {}

        async def finished(name: str, outcome: Outcome) -> None:
            outcomes[name] = outcome

        batch = Batch(pool, publishes=False) if self.batched else None
        try:
            await self.run(pool, jobs, batch, finished)
            return Done(outcomes, await batch.hand_over() if batch else None)
        finally:
            if batch:
                await batch.abort()

    async def run(
        self,
        pool: Pool,
        jobs: Iterable[Job],
        batch: Batch | None,
        finished: Callable[[str, Outcome], Awaitable[None]],
    ) -> None:
        async def run_one(job: Job) -> None:
            is_packed = batch or (isinstance(job.item, Entry) and job.item.kind == keys.PACKED)
            is_light = is_packed and not job.existing and (job.item.size or 0) <= _LIGHT_BYTES
            async with nullcontext() if is_light else heavy:
                outcome = await self._outcome(pool, FileSync(options, pool, job, shared))
                await finished(job.name, outcome)

        heavy = asyncio.Semaphore(NAMES_AT_ONCE)
        options, origin = self.options, self._origin(pool)
        # A run is read at full speed, so under a limit it takes no more than a second's worth.
        shared = Shared(batch, PackReads(options.pace.rate))
        wanted = partial(self._wanted, origin, pool)
        await shared.reads.each(run_one, jobs, wanted, _LIGHT_AT_ONCE)
        await blocking(sync_folders, shared.unsynced)

    def _wanted(self, origin: Pool, pool: Pool, job: Job) -> Iterator[Wanted]:
        """What the listings suggest will be read."""
        ours, theirs = job.item, job.existing
        same_size = theirs is not None and theirs.size == ours.size
        alike = theirs is not None and same_size and theirs.mtime_ns == ours.mtime_ns
        compares_digests = self.options.checksum or self.origin is not None
        for its_pool, path, item in (origin, job.source, ours), (pool, job.target, theirs):
            may_be_read = (same_size or item is ours) and (compares_digests or not alike)
            if isinstance(item, Entry) and may_be_read:
                yield Wanted(its_pool, path, item, digest_only=alike or self.options.dry_run)

    async def _outcome(self, pool: Pool, file: FileSync) -> Outcome:
        """Whatever goes wrong is in the outcome, so that one file stops no other."""
        outcome = file.outcome
        try:
            outcome.verdict = await self._with_retry(pool, file)
        except ChangedError as error:
            outcome.error = reason(error) + ("" if self.options.live else _LIVE_HINT)
        except (OSError, ValueError) as error:
            outcome.error, outcome.missing = reason(error), isinstance(error, _MISSING)
        file.show(outcome.size)
        return outcome

    async def _with_retry(self, pool: Pool, file: FileSync) -> Verdict:
        async def attempt() -> Verdict:
            if self.origin:
                await self._origin(pool).members.connect()
                return await file.copy(self._origin(pool))
            if self.upload_root is not None:
                return await file.upload(self.upload_root, self.remote)
            if self.marker_file and not await blocking(long_paths.find, self.marker_file):
                raise OSError(errno.ENOENT, "The worker does not share the target's disk")
            return await file.download()

        try:
            return await attempt()
        except OSError as error:
            # Another sync may have replaced the target since the listing, or a program the source.
            overtaken = error.errno in (errno.ESTALE, errno.ENOENT)
            if not (self.options.live if isinstance(error, ChangedError) else overtaken):
                raise
        file.job = file.job._replace(existing=None, shards=None)
        return await attempt()

    def _origin(self, pool: Pool) -> Pool:
        if self.origin is None:
            return pool
        if self.origin_pool is None:
            if not self.within_pool:
                pool = Pool(self.origin, pool.settings, pool.runtime, pool.memory)
            self.origin_pool = pool.as_of(self.origin_at_ns)
        return self.origin_pool
