"""Repairs in the background the shards that reads found damaged."""

import asyncio
import contextvars
import logging

from ecstore.format import names
from ecstore.format.records import Manifest
from ecstore.store.data.layout import load_striped
from ecstore.store.namespace import retention
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline

log = logging.getLogger(__name__)

_RETRY_SECONDS = 60.0


class BackgroundRepairer:
    """Works through the damage logs of the pools that it watches, one repair at a time."""

    def __init__(self) -> None:
        self.repaired = self.failed = 0
        self._pools: list[Pool] = []
        self._retry_at: dict[tuple[Pool, int], float] = {}
        self._worker: asyncio.Task[None] | None = None

    @property
    def queued(self) -> int:
        return sum(len(pool.damage.queue) for pool in self._pools)

    @property
    def dropped(self) -> int:
        return sum(pool.damage.dropped for pool in self._pools)

    def watch(self, pool: Pool) -> None:
        self._pools.append(pool)
        pool.damage.wake = self._start

    async def wait(self) -> None:
        self._start()
        if self._worker:
            await asyncio.shield(self._worker)

    def _start(self) -> None:
        if self._worker is None and self.queued:
            # A context of its own, so that its requests are not counted as another call's.
            self._worker = asyncio.create_task(self._work(), context=contextvars.Context())

    async def _work(self) -> None:
        try:
            while pool := next((pool for pool in self._pools if pool.damage.queue), None):
                key, (manifest, segment, shards) = next(iter(pool.damage.queue.items()))
                tried = set(shards)
                try:
                    await self._repair(pool, manifest, segment, tried)
                except Exception as error:  # the read has long returned, so there is no one to tell
                    self.failed += 1
                    log.warning("%r was not repaired: %s", manifest.path, error)
                shards -= tried
                if not shards:
                    del pool.damage.queue[key]
        finally:
            self._worker = None

    async def _repair(self, pool: Pool, manifest: Manifest, index: int, shards: set[int]) -> None:
        # Most programs never meet damage, and need not load the code that repairs it.
        from ecstore.maintenance.repair.rebuild import rebuild
        from ecstore.maintenance.repair.repair import clear_if_superseded

        deadline = WriteDeadline(pool, manifest.path)
        if (striped := await load_striped(pool, manifest)) is None:
            return
        segment, now = striped.segment(index), pool.runtime.steady()
        wanted = [
            s for s in sorted(shards) if self._retry_at.get((pool, segment.slot(s)), now) <= now
        ]
        path, folder = pool.catalog.full_path(manifest.path), names.folder_of(manifest.path)
        if not wanted or await retention.look_up(pool, folder, striped.entry, path) != "current":
            return
        rebuilt = await rebuild(pool, segment, path, wanted, (), deadline)
        self.repaired += len(rebuilt.shards)
        # A node that refuses, as under read-only credentials, is not worth more reading yet.
        for shard in set(wanted).difference(rebuilt.shards):
            self.failed += 1
            self._retry_at[pool, segment.slot(shard)] = pool.runtime.steady() + _RETRY_SECONDS
        for node, problem in rebuilt.problems.items():
            log.info("%r was not repaired on %s: %s", path, node, problem)
        if rebuilt.shards:
            log.info("repaired shards %s of segment %d of %r", rebuilt.shards, index, path)
            name = await pool.catalog.lookup(manifest.path, everyone=True)
            await clear_if_superseded(pool, name, striped.entry)
