"""What an open file holds: a stored version or, once it is changed, a spool file."""

import errno
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from ecstore.coding.code import Code
from ecstore.mount.labels import Labels
from ecstore.store.pool import Pool
from ecstore.store.read.readahead import ReadAhead
from ecstore.store.read.reader import Reader, open_version
from ecstore.store.write.preconditions import Precondition, must_be_new, unchanged
from ecstore.store.write.writer import Writer
from ecstore.transfer import streams
from ecstore.util.loop import run


class Content:
    """Hold `lock` around every call."""

    def __init__(self, spool_folder: str, reader: Reader | None, mode: int = 0) -> None:
        """`mode` is for a file that has no `reader` yet."""
        self.lock = threading.RLock()
        self.labels = Labels(0, mode, time.time_ns(), self, "file")
        self.dirty = reader is None
        """Whether the pool lacks something that is here."""
        self.exclusive = False
        """Whether the first commit must find no file."""
        self._spool_folder = spool_folder
        self._spool: IO[bytes] | None = None
        self._ahead: ReadAhead | None = None
        self._keeps_old_bytes = True
        self._spoiled = False
        if reader:
            self.follow(reader)

    @property
    def base(self) -> Reader | None:
        """The version that this was opened on, or last stored as."""
        return self._ahead.reader if self._ahead else None

    def follow(self, reader: Reader) -> None:
        """Take as the base a version with the same bytes, such as a rename makes."""
        if self._ahead:
            self._ahead.close()
        self._ahead = ReadAhead(reader)
        if not self.dirty:
            self.labels = Labels.of(reader.manifest)

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.labels.size)
        if start >= end:
            return b""
        if self._spool is None and self._ahead:
            data = self._ahead.held(start, end)
            return run(self._ahead.read(start, end)) if data is None else data
        return os.pread(self.spool().fileno(), end - start, start)

    def write(self, start: int, data: bytes) -> None:
        with self._changing(max(self.labels.size, start + len(data))) as descriptor:
            view = memoryview(data)
            while view:
                view = view[os.pwrite(descriptor, view, start + len(data) - len(view)) :]

    def truncate(self, size: int) -> None:
        with self._changing(size) as descriptor:
            os.ftruncate(descriptor, size)
        if not size:
            self._keeps_old_bytes = self._spoiled = False

    def spool(self, *, blank: bool = False) -> IO[bytes]:
        """The spool file. Unless it is to be `blank`, the first call copies the base into it."""
        if self._spool is None:
            try:
                spool = tempfile.TemporaryFile(buffering=0, dir=self._spool_folder)  # noqa: SIM115
            except FileNotFoundError:
                raise OSError(errno.EIO, "The spool folder is gone", self._spool_folder) from None
            try:
                if self.base and not blank:
                    run(streams.receive(self.base, spool, _unwatched))
            except BaseException:
                spool.close()
                raise
            self._spool = spool
        return self._spool

    def commit(self, pool: Pool, path: str, code: Code | None) -> None:
        """`code` is for a file whose base, if any, has none."""
        if self._spoiled:
            raise OSError(errno.EIO, "An earlier write to this file failed")
        precondition: Precondition | None = None
        if self.base and self._keeps_old_bytes:
            precondition = unchanged(pool.catalog.full_path(path), self.base.entry.write)
        elif self.exclusive and not self.base:
            precondition = must_be_new(pool, path)
        reader = self.store(pool, path, precondition, code)
        self.dirty = False
        self._keeps_old_bytes = True  # what follows is an edit of the version just stored
        self.follow(reader)

    def store(
        self, pool: Pool, path: str, precondition: Precondition | None, code: Code | None = None
    ) -> Reader:
        """Write the bytes as a new version. It keeps the base's code, and so its secrecy."""
        spool, labels = self.spool(), self.labels
        code = (self.base.code if self.base else None) or code

        async def upload() -> Reader:
            async with await Writer.open(pool, path, code) as writer:
                await streams.send(pool, spool, writer, labels.size, _unwatched)
                made = await writer.commit(labels.metadata, precondition=precondition)
            return await open_version(pool, made)

        spool.seek(0)
        return run(upload())

    def close(self) -> None:
        if self._ahead:
            self._ahead.close()
        if self._spool:
            self._spool.close()

    @contextmanager
    def _changing(self, size: int) -> Iterator[int]:
        """After a change that failed, a commit would put a part of the file in place of it all."""
        try:
            yield self.spool(blank=not size).fileno()
        except BaseException:
            self._spoiled = True
            raise
        labels = self.labels.having(link_group=None) if self.labels.link_group else self.labels
        self.labels = labels._replace(size=size, mtime_ns=time.time_ns(), identity=self)
        self.dirty = True


async def _unwatched(count: int) -> None:
    """A mount shows no progress."""
