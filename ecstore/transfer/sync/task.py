"""The task of a sync: brings one file up to date, here or on a worker."""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ecstore.errors import reason
from ecstore.store.data.shards import Shards
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, with_current
from ecstore.store.write.copying import Target, copy_version
from ecstore.store.write.writer import Writer
from ecstore.transfer import streams
from ecstore.transfer.file import set_stored_attributes
from ecstore.transfer.local import rooted
from ecstore.transfer.local.attributes import (
    PERMISSIONS,
    ChangedError,
    OnDisk,
    set_attributes,
)
from ecstore.transfer.local.walk import join
from ecstore.transfer.rate_limit import Pace
from ecstore.transfer.resume import OtherBytesError, journal_for
from ecstore.transfer.sync import compare
from ecstore.transfer.sync.inventory import File
from ecstore.util import long_paths
from ecstore.util.home import home_folder
from ecstore.util.threads import blocking

Verdict = Literal["unchanged", "updated", "copied", "failed"]

_MISSING = FileNotFoundError, NotADirectoryError, IsADirectoryError
_LIVE_HINT = "; --live, or live=True, stores it as it is"


class Pair(NamedTuple):
    """A file of the source, and what the target has under its name."""

    name: str
    source: File
    target: File | None
    shards: Shards | None = None
    """Those of the target's version. None if they are still to be listed."""


@dataclass
class Outcome:
    size: int
    verdict: Verdict = "failed"
    sent: int | None = None
    """The size that an upload stored, which need not be the one that was listed."""
    resumed: int = 0
    error: str = ""
    missing: bool = False
    """Whether it failed in the way that it would if the source's file was gone."""
    warnings: list[str] = field(default_factory=list)
    shown: int = 0
    """How much of `size` the progress has counted."""


@dataclass
class SyncTask:
    """Its `pool` argument is the target's or, for a download, the source's."""

    source_root: str
    target_root: str
    upload: bool
    origin: Definition | None
    """The source's pool, if both ends are in pools."""
    within_pool: bool
    """Whether that is the target's too. Equal ids do not say so: a copy of a pool has its id."""
    checksum: bool
    live: bool
    dry_run: bool
    code: str | None
    pace: Pace
    marker_file: str | None = None
    """A file in the target's root that a worker must see, to prove that it shares the disk."""

    # These stay behind when it is sent to a worker.
    remote: bool = False
    home: Path | None = None
    origin_pool: Pool | None = None
    progress: Callable[[int], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"remote": True, "home": None, "origin_pool": None, "progress": None}

    async def __call__(self, pool: Pool, pair: Pair) -> Outcome:
        """Whatever goes wrong is in the outcome, so that one file stops no other."""
        file = _FileSync(self, pool, pair)
        outcome = file.outcome
        try:
            await pool.members.connect()
            outcome.verdict = await self._with_retry(pool, file)
        except ChangedError as error:
            outcome.error = reason(error) + ("" if self.live else _LIVE_HINT)
        except (OSError, ValueError) as error:
            outcome.error, outcome.missing = reason(error), isinstance(error, _MISSING)
        if self.progress:
            file.show(outcome.size)
        return outcome

    async def _with_retry(self, pool: Pool, file: "_FileSync") -> Verdict:
        async def attempt() -> Verdict:
            if self.origin:
                return await file.copy(await self._connect(self.origin, pool))
            return await (file.upload() if self.upload else file.download())

        try:
            return await attempt()
        except OSError as error:
            # Another sync may have replaced the target since the listing, or a program the source.
            overtaken = error.errno in (errno.ESTALE, errno.ENOENT)
            if not (self.live if isinstance(error, ChangedError) else overtaken):
                raise
        file.forget_target()
        return await attempt()

    async def _connect(self, origin: Definition, pool: Pool) -> Pool:
        if self.within_pool:
            return pool
        if self.origin_pool is None:
            self.origin_pool = Pool(origin, pool.settings, pool.runtime, pool.memory)
        await self.origin_pool.members.connect()
        return self.origin_pool


