"""Runs a sync's jobs, here or on workers. A file is reported only once it is published."""

import errno
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from ecstore.errors import reason
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.maintenance.runner import Runner
from ecstore.store.data.shards import FEW_FILES, Shards, list_shards
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.transfer.endpoints.base import Item
from ecstore.transfer.plan import Job
from ecstore.transfer.restore import Tree
from ecstore.transfer.sync import vanished
from ecstore.transfer.sync.inventory import Root
from ecstore.transfer.sync.report import Findings, Outcome
from ecstore.transfer.sync.task import Done, SyncTask
from ecstore.transfer.sync.update import Options

_FILES_PER_CHUNK = 1024


class Jobs:
    def __init__(
        self, pool: Pool, source: Root, target: Root, options: Options, found: Findings, tree: Tree
    ) -> None:
        self.link_groups: dict[str, str] = {}
        self._pool = pool
        self._source = source
        self._target = target
        self._options = options
        self._found = found
        self._tree = tree
        self._batch: Batch | None = None

    async def run(
        self, runner: Runner, task: SyncTask, names: list[str], batch: Batch | None
    ) -> None:
        self._batch, pairs = batch, self._found.diff.pairs
        shards = await self._shards(names)
        await self._run(runner, task, (self._job(n, pairs[n], shards.get(n)) for n in names))
        # Another sync may have replaced a file between its comparison and the index.
        if batch and (overtaken := self._failed(batch, names, errno.ESTALE)):
            for name in overtaken:
                del batch.failures[self._target.path(name)]
            quiet = replace(task, options=replace(task.options, callback=None))
            await self._run(runner, quiet, (self._job(name, None, None) for name in overtaken))
        if batch:
            for name in self._failed(batch, names):
                error = reason(batch.failures[self._target.path(name)])
                self._found.add_outcome(name, Outcome(0, error=error))

    async def take(self, done: Done) -> None:
        """What a worker did."""
        if self._batch and done.parcel:
            await self._batch.take_over(done.parcel)
        for name, outcome in done.outcomes.items():
            self._options.callback.relative_update(outcome.size - outcome.shown)
            await self._finished(name, outcome)

    async def _run(self, runner: Runner, task: SyncTask, jobs: Iterable[Job]) -> None:
        if self._options.scheduler is None:
            await task.run(self._pool, jobs, self._batch, self._finished)
        else:
            task = replace(task, batched=self._batch is not None)
            await runner(self._pool, task, list(self._chunks(jobs)))
        if self._batch:
            await self._batch.flush()

    def _chunks(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        """Each fills about one pack. Loose files gain nothing from sharing a worker."""
        chunk, size = list[Job](), 0
        for job in jobs:
            chunk.append(job)
            size += job.item.size or 0
            packed = self._batch or (isinstance(job.item, Entry) and job.item.kind == keys.PACKED)
            if (
                not packed
                or size >= self._pool.settings.pack_size
                or len(chunk) >= _FILES_PER_CHUNK
            ):
                yield chunk
                chunk, size = [], 0
        if chunk:
            yield chunk

    async def _finished(self, name: str, outcome: Outcome) -> None:
        if self._batch and outcome.verdict in ("copied", "updated"):
            await self._batch.after(self._target.path(name), partial(self._report, name, outcome))
        else:
            await self._report(name, outcome)

    async def _report(self, name: str, outcome: Outcome) -> None:
        found = self._found
        if outcome.missing and await vanished.is_gone(
            self._source, name, found.ours.files[name].type
        ):
            found.vanished.add(name)
        else:
            found.add_outcome(name, outcome)
        if outcome.linked:
            self._tree.add_file(self._target.root, name, outcome.linked)

    def _failed(self, batch: Batch, names: list[str], number: int | None = None) -> list[str]:
        paths = {path for path, error in batch.failures.items() if number in (None, error.errno)}
        return [name for name in names if self._target.path(name) in paths] if paths else []

    def _job(self, name: str, existing: Item | None, shards: Shards | None) -> Job:
        source, target, item = self._source, self._target, self._found.ours.files[name]
        group = self.link_groups.get(name)
        return Job(
            None, source.path(name), target.path(name), target.root, item, existing, shards, group
        )

    async def _shards(self, names: list[str]) -> dict[str, Shards | None]:
        """By name, those of stored files or their packs, if one listing of all is cheaper."""
        pool, pairs = self._pool, self._found.diff.pairs

        def stored() -> Iterator[tuple[str, Entry]]:
            for name in names:
                entry = pairs[name]
                if isinstance(entry, Entry) and entry.kind in (keys.STRIPED, keys.PACKED):
                    yield name, entry

        if sum(1 for _ in stored()) <= FEW_FILES:
            return {}
        found, shards = (await list_shards(pool)).versions, {}
        for name, entry in stored():
            row = await pool.catalog.indexes.find_row(self._target.path(name), entry)
            shards[name] = found.get(row.data_id, {}) if row else found.get(entry.version_id)
        return shards
