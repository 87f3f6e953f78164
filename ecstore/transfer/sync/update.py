"""Brings one file of a sync up to date: leaves it, sets its attributes or copies it."""

import errno
import os
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ecstore.format.records import Metadata
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.store.read.packed import PackReads
from ecstore.store.read.reader import Reader, with_current
from ecstore.store.write.batch import Batch
from ecstore.store.write.copying import Target, copy_in_batch
from ecstore.store.write.preconditions import unchanged
from ecstore.transfer import file, restore, streams
from ecstore.transfer.local import metadata, rooted
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.plan import Job
from ecstore.transfer.rate_limit import Pace
from ecstore.transfer.resume import FileJournal, OtherBytesError, journal_folder, journal_for
from ecstore.transfer.stored import open_listed, open_row, relabeled
from ecstore.transfer.sync import compare
from ecstore.transfer.sync.report import Outcome, Verdict
from ecstore.util import long_paths
from ecstore.util.threads import blocking, briefly


@dataclass(frozen=True)
class Options:
    delete: bool
    dry_run: bool
    checksum: bool
    live: bool
    keep: Keep
    skip_links: bool
    max_delete: int | None
    exclude: Sequence[str]
    pace: Pace
    code: str | None
    scheduler: str | None
    callback: Any
    """fsspec's. It counts the bytes of all the source's files, copied or not."""
    home: Path | None
    known_pools: Sequence[Definition]
    """A download keeps out of their nodes."""


@dataclass
class Shared:
    """What the files of one process have in common."""

    batch: Batch | None
    reads: PackReads
    checks: compare.ShardChecks = field(default_factory=compare.ShardChecks)
    unsynced: set[str] = field(default_factory=set)
    """Local folders that have taken packed files."""


