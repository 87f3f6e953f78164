"""The task of a sync: runs one job, here or on a worker, and tries again if overtaken."""

import errno
from dataclasses import dataclass, replace
from typing import Any

from ecstore.errors import reason
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.transfer.local.attributes import (
    ChangedError,
)
from ecstore.transfer.plan import Job
from ecstore.transfer.sync.report import Outcome, Verdict
from ecstore.transfer.sync.update import FileSync, Options
from ecstore.util import long_paths
from ecstore.util.threads import blocking

_MISSING = FileNotFoundError, NotADirectoryError, IsADirectoryError
_LIVE_HINT = "; --live, or live=True, stores it as it is"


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

    def __getstate__(self) -> dict[str, Any]:
        options = replace(self.options, callback=None, home=None, known_pools=())
        return vars(self) | {"remote": True, "options": options, "origin_pool": None}

    async def __call__(self, pool: Pool, job: Job) -> Outcome:
        """Whatever goes wrong is in the outcome, so that one file stops no other."""
        file = FileSync(self.options, pool, job)
        outcome = file.outcome
        try:
            await pool.members.connect()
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
                return await file.copy(await self._connect(self.origin, pool))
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

    async def _connect(self, origin: Definition, pool: Pool) -> Pool:
        if self.origin_pool is None:
            if not self.within_pool:
                pool = Pool(origin, pool.settings, pool.runtime, pool.memory)
            self.origin_pool = pool.as_of(self.origin_at_ns)
        await self.origin_pool.members.connect()
        return self.origin_pool
