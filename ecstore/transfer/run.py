"""The loop that runs a plan."""

import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.store.pool import Pool
from ecstore.store.read.packed import PackReads, Wanted
from ecstore.store.read.reader import Reader, with_current
from ecstore.store.write import copying
from ecstore.store.write.batch import Batch
from ecstore.store.write.publish import Draft, require_format_2
from ecstore.transfer import file, folders
from ecstore.transfer.batches import batches_for
from ecstore.transfer.endpoints.base import Endpoint
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local import links, rooted
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.local.walk import parents
from ecstore.transfer.moved import MovedSources
from ecstore.transfer.plan import Job, Plan
from ecstore.transfer.restore import Tree
from ecstore.transfer.stored import open_row
from ecstore.util import long_paths
from ecstore.util.files import make_folders, sync_folders
from ecstore.util.local_names import to_stored
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking, briefly


async def run_plan(
    plan: Plan,
    callback: Any = DEFAULT_CALLBACK,
    *,
    at_once: int = FILES_AT_ONCE,
    go_on: Callable[[Job, OSError], bool] = lambda job, error: False,
) -> int:
    """Returns how many jobs succeeded. A failure is raised, unless `go_on` accepts it.

    fsspec's `callback` counts files, and each job gets a branch of it that counts bytes.
    """
    if plan.keep and isinstance(plan.destination, Pools):
        await _prepare_archive(plan, plan.destination)
    await folders.fit_to_format_1(plan)
    callback.set_size(len(plan.jobs))
    return await _Run(plan, callback, at_once, go_on).run()


