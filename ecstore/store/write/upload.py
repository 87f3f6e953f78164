"""One write, in any of the modes that files and `pipe` and `put` offer."""

import asyncio
import errno
from contextlib import aclosing
from typing import Self

from ecstore.format.records import Manifest, Metadata
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import open_version
from ecstore.store.write.writer import Precondition, Writer, must_be_new, unchanged


class Upload:
    def __init__(
        self, pool: Pool, path: str, writer: Writer, precondition: Precondition | None
    ) -> None:
        self.full_path = pool.catalog.full_path(path)
        self.loop = asyncio.get_running_loop()
        self.writer = writer
        self.start = 0
        """The size of what is being appended to."""
        self.metadata = Metadata()
        self.ended = False
        """Whether it has been published or aborted."""
        self._pool, self._path = pool, path
        self._precondition = precondition
        self._published: Manifest | None = None
        self._earlier: Upload | None = None

    @classmethod
    async def open(
        cls, pool: Pool, path: str, mode: str, code: str | None, earlier: "Upload | None"
    ) -> Self:
        """`mode` is `w`, `x` or `a`. The last two see an `earlier` write that is unpublished."""
        pool.require_present(path)
        full_path = pool.catalog.full_path(path)
        if mode == "w":
            upload = cls(pool, path, await Writer.open(pool, path, code), None)
            upload._earlier = earlier
            return upload
        if mode == "x":
            if earlier:
                raise FileExistsError(errno.EEXIST, "File exists", full_path)
            must_be_new(pool, path)(await pool.catalog.lookup(path))
            return cls(pool, path, await Writer.open(pool, path, code), must_be_new(pool, path))
        if earlier:
            staged = earlier.writer.staged(earlier.metadata)
            upload = await cls._append(pool, staged, code, earlier._still_current)
            upload._earlier = earlier
            return upload
        if base := await pool.catalog.current(await pool.catalog.lookup(path), path):
            return await cls._append(pool, base, code, unchanged(full_path, base.entry.write))
        return cls(pool, path, await Writer.open(pool, path, code), unchanged(full_path, None))

    @classmethod
    async def _append(
        cls, pool: Pool, base: Manifest, code: str | None, precondition: Precondition
    ) -> Self:
        reader = await open_version(pool, base)
        upload = cls(
            pool, base.path, await Writer.open(pool, base.path, code or reader.code), precondition
        )
        upload.metadata, upload.start = base.metadata._replace(mtime_ns=None), reader.size
        try:
            async with aclosing(reader.stream()) as pieces:
                await upload.writer.write_all(pieces)
        except BaseException:
            await upload.abort()
            raise
        return upload

    @property
    def needs_threads(self) -> bool:
        nodes = self._pool.members.nodes.values()
        return any(getattr(node.driver, "needs_threads", False) for node in nodes)

    async def replace_nothing(self) -> None:
        """Raise `FileExistsError` if the path exists, now and again before publishing."""
        if self._earlier:
            raise FileExistsError(errno.EEXIST, "File exists", self.full_path)
        self._precondition = must_be_new(self._pool, self._path)
        self._precondition(await self._pool.catalog.lookup(self._path))

    def expect_publish(self) -> None:
        """Say that `publish` will follow as soon as the writer is finished."""
        self.writer.commits_at_once = self._precondition is None

    async def finish(self, *, publish: bool) -> None:
        if publish:
            self.expect_publish()
        try:
            await self.writer.finish()
        except BaseException:
            await self.writer.abort()  # but not ended: a transaction that holds it must fail
            raise
        if publish:
            await self.publish()

    async def publish(self) -> None:
        """Does nothing once it has ended."""
        if self.ended:
            return
        self.ended = True
        async with self.writer:
            self._published = await self.writer.commit(
                self.metadata, precondition=self._precondition
            )

    async def abort(self) -> None:
        if not self.ended:
            self.ended = True
            await self.writer.abort()

    def _still_current(self, name: PathVersions) -> None:
        """The precondition of an append that began before this was published."""
        if self._published is None:
            raise OSError(errno.ESTALE, "What it was appended to was not stored", self.full_path)
        unchanged(self.full_path, self._published.entry.write)(name)
