"""The order of a sync: list, copy, and only if all went well, delete."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import replace

from ecstore.errors import UsageError, reason
from ecstore.maintenance.reports import SyncReport
from ecstore.maintenance.runner import Runner, runner_for
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import check_fit
from ecstore.store.weakness import weakness
from ecstore.store.write.batch import Batch
from ecstore.store.write.publish import Draft, require_format_2
from ecstore.transfer.local.links import link_groups
from ecstore.transfer.node_guard import refuse_pool_lookalike
from ecstore.transfer.sync import deletion, ends, exclude_syntax, on_disk, vanished
from ecstore.transfer.sync.diff import (
    Diff,
    Fold,
    adopt_spellings,
    drop_older_spellings,
    lookalikes,
    loosely,
    make_plan,
)
from ecstore.transfer.sync.excludes import Excludes
from ecstore.transfer.sync.folders import FolderSync, set_aside_unmounted
from ecstore.transfer.sync.inventory import Inventory, Root, list_disk, list_pool
from ecstore.transfer.sync.jobs import Jobs
from ecstore.transfer.sync.report import Findings
from ecstore.transfer.sync.task import SyncTask
from ecstore.transfer.sync.update import Options
from ecstore.util import long_paths
from ecstore.util.files import make_folders, open_partial, partial_path
from ecstore.util.local_names import canonical
from ecstore.util.threads import blocking


async def sync(source: Root, target: Root, options: Options) -> SyncReport:
    if options.code is not None and target.pool is None:
        raise UsageError("a code needs a target in a pool: ecstore://POOL/PATH")
    if (most := options.max_delete) is not None and (type(most) is not int or most < 0):
        raise UsageError(f"--max-delete is a number of files, 0 or more, and not {most!r}")
    Excludes(text for text in options.exclude if ".." not in text)  # refuse bad ones before any I/O
    for end in source, target:
        if end.pool is None:
            refuse_pool_lookalike(end.root, ":", [pool.name for pool in options.known_pools])
    with metered() as traffic:
        source, target, only = await ends.resolve(source, target)
        readings = [await exclude_syntax.read(text, (source, target)) for text in options.exclude]
        report = await _Sync(source, target, options, readings, only).run()
    report.charge(traffic)
    return report


class _Sync:
    def __init__(
        self,
        source: Root,
        target: Root,
        options: Options,
        readings: list[exclude_syntax.Reading],
        only: str | None,
    ) -> None:
        self._source = source
        self._target = target
        self._options = options
        self._readings = readings
        self._excludes = Excludes(glob for reading in readings for glob in reading.globs)
        self._excludes.only = only
        self._pool = next(end.pool for end in (target, source) if end.pool)
        self._report = SyncReport(dry_run=options.dry_run)
        self._found = Findings(self._report)
        self._folders = FolderSync(source, target, options, self._found)
        self._jobs = Jobs(self._pool, source, target, options, self._found, self._folders.tree)

    async def run(self) -> SyncReport:
        options, found = self._options, self._found
        async with runner_for(options.scheduler, self._jobs.take) as runner:
            await self._check_target()
            await self._compare()
            diff = found.diff
            options.callback.set_size(sum(found.ours.files[name].size or 0 for name in diff.pairs))
            try:
                await self._change(runner)
            finally:  # or a folder that was opened for writing would stay so
                await blocking(self._folders.finish)
        self._report.skipped |= dict.fromkeys(sorted(found.vanished), "it vanished during the sync")
        report = self._report
        for names in report.copied, report.updated, report.folders_updated, report.folders_deleted:
            names.sort()
        return report

    async def _change(self, runner: Runner) -> None:
        options, found, diff = self._options, self._found, self._found.diff
        if not (self._target.pool or options.dry_run):
            await blocking(make_folders, self._target.root)
        names = [name for name in diff.pairs if name not in diff.blocked]
        await self._copy(runner, diff.folders, names, diff.leftovers)
        await vanished.check_source(self._source, found, options.delete)
        if options.delete and await deletion.delete(self._target, found, options.max_delete):
            await self._copy(runner, self._folders.take_blocked(), list(diff.blocked))
        else:
            found.add_blocked(options.delete)

    async def _copy(
        self, runner: Runner, folders: list[str], names: list[str], leftovers: Sequence[str] = ()
    ) -> None:
        pool = None if self._options.dry_run else self._target.pool
        batch = await Batch.for_files(pool, len(names) + len(folders)) if pool else None
        async with batch or nullcontext():
            await self._folders.update(folders, batch)
            await self._remove_leftovers(leftovers)
            async with self._task() as task:
                await self._jobs.run(runner, task, names, batch)
        if batch:
            self._folders.note_failures(folders, batch)

    async def _check_target(self) -> None:
        """So that what would fail for every file fails once."""
        if pool := self._target.pool:
            code = await pool.codes.choose(self._options.code)
            check_fit(code, pool.members.descriptor.slots)
            if self._options.keep.owner or self._options.keep.xattrs:
                require_format_2(pool, "owners or extended attributes")
            if warning := await weakness(pool, code):
                self._report.warnings.append(warning)
            if not self._options.dry_run:
                await Draft(pool, self._target.root).writable_nodes()

    async def _compare(self) -> None:
        options, found, to_disk = self._options, self._found, self._target.pool is None
        # Only a deletion is irrevocable enough to need more of the source than a read does.
        past = self._source.pool and self._source.pool.catalog.past
        ours = await self._list(
            self._source, settle=options.delete and not (options.dry_run or past)
        )
        theirs = await self._list(self._target, settle=not options.dry_run)

        pool = self._target.pool
        old_pool = pool.name if pool and not pool.members.descriptor.writes_format_2 else None
        if pool and not self._source.pool:
            await set_aside_unmounted(ours, pool, self._target, theirs, delete=options.delete)

        def compare() -> Diff:
            self._narrow(ours, theirs, is_old=old_pool is not None)
            fold: Fold = canonical if to_disk else str
            if to_disk:
                self._report.skipped |= drop_older_spellings(ours)
                if on_disk.folds_names(self._target.root, lookalikes(ours, theirs)):
                    fold = loosely
            elif not (self._source.pool or options.delete):
                adopt_spellings(ours, theirs)
            plan = make_plan(ours, theirs, to_disk=to_disk, fold=fold)
            if not (self._source.pool or old_pool):
                self._jobs.link_groups = link_groups(ours.files, self._target.root)
            extra = plan.extra if options.delete else ()
            for reading in self._readings if self._excludes.only is None else ():
                self._report.warnings += exclude_syntax.review(reading, (ours, theirs), extra)
            return plan

        found.ours, found.theirs, found.diff = ours, theirs, await blocking(compare)
        found.add_diff(options.delete, options.skip_links, old_pool)
        if not ours.files:
            self._report.warnings.append(f"{self._source} has no files to sync")

    def _narrow(self, ours: Inventory, theirs: Inventory, *, is_old: bool) -> None:
        """Leave out the links and folders that this sync has no say over."""
        skip_links = self._options.skip_links
        if self._target.pool is None:
            if skip_links or not ours.whole:
                theirs.leave_links()
        elif skip_links:
            for name in theirs.files.keys() - ours.files.keys():
                if theirs.files[name].type == "link":
                    del theirs.files[name]
                    theirs.excluded.append(name)
        if skip_links or is_old:
            ours.leave_links()
        if is_old or (theirs.files and not ours.files and len(ours.records) == 1):
            ours.leave_folders()  # an empty source may be the wrong one

    async def _list(self, end: Root, *, settle: bool) -> Inventory:
        if end.pool:
            return await list_pool(end.pool, end.root, self._excludes, settle=settle)
        is_target, options = end is self._target, self._options
        pools = [self._pool.definition, *(options.known_pools if is_target else ())]
        own_folders = await blocking(ends.guarded_folders, end.root, pools, options.home)
        if is_target and not await blocking(long_paths.find, end.root):
            return Inventory()
        return await blocking(list_disk, end.root, self._excludes, own_folders)

    @asynccontextmanager
    async def _task(self) -> AsyncIterator[SyncTask]:
        source, target, options = self._source, self._target, self._options
        origin = source.pool if target.pool else None
        upload_root = None if source.pool else source.root
        pinned = origin.pinned() if origin else None
        within = bool(origin and target.pool and origin.members is target.pool.members)
        at_ns = origin.settings.at_ns if origin else None
        task = SyncTask(options, upload_root, pinned, within, origin, at_ns)
        if target.pool or options.dry_run or options.scheduler is None:
            yield task
            return
        marker_file = partial_path(target.root)
        try:
            with await blocking(open_partial, marker_file, 0o600):
                yield replace(task, marker_file=marker_file)
        finally:
            with suppress(FileNotFoundError):
                long_paths.unlink(marker_file)

    async def _remove_leftovers(self, leftovers: Sequence[str]) -> None:
        for name in () if self._options.dry_run else leftovers:
            try:
                await blocking(on_disk.remove_abandoned, self._target.root, name)
            except OSError as error:
                self._report.skipped[name] = f"a partial download stays: {reason(error)}"
