"""The folders of a sync: their records in a pool, and their times and modes on a disk."""

import errno
from collections.abc import Iterable
from functools import partial

from ecstore.errors import DataLossError, reason
from ecstore.format import names
from ecstore.format.records import Metadata
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.transfer.folders import store
from ecstore.transfer.local import metadata, rooted
from ecstore.transfer.local.walk import parents
from ecstore.transfer.restore import Tree
from ecstore.transfer.stored import folder_metadata
from ecstore.transfer.sync import compare
from ecstore.transfer.sync.inventory import Inventory, Root
from ecstore.transfer.sync.report import Findings
from ecstore.transfer.sync.update import Options
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking, briefly


class FolderSync:
    def __init__(self, source: Root, target: Root, options: Options, found: Findings) -> None:
        self.tree = Tree(options.keep, dry_run=options.dry_run)
        self._source = source
        self._target = target
        self._options = options
        self._found = found
        self._real = rooted.Folders()
        self._failures: dict[str, str] = {}

    async def update(self, folders: Iterable[str], batch: Batch | None) -> None:
        """Before the files. On a disk, `finish` completes it, and in a batch `note_failures`."""
        report, pool = self._found.report, self._target.pool

        async def stored(name: str) -> None:
            report.folders_updated.append(name or ".")

        async def read(name: str) -> Metadata | None:
            try:
                wanted = await self._wanted(name)
                if pool and wanted and await self._store(pool, name, wanted, batch):
                    tell = partial(stored, name)
                    await (batch.after(self._record(name), tell) if batch else tell())
            except (OSError, ValueError) as error:
                self._fail(name, error)
                return None
            return None if pool else wanted

        def make_all() -> None:
            for name, wanted in zip(ordered, all_wanted, strict=True):
                try:
                    if wanted and self.tree.make_folder(self._target.root, name, wanted):
                        report.folders_updated.append(name or ".")
                except (OSError, ValueError) as error:
                    self._fail(name, error)

        ordered = sorted(folders)
        all_wanted = await map_bounded(read, ordered, NAMES_AT_ONCE)
        await blocking(make_all)

    def note_failures(self, folders: Iterable[str], batch: Batch) -> None:
        for name in folders if batch.failures else ():
            if error := batch.failures.get(self._record(name)):
                self._fail(name, error)

    def take_blocked(self) -> list[str]:
        """To update after the deletions, which may also have made room for those that failed."""
        failed, self._failures = self._failures, {}
        return [*failed, *self._found.diff.blocked_folders]

    def finish(self) -> None:
        """After all that could change a local folder's time. Blocks."""
        report = self._found.report
        joined = set(self.tree.join_hard_links()).difference(report.copied, report.updated)
        report.updated += joined
        report.unchanged -= len(joined)
        for name, error in self.tree.finish_folders().items():
            self._fail(name, error)
        # What stops a folder mostly stops its files too, and is said once.
        told = _holding(report.errors.keys() - {"."})
        told.update(folder for name in self._failures if name for folder in _holding([name]))
        report.errors = {
            n or ".": why for n, why in self._failures.items() if n not in told
        } | report.errors
        report.warnings += [text for text in self.tree.warnings if text not in report.warnings]

    def _record(self, name: str) -> str:
        return names.record_path(self._target.path(name))

    def _fail(self, name: str, error: Exception) -> None:
        self._failures[name] = reason(error)
        if not self._target.pool:  # a full pool takes no record until the deletions have made room
            self._found.incomplete = self._found.incomplete or "some folders could not be made"

    async def _wanted(self, name: str) -> Metadata | None:
        """None if the folder has vanished."""
        source, ours = self._source, self._found.ours
        if source.pool:
            return await folder_metadata(source.pool, source.path(name), ours.records[name])

        def read() -> Metadata | None:
            try:
                path, status = self._real.look(source.root, name)
            except OSError as error:
                if error.errno in (errno.ENOENT, errno.ENOTDIR):
                    return None
                raise
            mounted = ours.root_is_mounted if not name else name in ours.mount_points
            return metadata.read(path, status, self._options.keep, mount_point=mounted)

        return await briefly(read)

    async def _store(self, pool: Pool, name: str, wanted: Metadata, batch: Batch | None) -> bool:
        path, listed = self._target.path(name), self._found.theirs.records.get(name)
        if listed and (
            stored := await compare.reusable(pool, names.record_path(path), listed, None)
        ):
            if not self._source.pool:
                wanted = metadata.carry_over(wanted, stored.manifest.metadata, self._options.keep)
            if wanted == stored.manifest.metadata:
                return False
        if not self._options.dry_run:
            await store(pool, path, wanted, batch)
        return True


async def set_aside_unmounted(
    ours: Inventory, pool: Pool, target: Root, theirs: Inventory, *, delete: bool
) -> None:
    """A folder that was a mount point and has lost all its files counts as not listed."""

    def emptied() -> list[str]:
        silent = {*ours.others, *ours.excluded, *ours.unlisted, *ours.guarded, *ours.vanished}
        lost = _holding(theirs.files) - _holding(ours.files) - _holding(silent)
        return [
            name
            for name in sorted(lost & theirs.records.keys())
            # Some systems remove a mount point along with its disk.
            if (delete or name in ours.records) and silent.isdisjoint((name, *parents(name)))
        ]

    async def check(name: str) -> None:
        path = target.path(name)
        step = f"'ecstore rm -r {Root(pool, path)}'"
        try:
            stored = await folder_metadata(pool, path, theirs.records[name])
        except DataLossError:
            ours.unlisted[name] = f"it is empty, and may be unmounted; if it is not, run {step}"
            return
        if stored and stored.attributes and stored.attributes.mount_point:
            ours.unlisted[name] = (
                f"it was a mount point, and is now empty; mount it, exclude it, or run {step}"
            )

    if theirs.records:
        await map_bounded(check, await blocking(emptied), NAMES_AT_ONCE)


def _holding(files: Iterable[str]) -> set[str]:
    return {folder for name in files for folder in ("", *parents(name))}
