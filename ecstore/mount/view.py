"""The pool as a tree with folders and permissions. Paths are those inside the pool."""

import errno
import posixpath
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ecstore.errors import StorageError
from ecstore.format import names
from ecstore.format.keys import FileType
from ecstore.format.records import Manifest, Metadata
from ecstore.mount.labels import DEFAULT_MODES, Labels
from ecstore.mount.secrets import Secrets, code_for_rename
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, open_version
from ecstore.store.write import copying, deleting, settling
from ecstore.store.write.preconditions import must_be_new
from ecstore.store.write.writer import Writer, write_folder
from ecstore.transfer.endpoints.pool import OnePool, SettledPools
from ecstore.transfer.file import set_stored_attributes
from ecstore.transfer.plan import Plan
from ecstore.transfer.run import run_plan
from ecstore.transfer.stored import relabeled
from ecstore.util.loop import run

FRESH_SECONDS = 1.0

_MAX_CACHED = 10_000


class View:
    """A format 1 pool has no empty folders, so those made or emptied here are kept in memory."""

    def __init__(self, pool: Pool, root: str) -> None:
        self.pool = pool
        self.root = root
        self.secrets = Secrets(pool)
        self._plain_folder = Labels(0, DEFAULT_MODES["folder"], time.time_ns())
        self._folders = {root: self._plain_folder}
        self._lock = threading.Lock()
        self._cache: dict[str, tuple[float, Labels]] = {}
        self._changes = 0

    @property
    def holds_trees(self) -> bool:
        """Whether the pool takes links, folders, owners and extended attributes."""
        return self.pool.members.descriptor.writes_format_2

    def labels(self, path: str) -> Labels:
        """At most `FRESH_SECONDS` old. Absence is never cached."""
        expires, cached = self._cache.get(path, (0.0, None))
        kept = self._folders.get(path)
        if kept and not self.holds_trees:
            return kept
        if cached and time.monotonic() < expires:
            return cached
        changes_before = self._changes
        try:
            found = run(self._look_up(path))
        except StorageError:
            if path != self.root:  # without its top, a mount could not even be ended
                raise
            return cached or self._plain_folder
        self._remember(path, found, changes_before)
        return found

    def last_size(self, path: str) -> int | None:
        cached = self._cache.get(path)
        return cached[1].size if cached else None

    def open(self, path: str) -> Reader | None:
        """The current version, never from the cache."""
        changes_before = self._changes
        try:
            reader = run(open_path(self.pool, path))
        except FileNotFoundError:
            self._cache.pop(path, None)
            return None
        self.secrets.note(reader.manifest)
        self._remember(path, Labels.of(reader.manifest), changes_before)
        return reader

    def children(self, folder: str) -> dict[str, FileType]:
        """A file hides a folder of the same name."""
        files, folders = run(tree.children(self.pool.catalog, folder))
        folders += [p for p in list(self._folders) if p and posixpath.dirname(p) == folder]
        found: dict[str, FileType] = dict.fromkeys(folders, "folder")
        return found | {path: entry.type for path, entry in files.items() if entry.type != "folder"}

    def is_empty(self, folder: str) -> bool:
        """If so, no file that a listing skipped as deleted can come back."""
        if self.children(folder):
            return False
        return run(settling.settle_tree(self.pool, folder)).keys() <= {names.record_path(folder)}

    def keep_folder(self, path: str) -> None:
        """Have a folder and those above it exist, in a pool that cannot store that."""
        while path != self.root and not self.holds_trees:
            self._folders.setdefault(path, self._plain_folder)
            path = posixpath.dirname(path)

    def fresh_folder_labels(self, path: str) -> Labels:
        """To base a change on. Unlike `labels`, this never makes do with a guess."""
        return run(self._look_up(path)) if self.holds_trees else self.labels(path)

    def set_folder(self, path: str, labels: Labels) -> None:
        """Make a folder, or change it."""
        with self.changing(path):
            if self.holds_trees:
                run(write_folder(self.pool, path, labels.metadata))
            else:
                self._folders[path] = labels

    def drop_folder(self, path: str) -> None:
        with self._leaving(path):
            self._drop_record(path)
            self._folders.pop(path, None)

    def remove(self, path: str) -> None:
        with self._leaving(path):
            run(deleting.remove(self.pool, path))

    def make_link(self, path: str, target: bytes) -> None:
        code = self.secrets.code_for_new(path)

        async def store() -> None:
            async with await Writer.open(self.pool, path, code) as writer:
                await writer.finish(target)
                new = must_be_new(self.pool, path)
                await writer.commit(Metadata(type="link"), precondition=new)

        with self.changing(path):
            run(store())

    def copy_to_new(self, reader: Reader, path: str) -> None:
        """The copy has the same time and attributes."""
        target, new = copying.Target(self.pool, path), must_be_new(self.pool, path)
        mtime_ns = reader.entry.mtime_ns
        with self.changing(path):
            run(copying.copy_version(reader, target, mtime_ns=mtime_ns, precondition=new))

    def relabel(self, reader: Reader, path: str, labels: Labels) -> Reader:
        """A copy of a version with other labels, unless it has been replaced."""
        wanted = labels.metadata
        with self.changing(path):
            source = run(relabeled(reader, wanted))
            copy = run(set_stored_attributes(source, labels.mtime_ns, wanted.mode))
            return run(open_version(self.pool, copy))

    def move_file(self, old: str, new: str, deleted: Reader | None) -> None:
        """`deleted` is what was at `new`, if that has already made way."""
        with self._leaving(old), self.changing(new):
            code = run(code_for_rename(self.pool, old, new, deleted.manifest if deleted else None))
            run(copying.move(self.pool, old, copying.Target(self.pool, new, code)))

    def move_folder(self, old: str, new: str) -> None:
        """File by file. After a failure, each is whole under one name or both."""

        async def move_all() -> None:
            pools = SettledPools(OnePool(self.pool))
            top, root = map(self.pool.catalog.full_path, (old, new))
            plan = Plan(pools, moving=True)
            plan.add(pools, top, await pools.look(top, None), root, inside=False)
            await run_plan(plan)

        with self._leaving(old), self.changing(new):
            try:
                recorded = run(self._record(old))
                run(move_all())
                if not recorded:  # or it would take on the mode of the folder that it replaces
                    self._drop_record(new)
            except FileNotFoundError as error:  # the caller would take the folder to be missing
                raise OSError(errno.ESTALE, "It was deleted meanwhile", error.filename) from None
            finally:
                self._cache.clear()
        self.secrets.follow_move(old, new)
        self.keep_folder(new)
        for path in [p for p in list(self._folders) if p == old or tree.is_under(p, old)]:
            self._folders[new + path[len(old) :]] = self._folders.pop(path)

    @contextmanager
    def changing(self, *paths: str) -> Iterator[None]:
        """Forget what is cached of the paths, whether or not the change seems to have worked."""
        for path in paths:
            self.keep_folder(posixpath.dirname(path))
        try:
            yield
        finally:
            with self._lock:
                self._changes += 1
                for path in paths:
                    self._cache.pop(path, None)

    @contextmanager
    def _leaving(self, path: str) -> Iterator[None]:
        """A folder that has no record would go with its last file, so it then gets one."""
        with self.changing(path):
            yield
        folder = posixpath.dirname(path)
        stand_in = self._folders.get(folder, self._plain_folder)
        _, known = self._cache.get(folder, (0.0, stand_in))
        if folder == self.root or not self.holds_trees or known is not stand_in:
            return
        try:
            if not run(tree.is_directory(self.pool.catalog, folder)):
                self.set_folder(folder, stand_in)
        except OSError:  # the path is gone all the same, and that must work on full nodes
            self._folders[folder] = stand_in

    def _drop_record(self, folder: str) -> None:
        if self.pool.members.descriptor.format > 1:
            with suppress(FileNotFoundError):
                run(deleting.remove(self.pool, names.record_path(folder)))

    async def _look_up(self, path: str) -> Labels:
        file = None if path == self.root else await self._current(path)
        if manifest := file or await self._record(path):
            self.secrets.note(manifest)
            return Labels.of(manifest)
        if kept := self._folders.get(path):
            return kept
        if await tree.is_directory(self.pool.catalog, path):
            return self._plain_folder
        self._cache.pop(path, None)
        raise self.pool.catalog.not_found(path)

    async def _record(self, folder: str) -> Manifest | None:
        await self.pool.members.connect()
        possible = self.pool.members.descriptor.format > 1
        return await self._current(names.record_path(folder)) if possible else None

    async def _current(self, path: str) -> Manifest | None:
        return await self.pool.catalog.current(await self.pool.catalog.lookup(path), path)

    def _remember(self, path: str, attributes: Labels, changes_before: int) -> None:
        with self._lock:
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            if self._changes == changes_before:
                self._cache[path] = time.monotonic() + FRESH_SECONDS, attributes
            else:  # the answer may be older than that change
                self._cache.pop(path, None)