class _Run:
    def __init__(
        self, plan: Plan, callback: Any, at_once: int, go_on: Callable[[Job, OSError], bool]
    ) -> None:
        self._plan = plan
        self._callback = callback
        self._at_once = at_once
        self._go_on = go_on
        self._keep = Keep() if plan.moving else plan.keep
        self._tree = Tree(self._keep)
        self._reads = PackReads()
        self._batches: dict[Pool, Batch] = {}
        self._moved = MovedSources(self._fail, to_pool=isinstance(plan.destination, Pools))
        self._unsynced: set[str] = set()
        self._failed: set[tuple[str, str]] = set()

    async def run(self) -> int:
        plan = self._plan
        try:
            await self._copy_all()
        except Exception:
            with suppress(OSError):  # the first error is the one to tell of
                await self._moved.finish()
            raise
        finally:
            on_disk = self._keep and isinstance(plan.destination, Disk)
            failures = await blocking(_finish, self._tree) if on_disk else {}
        await self._moved.finish()
        for job in plan.folders if failures else ():
            if (error := failures.pop(to_stored(job.name), None)) and not self._go_on(job, error):
                raise error
        if plan.moving:
            await self._remove_records()
        if plan.moved_folders:
            await blocking(_remove_moved_folders, plan)
        if not self._failed:
            return len(plan.jobs)
        return sum((job.source, job.target) not in self._failed for job in plan.jobs)

    async def _copy_all(self) -> None:
        plan = self._plan

        async def copy_folder(job: Job) -> None:
            await self._attempt(job, folders.copy(plan, job, self._tree, self._batches))

        async def copy_file(job: Job) -> None:
            with self._callback.branched(job.source, job.target) as branch:
                await self._attempt(job, self._transfer(job, branch))
            self._callback.relative_update(1)
            batches.check()

        async with batches_for(self._target_pools(), self._unpublished) as batches:
            self._batches = batches.by_pool
            for level in folders.levels(plan):
                await map_bounded(copy_folder, level, self._at_once)
            await self._reads.each(copy_file, plan.jobs, _wanted, self._at_once)
        if self._unsynced:
            await blocking(sync_folders, self._unsynced)

    def _target_pools(self) -> Iterator[Pool]:
        plan = self._plan
        if isinstance(plan.destination, Pools) and not plan.transaction:
            for job in chain(plan.jobs, plan.folders):
                yield plan.destination.client.locate(job.target.partition("/")[0])[0]

    async def _attempt(self, job: Job, work: Awaitable[object]) -> None:
        try:
            await work
        except OSError as error:
            self._fail(job, error)

    def _fail(self, job: Job, error: OSError) -> None:
        if not self._go_on(job, error):
            raise error
        self._failed.add((job.source, job.target))

    def _unpublished(self, failures: dict[str, OSError]) -> None:
        for jobs, path_of in (self._plan.jobs, str), (self._plan.folders, names.record_path):
            for job in jobs:
                if error := failures.get(path_of(names.normalize(job.target))):
                    self._fail(job, error)

    async def _remove_records(self) -> None:
        staying = {path for source, _ in self._failed for path in (source, *parents(source))}
        records = MovedSources(self._fail, to_pool=True)
        for job in self._plan.folders + self._plan.emptied:
            if job.source not in staying:
                await folders.remove_moved(job, records)
        await records.finish()

    async def _transfer(self, job: Job, callback: Any) -> None:
        plan = self._plan
        match job.origin, plan.destination:
            case Pools() as origin, Pools() as destination:
                pool, path = origin.client.locate_file(job.source)
                target = copying.Target(*destination.client.locate_file(job.target), plan.code)
                listed, batch = await self._open(pool, path, job), self._batches.get(target.pool)
                if plan.moving:
                    await self._move(job, pool, path, target, listed)
                else:
                    root = destination.client.locate(job.root)[1] if self._keep else None
                    await file.copy(pool, path, target, plan.version_id, root, batch, listed)
            case Pools() as origin, Disk():
                await self._download(job, *origin.client.locate_file(job.source), callback)
            case Pools() as origin, outside:
                async with outside.opened(job.target, "wb") as local:
                    pool, path = origin.client.locate_file(job.source)
                    listed = await self._open(pool, path, job)
                    await file.download(pool, path, local, callback, plan.version_id, listed=listed)
            case Endpoint() as outside, Pools() as destination:
                pool, path = destination.client.locate_file(job.target)
                async with outside.opened(job.source, "rb") as local:
                    await self._upload(job, local, pool, path, callback)
            case _:
                raise TypeError("neither endpoint is a pool")

    async def _open(self, pool: Pool, path: str, job: Job) -> Reader | None:
        reader = await open_row(pool, path, job.item)
        return await self._reads.fill(reader) if reader else None

    async def _upload(self, job: Job, local: Any, pool: Pool, path: str, callback: Any) -> None:
        plan, batch = self._plan, self._batches.get(pool)
        mode, code = plan.mode, plan.code
        if plan.moving:
            await file.move_in(local, pool, path, callback, code, batch)
        elif keep := self._keep:
            group = plan.link_groups.get(job.target.partition("/")[2])
            await file.archive(local, pool, path, callback, mode, code, keep, group, batch)
        else:
            await file.upload(
                local, pool, path, callback, mode, code, plan.transaction, batch=batch
            )

    async def _download(self, job: Job, pool: Pool, path: str, callback: Any) -> None:
        saved = await file.download(
            pool,
            path,
            await briefly(_reach, job),
            callback,
            self._plan.version_id,
            keep=self._keep,
            take_links=self._plan.recursive,
            follow=not job.name,
            listed=await self._open(pool, path, job),
            unsynced=None if self._plan.moving else self._unsynced,
        )
        self._tree.add_file(job.root, to_stored(job.name), saved.manifest.metadata)
        if self._plan.moving:
            await self._moved.add(job, pool, path, saved.entry)

    async def _move(
        self, job: Job, pool: Pool, path: str, target: copying.Target, listed: Reader | None
    ) -> None:
        """A large file goes by itself, so that a full pool needs room for only a few at a time."""
        batch = self._batches.get(target.pool)

        async def copy_away(reader: Reader) -> Entry:
            await copying.copy_in_batch(reader, target, batch, mtime_ns=reader.entry.mtime_ns)
            return reader.entry

        is_small = batch and (job.item.size or 0) <= batch.packer.largest_file
        is_packed = listed and listed.entry.kind == keys.PACKED
        if not (is_small or is_packed) or await copying.is_in_place(pool, path, target):
            await copying.move(pool, path, target)
            return
        await Draft(pool, path).writable_nodes()  # fail before copying if it cannot be deleted
        entry = await with_current(pool, path, copy_away, listed)
        remove = partial(self._moved.add, job, pool, path, entry)
        await (batch.after(target.path, remove) if batch else remove())


def _wanted(job: Job) -> Iterator[Wanted]:
    if isinstance(job.origin, Pools) and isinstance(job.item, Entry):
        yield Wanted(*job.origin.client.locate(job.source), job.item)


async def _prepare_archive(plan: Plan, pools: Pools) -> None:
    if plan.transaction:
        raise ValueError("an archive copy cannot be part of a transaction")
    for root in {job.root for job in chain(plan.jobs, plan.folders)}:
        pool, _ = pools.client.locate(root)
        await pool.members.connect()
        require_format_2(pool, "an archive copy's links and folders")
    files = {job.target.partition("/")[2]: job.item for job in plan.jobs}
    plan.link_groups = links.link_groups(files, "")


def _finish(tree: Tree) -> dict[str, OSError]:
    tree.join_hard_links()
    failures = tree.finish_folders()
    for warning in tree.warnings:
        warnings.warn(warning, stacklevel=1)
    return failures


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
