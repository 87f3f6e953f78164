"""`restore -r`: writes kept versions again as the newest, and never deletes."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from itertools import accumulate

from ecstore.errors import StorageError, reason
from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.maintenance import history
from ecstore.maintenance.history import Kept
from ecstore.maintenance.reports import RestoreReport
from ecstore.nodes.client.node_client import metered
from ecstore.store.namespace import tree
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.packed import PackReads, Wanted
from ecstore.store.read.reader import Reader, open_version
from ecstore.store.write import settling
from ecstore.store.write.batch import Batch
from ecstore.store.write.copying import Target, copy_in_batch
from ecstore.store.write.publish import Draft
from ecstore.util.tasks import FILES_AT_ONCE

_WRITTEN = "it was written while the restore ran"


async def restore_tree(pool: Pool, path: str, at_ns: int | None, *, dry_run: bool) -> RestoreReport:
    """Bring back all that was under a path at a time or, with none, all that is deleted."""
    with metered() as traffic:
        report = await _Restore(pool, dry_run).run(path, at_ns)
    report.charge(traffic)
    return report


class _Restore:
    def __init__(self, pool: Pool, dry_run: bool) -> None:
        self._pool = pool
        self._dry_run = dry_run
        self._report = RestoreReport(dry_run=dry_run)
        self._present: dict[str, Entry] = {}
        self._written: dict[str, Entry] = {}
        self._reads = PackReads()

    async def run(self, top: str, at_ns: int | None) -> RestoreReport:
        pool, report = self._pool, self._report
        started_ns = pool.runtime.now_ns()
        await history.require_keeping(pool)
        if self._dry_run:
            self._present = await tree.find(pool.catalog, top)
        else:  # a file that is left alone as equal must not be one whose write may yet be lost
            await Draft(pool, top).writable_nodes()
            self._present = await settling.settle_tree(pool, top)
        listing = range(started_ns + 1, pool.runtime.now_ns())
        wanted = await (
            history.deleted(pool, top) if at_ns is None else history.as_of(pool, top, at_ns)
        )
        for path in [p for p in wanted if p in self._present and self._present[p].stamp in listing]:
            report.skipped[self._label(path)] = _WRITTEN
            del wanted[path]
        paths = self._without_clashes(wanted, await tree.file_above(pool.catalog, top))
        await self._restore_all({path: wanted[path] for path in paths})
        for path, entry in sorted(self._written.items()):
            done = report.folders_restored if entry.type == "folder" else report.restored
            done.append(self._label(path))
            report.bytes_restored += entry.size
        return report

    def _without_clashes(self, wanted: Mapping[str, Kept], file_above: str | None) -> list[str]:
        """No name may become both a file and a folder. What exists wins, then what went last."""
        files = {*self._present, *filter(None, [file_above])}
        folders = {folder for path in files for folder in _folders_above(path)}
        chosen = []
        for path in sorted(wanted, key=lambda path: (wanted[path].last_change_ns, path))[::-1]:
            above = _folders_above(path)
            file = next(filter(files.__contains__, above), None)
            if path not in self._present and path in folders:
                self._fail(path, IsADirectoryError(errno.EISDIR, "A folder has its name"))
            elif path not in self._present and file:
                problem = f"{self._label(file)} is a file, and not a folder"
                self._fail(path, NotADirectoryError(errno.ENOTDIR, problem))
            else:
                chosen.append(path)
                files.add(path)
                folders.update(above)
        return sorted(chosen)

    async def _restore_all(self, wanted: Mapping[str, Kept]) -> None:
        pool, present, changed = self._pool, self._present, list[str]()
        for path, (_, entry) in wanted.items():
            if path in present and present[path].write == entry.write:
                self._report.unchanged += entry.type != "folder"
            else:
                changed.append(path)

        def reads(path: str) -> Iterator[Wanted]:
            if not (self._dry_run or _look_alike(present.get(path), wanted[path].entry)):
                yield Wanted(pool, path, wanted[path].entry)

        async def attempt(path: str) -> None:
            try:
                await self._restore(path, wanted[path], batch)
            except OSError as error:
                self._fail(path, error)

        batch = None if self._dry_run else await Batch.for_files(pool, len(changed))
        async with batch or nullcontext():
            await self._reads.each(attempt, changed, reads, FILES_AT_ONCE)
        for path, error in batch.failures.items() if batch else ():
            self._fail(path, error)

    async def _restore(self, path: str, kept: Kept, batch: Batch | None) -> None:
        pool, entry, now = self._pool, kept.entry, self._present.get(path)
        reader = await history.open_entry(pool, path, kept.name, entry)
        if now and _look_alike(now, entry) and await self._is_equal(path, now, reader):
            self._report.unchanged += entry.type != "folder"
            return
        if not self._dry_run:
            await self._reads.fill(reader)
            check = partial(_still, now)
            await copy_in_batch(
                reader, Target(pool, path), batch, mtime_ns=entry.mtime_ns, precondition=check
            )
        self._written[path] = entry

    async def _is_equal(self, path: str, now: Entry, old: Reader) -> bool:
        with suppress(StorageError):  # what cannot be read is worth replacing
            manifest = await self._pool.catalog.manifest_of_listed(path, now)
            if manifest and manifest.metadata == old.manifest.metadata:
                current = await open_version(self._pool, manifest)
                return await current.digest() == await old.digest()
        return False

    def _fail(self, path: str, error: OSError) -> None:
        self._written.pop(path, None)
        overtaken = isinstance(error, FileExistsError)
        causes = self._report.skipped if overtaken else self._report.errors
        causes[self._label(path)] = reason(error)

    def _label(self, path: str) -> str:
        folder = names.recorded_folder(path)
        return self._pool.catalog.full_path(path if folder is None else folder)


def _folders_above(path: str) -> list[str]:
    return list(accumulate(path.split("/")[:-1], "{}/{}".format))


def _look_alike(now: Entry | None, old: Entry) -> bool:
    return bool(now and (now.type, now.size, now.mtime_ns) == (old.type, old.size, old.mtime_ns))


def _still(listed: Entry | None, name: PathVersions) -> None:
    if name.live and not (listed and name.live.write == listed.write):
        raise FileExistsError(errno.EEXIST, _WRITTEN)