class _FileSync:
    def __init__(self, task: SyncTask, pool: Pool, pair: Pair) -> None:
        self.outcome = Outcome(pair.source.size)
        self._task = task
        self._pool = pool
        self._pair = pair
        self._source = join(task.source_root, pair.name)
        self._target = join(task.target_root, pair.name)

    def forget_target(self) -> None:
        self._pair = self._pair._replace(target=None, shards=None)

    async def upload(self) -> Verdict:
        task, listed = self._task, self._pair.source
        path, status = await blocking(rooted.look, task.source_root, self._pair.name)
        # Inodes and devices differ between machines.
        same = OnDisk.of(status)[:2] == (listed.size, listed.mtime_ns)
        written = task.live and isinstance(listed, OnDisk) and listed.inode == status.st_ino
        if task.remote and not (same or written):
            raise OSError(errno.ESTALE, "The worker sees another file than the one listed")
        stored = await self._stored(status.st_size)
        if stored and await compare.same_content(path, status, stored, task.checksum):
            return await self._set_stored_attributes(
                stored, status.st_mtime_ns, stat.S_IMODE(status.st_mode)
            )
        if not task.dry_run:
            try:
                await self._send(path, status)
            except OtherBytesError:  # the journal is gone now, so this starts afresh
                await self._send(path, status)
        return "copied"

    async def download(self) -> Verdict:
        task = self._task
        if task.marker_file and not await blocking(long_paths.find, task.marker_file):
            raise OSError(errno.ENOENT, "The worker does not share the target's disk")
        if self._pair.target:
            with suppress(FileNotFoundError):
                path, status = await blocking(rooted.look, task.target_root, self._pair.name)
                reader = await compare.open_listed(self._pool, self._source, self._pair.source)
                if reader and await compare.same_content(path, status, reader, task.checksum):
                    return await self._set_local_attributes(path, status, reader)
        if not task.dry_run:
            await with_current(self._pool, self._source, self._receive)
        return "copied"

    async def copy(self, origin: Pool) -> Verdict:
        async def copy_reader(reader: Reader) -> Verdict:
            stored, mtime_ns = await self._stored(reader.size), reader.entry.mtime_ns
            if stored and await stored.digest() == await reader.digest():
                return await self._set_stored_attributes(stored, mtime_ns, reader.manifest.mode)
            if not self._task.dry_run:
                target = Target(self._pool, self._target, self._task.code)
                await copy_version(
                    streams.MeteredReader(reader, self._moved), target, mtime_ns=mtime_ns
                )
            return "copied"

        return await with_current(origin, self._source, copy_reader)

    def show(self, count: int) -> None:
        if self._task.progress:
            count = min(count, self.outcome.size - self.outcome.shown)
            self.outcome.shown += count
            self._task.progress(count)

    async def _moved(self, count: int) -> None:
        await self._task.pace.wait(count)
        self.show(count)

    async def _stored(self, size: int) -> Reader | None:
        """The target's version, if it has this size and enough of it is left to be read."""
        listed, pool = self._pair.target, self._pool
        if listed is None or listed.size != size:
            return None
        reader = await compare.reusable(pool, self._target, listed, self._task.code)
        if reader and await compare.decodes(reader, self._pair.shards, self.outcome.warnings):
            return reader
        return None

    async def _set_stored_attributes(
        self, stored: Reader, mtime_ns: int, mode: int | None
    ) -> Verdict:
        """Give a stored file another time and mode. Its shards are copied on the nodes."""
        if (stored.entry.mtime_ns, stored.manifest.mode) == (mtime_ns, mode):
            return "unchanged"
        if not self._task.dry_run:
            await set_stored_attributes(stored, mtime_ns, mode, self._moved)
        return "updated"

    async def _set_local_attributes(
        self, path: str, status: os.stat_result, reader: Reader
    ) -> Verdict:
        def looks(status: os.stat_result) -> tuple[int, int]:
            return status.st_mtime_ns, status.st_mode & PERMISSIONS

        mode = reader.manifest.mode
        wanted = reader.entry.mtime_ns, (status.st_mode if mode is None else mode) & PERMISSIONS
        if looks(status) == wanted:
            return "unchanged"
        if not self._task.dry_run:
            self.outcome.warnings += await blocking(set_attributes, path, wanted[0], mode)
            if looks(await blocking(long_paths.status, path)) == looks(status):
                return "unchanged"  # its disk can come no closer
        return "updated"

    async def _receive(self, reader: Reader) -> None:
        root, name = self._task.target_root, self._pair.name
        path = await blocking(lambda: rooted.reach(root, name, create=True))
        self.outcome.warnings += await streams.receive_with_attributes(reader, path, self._moved)

    async def _send(self, path: str, status: os.stat_result) -> None:
        pool, size, position = self._pool, status.st_size, 0
        seen, live = OnDisk.of(status), self._task.live
        code = await pool.codes.choose(self._task.code)
        folder = home_folder(self._task.home) / "resume"

        async def read(count: int) -> None:
            nonlocal position
            again = min(count, max(0, self.outcome.resumed - position))
            position += count
            self.show(again)
            await self._moved(count - again)

        async with (
            journal_for(pool, self._target, code, status, folder) as journal,
            Writer(pool, self._target, code, journal) as writer,
        ):
            self.outcome.resumed = journal.stored_bytes if journal else 0
            try:
                async with streams.steady_file(path, seen, live=live) as (file, opened):
                    await streams.send(pool, file, writer, size, read, limit=size if live else None)
                    after = OnDisk.of(await blocking(os.fstat, file.fileno()))
            except OSError as error:
                if journal and error.errno == errno.ESTALE:
                    await journal.forget()
                raise
            # With the time from before the read, the next sync sees that a live file has changed.
            await writer.commit(mtime_ns=status.st_mtime_ns, mode=stat.S_IMODE(opened.st_mode))
        self.outcome.sent = position
        if after != seen and (after.size <= size or position < size):
            problem = "was rewritten while it was read, so its copy may mix old and new bytes"
            self.outcome.warnings.append(f"{self._pair.name} {problem}")
