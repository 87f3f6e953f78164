"""The pool as a tree with folders and permissions. Paths are those inside the pool."""

import errno
import posixpath
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ecstore.mount.secrets import Secrets, code_for_rename
from ecstore.mount.spool import Attributes
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, open_version
from ecstore.store.write import copying, deleting, settling
from ecstore.transfer.endpoints.pool import OnePool, SettledPools
from ecstore.transfer.file import set_stored_attributes
from ecstore.transfer.plan import Plan
from ecstore.transfer.run import run_plan
from ecstore.util.loop import run

FRESH_SECONDS = 1.0

_MAX_CACHED = 10_000


class View:
    """A pool has no empty folders, so those that were made or emptied here are kept in memory."""

    def __init__(self, pool: Pool, root: str) -> None:
        self.pool = pool
        self.root = root
        self.secrets = Secrets(pool)
        self._plain_folder = Attributes(0, 0o755, time.time_ns())
        self._folders = {root: self._plain_folder}
        self._lock = threading.Lock()
        self._cache: dict[str, tuple[float, Attributes]] = {}
        self._changes = 0

    def attributes(self, path: str) -> Attributes:
        """At most `FRESH_SECONDS` old. Absence is never cached."""
        expires, cached = self._cache.get(path, (0.0, None))
        if known := self._folders.get(path) or (cached if time.monotonic() < expires else None):
            return known
        changes_before = self._changes
        found = run(self._look_up(path))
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
        self._remember(path, Attributes.of(reader.manifest), changes_before)
        return reader

    def children(self, folder: str) -> dict[str, bool]:
        """Each path, and whether it is a folder. A file hides a folder of the same name."""
        files, folders = run(tree.children(self.pool.catalog, folder))
        folders += [p for p in list(self._folders) if p and posixpath.dirname(p) == folder]
        return dict.fromkeys(folders, True) | dict.fromkeys(files, False)

    def is_empty(self, folder: str) -> bool:
        """If so, no file that a listing skipped as deleted can come back."""
        return not self.children(folder) and not run(settling.settle_tree(self.pool, folder))

    def keep_folder(self, path: str, attributes: Attributes | None = None) -> None:
        """Have a folder and those above it exist, with or without files."""
        if attributes:
            self._folders[path] = attributes
        while path != self.root:
            self._folders.setdefault(path, self._plain_folder)
            path = posixpath.dirname(path)

    def drop_folder(self, path: str) -> None:
        with self.changing(path):
            self._folders.pop(path, None)

    def remove(self, path: str) -> None:
        with self.changing(path):
            run(deleting.remove(self.pool, path))

    def relabel(self, reader: Reader, path: str, mode: int, mtime_ns: int) -> Reader:
        """A copy of a version with another mode and time, unless it has been replaced."""
        with self.changing(path):
            return run(open_version(self.pool, run(set_stored_attributes(reader, mtime_ns, mode))))

    def move_file(self, old: str, new: str, deleted: Reader | None) -> None:
        """`deleted` is what was at `new`, if that has already made way."""
        with self.changing(old, new):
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

        with self.changing(old, new):
            try:
                run(move_all())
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

    async def _look_up(self, path: str) -> Attributes:
        catalog = self.pool.catalog
        if manifest := await catalog.current(await catalog.lookup(path), path):
            self.secrets.note(manifest)
            return Attributes.of(manifest)
        if await tree.is_directory(catalog, path):
            return self._plain_folder
        self._cache.pop(path, None)
        raise catalog.not_found(path)

    def _remember(self, path: str, attributes: Attributes, changes_before: int) -> None:
        with self._lock:
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            if self._changes == changes_before:
                self._cache[path] = time.monotonic() + FRESH_SECONDS, attributes
            else:  # the answer may be older than that change
                self._cache.pop(path, None)
