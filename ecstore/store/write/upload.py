"""One write, in any of the modes that files and `pipe` and `put` offer."""

import asyncio
import errno
from contextlib import aclosing
from typing import Self

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, Metadata
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_version
from ecstore.store.write import copying
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change
from ecstore.store.write.preconditions import Precondition, must_be_new, unchanged
from ecstore.store.write.writer import Writer


class Upload:
    def __init__(self, pool: Pool, path: str, writer: Writer, batch: Batch | None = None) -> None:
        self.batch = batch
        self.full_path = pool.catalog.full_path(path)
        self.loop = asyncio.get_running_loop()
        self.writer = writer
        self.start = 0
        """The size of what is being appended to."""
        self.metadata = Metadata()
        self.ended = False
        """Whether it has been published or aborted."""
        self._pool, self._path = pool, path
        self._precondition: Precondition | None = None
        self._published: Entry | None = None
        self._change: Change | None = None
        self._earlier: Upload | None = None

    @classmethod
    async def open(
        cls,
        pool: Pool,
        path: str,
        mode: str,
        code: str | None,
        earlier: "Upload | None",
        batch: Batch | None = None,
    ) -> Self:
        """`mode` is `w`, `x` or `a`. The last two see an `earlier` write that is unpublished."""
        pool.require_present(path)
        full_path, base, check = pool.catalog.full_path(path), None, None
        if mode == "x":
            if earlier:
                raise FileExistsError(errno.EEXIST, "File exists", full_path)
            check = must_be_new(pool, path)
            if batch is None or batch.is_atomic:
                check(await pool.catalog.lookup(path))
        elif mode == "a" and earlier:
            base, check = await earlier._staged(), earlier._still_current
        elif mode == "a":
            base = await pool.catalog.current(await pool.catalog.lookup(path), path)
            check = unchanged(full_path, base.entry.write if base else None)
        reader = await open_version(pool, base) if base else None
        kept = reader.code if reader and not code else None
        if batch:
            writer = batch.writer(path, kept or await pool.codes.choose(code))
        else:
            writer = await Writer.open(pool, path, kept or code)
        upload = cls(pool, path, writer, batch)
        upload._precondition, upload._earlier = check, earlier
        if reader:
            await upload._begin_with(reader)
        return upload

    async def _begin_with(self, reader: Reader) -> None:
        self.metadata, self.start = reader.manifest.metadata._replace(mtime_ns=None), reader.size
        try:
            async with aclosing(reader.stream()) as pieces:
                await self.writer.write_all(pieces)
        except BaseException:
            await self.abort()
            raise

    @property
    def needs_threads(self) -> bool:
        nodes = self._pool.members.nodes.values()
        return any(getattr(node.driver, "needs_threads", False) for node in nodes)

    @property
    def _is_large(self) -> bool:
        """Such a file gains nothing from an index, and a full pool can delete only a loose one."""
        return self.writer.size > self._pool.settings.pack_size

    async def replace_nothing(self) -> None:
        """Raise `FileExistsError` if the path exists, now and again before publishing."""
        if self._earlier:
            raise FileExistsError(errno.EEXIST, "File exists", self.full_path)
        self._precondition = must_be_new(self._pool, self._path)
        self._precondition(await self._pool.catalog.lookup(self._path))

    def expect_publish(self) -> None:
        """Say that `publish` will follow as soon as the writer is finished."""
        self.writer.commits_at_once = self._precondition is None and self.batch is None

    async def finish(self, *, publish: bool) -> None:
        if publish:
            self.expect_publish()
        try:
            await self.writer.finish()
            await self.stage()
        except BaseException:
            await self.writer.abort()  # but not ended: a transaction that holds it must fail
            raise
        if publish:
            await self.publish()

    async def stage(self) -> None:
        """Give a finished file to its transaction's batch, so that its bytes need not be kept."""
        if self.batch and self.batch.is_atomic:
            self._change = await self.batch.stage(self.writer, self.metadata)

    def change(self) -> Change:
        """What its transaction is to publish. Raises if it is still open, or has failed."""
        if self._change is None:
            raise self.writer.not_stored()
        self._change.precondition = self._precondition
        return self._change

    async def publish(self) -> None:
        """Or have its batch do so later. Does nothing once it has ended."""
        if self.ended:
            return
        self.ended = True
        async with self.writer:
            if self.batch is None or (self._is_large and not self.batch.is_atomic):
                manifest = await self.writer.commit(self.metadata, precondition=self._precondition)
                self._published = manifest.entry
            elif not self.batch.is_atomic:
                await self.batch.add_written(self.writer, self.metadata, self._precondition)
            elif self.change().kind != keys.PACKED:
                await self.batch.commit([self.change()])
            else:  # only one index may lead into a pack, and that is to be the transaction's
                self._published = await self._publish_copy()

    async def abort(self) -> None:
        if not self.ended:
            self.ended = True
            await self.writer.abort()

    async def _publish_copy(self) -> Entry:
        reader = await open_version(self._pool, await self._staged())
        manifest = await copying.rewrite(
            reader,
            copying.Target(self._pool, self._path),
            self.writer.code,
            mtime_ns=self.metadata.mtime_ns,
            precondition=self._precondition,
        )
        return manifest.entry

    async def _staged(self) -> Manifest:
        if self.batch:
            return await self.batch.manifest_of(self.change())
        return self.writer.staged(self.metadata)

    def _still_current(self, name: PathVersions) -> None:
        """The precondition of an append that began before this was published."""
        entry = self._published or (self._change.entry if self._change else None)
        if entry is None:
            raise OSError(errno.ESTALE, "What it was appended to was not stored", self.full_path)
        unchanged(self.full_path, entry.write)(name)