class FileSync:
    """`pool` is the target's or, for a download, the source's."""

    def __init__(self, options: Options, pool: Pool, job: Job, shared: Shared) -> None:
        self.outcome = Outcome(job.item.size or 0)
        self.job = job
        self._options = options
        self._pool = pool
        self._shared = shared
        self._batch = shared.batch

    async def upload(self, root: str, remote: bool) -> Verdict:
        options, listed = self._options, self.job.item
        path, status = await briefly(rooted.look, root, self.job.name, listed.type)
        if remote and isinstance(listed, OnDisk):
            same = OnDisk.of(status)[:2] == listed[:2]  # inodes and devices differ between machines
            if not (same or (options.live and listed.inode == status.st_ino)):
                raise OSError(errno.ESTALE, "The worker sees another file than the one listed")
        read = partial(metadata.read, path, status, options.keep, link_group=self.job.link_group)
        wanted = await blocking(read) if options.keep.owner or options.keep.xattrs else read()
        stored = await self._stored(status.st_size)
        if stored and await compare.same_content(path, status, stored, options.checksum):
            wanted = metadata.carry_over(wanted, stored.manifest.metadata, options.keep)
            return await self._set_stored_attributes(stored, wanted)
        if options.dry_run:
            return "copied"
        if wanted.type == "link":
            await file.upload_link(
                path, self._pool, self.job.target, wanted, options.code, self._batch
            )
            return "copied"
        try:
            await self._send(path, status, wanted)
        except OtherBytesError:  # the journal is gone now, so this starts afresh
            await self._send(path, status, wanted)
        return "copied"

    async def download(self) -> Verdict:
        options, job = self._options, self.job
        if job.existing and job.existing.type == job.item.type:
            with suppress(FileNotFoundError):
                path, status = await briefly(rooted.look, job.root, job.name, job.item.type)
                reader = await open_listed(self._pool, job.source, job.item)
                if reader:
                    await self._fetch_digest(reader)
                same = reader and await compare.same_content(path, status, reader, options.checksum)
                if reader and same and (verdict := await self._set_local(path, status, reader)):
                    self._note_hard_link(reader)
                    return verdict
        if not options.dry_run:
            listed = await open_row(self._pool, job.source, job.item)
            await with_current(self._pool, job.source, self._receive, listed)
        return "copied"

    async def copy(self, origin: Pool) -> Verdict:
        async def copy_reader(reader: Reader) -> Verdict:
            stored = await self._stored(reader.size)
            wanted = file.for_copy(reader, self._pool, self.job.root)
            alike = stored and stored.entry.type == wanted.type
            await self._fetch_digest(reader)
            if stored and alike and await stored.digest() == await reader.digest():
                return await self._set_stored_attributes(stored, wanted)
            if not self._options.dry_run:
                target = Target(self._pool, self.job.target, self._options.code)
                source = await self._to_copy(reader, wanted)
                await copy_in_batch(source, target, self._batch, mtime_ns=wanted.mtime_ns)
            return "copied"

        listed = await open_row(origin, self.job.source, self.job.item)
        return await with_current(origin, self.job.source, copy_reader, listed)

    def show(self, count: int) -> None:
        if (callback := self._options.callback) is not None:
            count = min(count, self.outcome.size - self.outcome.shown)
            self.outcome.shown += count
            callback.relative_update(count)

    async def _moved(self, count: int) -> None:
        await self._options.pace.wait(count)
        self.show(count)

    async def _stored(self, size: int) -> Reader | None:
        """The target's version, if it has this size and enough of it is left to be read."""
        listed, pool = self.job.existing, self._pool
        if listed is None or listed.size != size:
            return None
        reader = await compare.reusable(pool, self.job.target, listed, self._options.code)
        checks, warnings = self._shared.checks, self.outcome.warnings
        if reader and await checks.decodes(reader, self.job.shards, warnings):
            await self._fetch_digest(reader)
            return reader
        return None

    async def _fetch_digest(self, reader: Reader) -> None:
        if reader.code and reader.code.secrecy:
            await self._shared.reads.fill(reader)

    async def _to_copy(self, reader: Reader, wanted: Metadata) -> Reader:
        await self._shared.reads.fill(reader)
        return streams.MeteredReader(await relabeled(reader, wanted), self._moved)

    async def _set_stored_attributes(self, stored: Reader, wanted: Metadata) -> Verdict:
        """Give a stored file other metadata. A large one's shards are copied on the nodes."""
        if stored.manifest.metadata == wanted:
            return "unchanged"
        if not self._options.dry_run:
            await copy_in_batch(
                await self._to_copy(stored, wanted),
                Target(self._pool, self.job.target),
                self._batch,
                mtime_ns=wanted.mtime_ns,
                precondition=unchanged(stored.path, stored.entry.write),
            )
        return "updated"

    async def _set_local(self, path: str, status: os.stat_result, reader: Reader) -> Verdict | None:
        """None if the file must be replaced, since its other names would change with it."""
        wanted, keep = reader.manifest.metadata, self._options.keep

        def looks(status: os.stat_result) -> tuple[object, ...]:
            xattrs = long_paths.xattrs(path) if keep.xattrs or wanted.attributes else None
            return status.st_mtime_ns, status.st_mode, status.st_uid, status.st_gid, xattrs

        def update() -> Verdict | None:
            if not metadata.differs(path, status, wanted, keep):
                return "unchanged"
            if status.st_nlink > 1:
                return None
            if not self._options.dry_run:
                before = looks(status)
                self.outcome.warnings += metadata.apply(path, wanted, keep)
                if looks(long_paths.status(path)) == before:
                    return "unchanged"  # its disk can come no closer
            return "updated"

        return await briefly(update)

    async def _receive(self, reader: Reader) -> None:
        path = await briefly(lambda: rooted.reach(self.job.root, self.job.name, create=True))
        await self._shared.reads.fill(reader)
        self.outcome.warnings += await restore.save(
            reader, path, self._options.keep, self._moved, self._shared.unsynced
        )
        self._note_hard_link(reader)

    def _note_hard_link(self, reader: Reader) -> None:
        if (attributes := reader.manifest.attributes) and attributes.link_group:
            self.outcome.linked = reader.manifest.metadata

    async def _send(self, path: str, status: os.stat_result, wanted: Metadata) -> None:
        pool, target, options, outcome = self._pool, self.job.target, self._options, self.outcome
        seen, position = OnDisk.of(status), 0

        async def read(count: int) -> None:
            nonlocal position
            again = min(count, max(0, outcome.resumed - position))
            position += count
            self.show(again)
            await self._moved(count - again)

        journaling: AbstractAsyncContextManager[FileJournal | None] = nullcontext()
        if not self._batch or status.st_size > self._batch.packer.largest_file:
            code, folder = await pool.codes.choose(options.code), journal_folder(options.home)
            journaling = journal_for(pool, target, code, status, folder)
        async with journaling as journal:
            outcome.resumed = journal.stored_bytes if journal else 0
            send = partial(
                file.upload,
                seen=seen,
                live=options.live,
                journal=journal,
                progress=read,
                batch=self._batch,
            )
            after = await send(path, pool, target, code=options.code, extra=wanted.attributes)
        outcome.sent = position
        if after and after != seen and (after.size <= seen.size or position < seen.size):
            problem = "was rewritten while it was read, so its copy may mix old and new bytes"
            outcome.warnings.append(f"{self.job.name} {problem}")
