"""The order of a sync: list, copy, and only if all went well, delete."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ecstore.errors import UsageError, reason
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.maintenance.reports import SyncReport
from ecstore.maintenance.runner import run_here, runner_for
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import check_fit
from ecstore.store.data.shards import FEW_FILES, Shards, list_shards
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.store.weakness import weakness
from ecstore.store.write import deleting
from ecstore.store.write.publish import Draft
from ecstore.transfer.local import rooted
from ecstore.transfer.local.walk import parents
from ecstore.transfer.node_guard import refuse_pool_lookalike
from ecstore.transfer.rate_limit import Pace
from ecstore.transfer.sync import ends, exclude_syntax, on_disk, vanished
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
from ecstore.transfer.sync.inventory import Inventory, Root, list_disk, list_pool
from ecstore.transfer.sync.task import Outcome, Pair, SyncTask
from ecstore.util import long_paths
from ecstore.util.files import make_folders, open_partial, partial_path
from ecstore.util.local_names import canonical
from ecstore.util.threads import blocking


@dataclass(frozen=True)
class Options:
    delete: bool
    dry_run: bool
    checksum: bool
    live: bool
    exclude: Sequence[str]
    limit_rate: int | None
    code: str | None
    scheduler: str | None
    callback: Any
    """fsspec's. It counts the bytes of all the source's files, copied or not."""
    home: Path
    known_pools: Sequence[Definition]
    """A download keeps out of their nodes."""


async def sync(source: Root, target: Root, options: Options) -> SyncReport:
    if options.code is not None and target.pool is None:
        raise UsageError("a code needs a target in a pool: ecstore://POOL/PATH")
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
        self._vanished: set[str] = set()
        self._pool = next(end.pool for end in (target, source) if end.pool)
        self._report = SyncReport(dry_run=options.dry_run)
        self._ours = self._theirs = Inventory()
        self._plan = Diff()
        self._incomplete: str | None = None
        """Why it is not safe to delete."""

    async def run(self) -> SyncReport:
        options = self._options
        async with runner_for(options.scheduler, self._show_finished) as runner:
            await self._check_target()
            await self._make_plan()
            plan, files = self._plan, self._ours.files
            options.callback.set_size(sum(files[name].size for name in plan.pairs))
            async with self._task() as task:

                async def copy(names: list[str]) -> None:
                    outcomes = await runner(self._pool, task, await self._jobs(names))
                    for name, outcome in zip(names, outcomes, strict=True):
                        if outcome.missing and await vanished.is_gone(self._source, name):
                            self._vanished.add(name)
                        else:
                            self._record(name, outcome)

                await self._remove_leftovers()
                await copy([name for name in plan.pairs if name not in plan.blocked])
                await self._check_source()
                if options.delete and await self._delete():
                    await copy(list(plan.blocked))
                else:
                    self._give_up_blocked()
        for name in sorted(self._vanished):
            self._report.skipped[name] = "it vanished during the sync"
        self._report.copied.sort()
        return self._report

    async def _check_target(self) -> None:
        """So that what would fail for every file fails once."""
        if pool := self._target.pool:
            code = await pool.codes.choose(self._options.code)
            check_fit(code, pool.members.descriptor.slots)
            if warning := await weakness(pool, code):
                self._report.warnings.append(warning)
            if not self._options.dry_run:
                await Draft(pool, self._target.root).writable_nodes()

    async def _make_plan(self) -> None:
        options, to_disk = self._options, self._target.pool is None
        # Only a deletion is irrevocable enough to need more of the source than a read does.
        self._ours = await self._list(self._source, settle=options.delete and not options.dry_run)
        self._theirs = await self._list(self._target, settle=not options.dry_run)

        def compare() -> Diff:
            ours, theirs = self._ours, self._theirs
            fold: Fold = canonical if to_disk else str
            if to_disk:
                self._report.skipped |= drop_older_spellings(ours)
                if on_disk.folds_names(self._target.root, lookalikes(ours, theirs)):
                    fold = loosely
            elif not (self._source.pool or options.delete):
                adopt_spellings(ours, theirs)
            plan = make_plan(ours, theirs, to_disk=to_disk, fold=fold)
            extra = plan.extra if options.delete else ()
            for reading in self._readings if self._excludes.only is None else ():
                self._report.warnings += exclude_syntax.review(reading, (ours, theirs), extra)
            return plan

        self._vanished.update(self._ours.vanished)
        self._plan = await blocking(compare)
        self._report_plan()

    async def _list(self, end: Root, *, settle: bool) -> Inventory:
        if end.pool:
            return await list_pool(end.pool, end.root, self._excludes, settle=settle)
        is_target, options = end is self._target, self._options
        pools = [self._pool.definition, *(options.known_pools if is_target else ())]
        own_folders = await blocking(ends.guarded_folders, end.root, pools, options.home)
        if is_target and not await blocking(long_paths.find, end.root):
            return Inventory()
        return await blocking(list_disk, end.root, self._excludes, own_folders)

    def _report_plan(self) -> None:
        ours, theirs, plan, report = self._ours, self._theirs, self._plan, self._report
        for side, found in ("source", ours), ("target", theirs):
            for name, why in found.unlisted.items():
                report.errors[name] = f"cannot be listed in the {side}: {why}"
                self._incomplete = f"part of the {side} could not be listed"
            report.skipped |= {name: f"it is {what}" for name, what in found.guarded.items()}
        for name, what in ours.others.items():
            report.errors[name] = f"not stored: it is {what}"
        report.errors |= plan.refused
        report.skipped |= dict.fromkeys(ours.empty_folders, "a pool has no empty folders")
        if self._options.delete:
            for name, what in plan.kept.items():
                report.skipped[name] = f"not deleted: it is {what}, which no pool could have held"
        if plan.refused:
            self._incomplete = "some files could not be copied"
        if not ours.files:
            self._incomplete = "the source has no files"
            report.warnings.append(f"{self._source} has no files to sync")

    @asynccontextmanager
    async def _task(self) -> AsyncIterator[SyncTask]:
        source, target, options = self._source, self._target, self._options
        origin = source.pool if target.pool else None
        task = SyncTask(
            source.root,
            target.root,
            upload=source.pool is None,
            origin=origin.pinned() if origin else None,
            within_pool=origin is target.pool,
            checksum=options.checksum,
            live=options.live,
            dry_run=options.dry_run,
            code=options.code,
            pace=Pace(options.limit_rate),
            home=options.home,
            origin_pool=origin,
            progress=options.callback.relative_update,
        )
        if not (target.pool or options.dry_run):
            await blocking(make_folders, target.root)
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

    async def _jobs(self, names: list[str]) -> list[Pair]:
        pool, pairs = self._pool, self._plan.pairs
        striped = {
            name: stored.version_id
            for name in names
            if isinstance(stored := pairs[name], Entry) and stored.kind == keys.STRIPED
        }
        shards: dict[str, Shards] = {}
        if len(striped) > FEW_FILES:
            found = (await list_shards(pool)).versions
            shards = {name: found.get(version_id, {}) for name, version_id in striped.items()}
        return [Pair(name, self._ours.files[name], pairs[name], shards.get(name)) for name in names]

    def _show_finished(self, outcome: Outcome) -> None:
        self._options.callback.relative_update(outcome.size - outcome.shown)

    def _record(self, name: str, outcome: Outcome) -> None:
        report = self._report
        report.warnings += [text for text in outcome.warnings if text not in report.warnings]
        if outcome.verdict == "failed":
            report.errors[name] = outcome.error
            # It may be a file that was renamed, and the old name then has the only copy.
            self._incomplete = self._incomplete or "some files could not be copied"
        elif outcome.verdict == "copied":
            report.copied.append(name)
            report.bytes_copied += outcome.size if outcome.sent is None else outcome.sent
            report.bytes_resumed += outcome.resumed
        elif outcome.verdict == "updated":
            report.updated.append(name)
        else:
            report.unchanged += 1

    async def _check_source(self) -> None:
        """Files may vanish, and stop nothing. A source that went away is no reason to delete."""
        ours, theirs, report = self._ours, self._theirs, self._report
        if await vanished.went_away(self._source, ours, self._vanished):
            self._incomplete = "the source, or a disk in it, went away during the sync"
            report.errors["."] = self._incomplete
        elif self._options.delete and self._vanished:
            # A vanished file may have been renamed before, and its old name has the only copy.
            gone = (ours.files[name] for name in self._vanished if name in ours.files)
            looks = {(file.size, file.mtime_ns) for file in gone}
            spared = {
                name
                for name in self._plan.extra
                if (old := theirs.files.get(name)) and (old.size, old.mtime_ns) in looks
            }
            why = "not deleted: a vanished file had its size and time"
            report.skipped |= dict.fromkeys(sorted(spared), why)
            if spared and self._plan.blocked:  # they may be what is in the way
                self._incomplete = self._incomplete or "a renamed file vanished"
            self._plan.extra = [name for name in self._plan.extra if name not in spared]

    async def _remove_leftovers(self) -> None:
        for name in () if self._options.dry_run else self._plan.leftovers:
            try:
                await blocking(on_disk.remove_abandoned, self._target.root, name)
            except OSError as error:
                self._report.skipped[name] = f"a partial download stays: {reason(error)}"

    async def _delete(self) -> bool:
        """Returns whether the way is clear for the files that were blocked."""
        plan, report = self._plan, self._report
        if self._incomplete and (plan.extra or plan.blocked or not self._ours.files):
            report.errors["."] = f"nothing was deleted, since {self._incomplete}"
            return False
        problems = await run_here(self._pool, self._delete_one, plan.extra)
        for name, problem in zip(plan.extra, problems, strict=True):
            if problem:
                report.errors[name] = f"not deleted: {problem}"
            else:
                report.deleted.append(name)
        if not (self._target.pool or self._options.dry_run):
            emptied = {folder for name in report.deleted for folder in parents(name)}
            emptied.update(plan.folders_in_the_way)
            await blocking(rooted.remove_empty_folders, self._target.root, emptied)
        return not any(problems)

    async def _delete_one(self, pool: Pool, name: str) -> str | None:
        listed = self._theirs.files.get(name)
        if self._options.dry_run:
            return None
        try:
            if isinstance(listed, Entry):
                await deleting.remove_version(pool, self._target.path(name), listed)
            else:
                await blocking(rooted.remove, self._target.root, name, listed)
        except FileNotFoundError:
            pass
        except OSError as error:
            return reason(error)
        return None

    def _give_up_blocked(self) -> None:
        step = "" if self._options.delete else "; delete, or --delete, would remove it"
        for name, obstacle in self._plan.blocked.items():
            self._report.errors[name] = f"{obstacle} in the target is in its way{step}"
