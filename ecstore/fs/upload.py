"""One write, in any of the modes that files and `pipe` and `put` offer."""

import errno
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Self

from ecstore.fs.transaction import Transaction
from ecstore.store.catalog import Name
from ecstore.store.pool import Pool
from ecstore.store.reader import open_version
from ecstore.store.writer import Precondition, Writer, must_be_new

_MODES = {"overwrite": "w", "create": "x", "append": "a"}


class Upload:
    def __init__(self, writer: Writer, precondition: Precondition | None = None) -> None:
        self.writer = writer
        self.start = 0
        """The size of what is being appended to."""
        self.mtime_ns: int | None = None
        self.permissions: int | None = None
        self._precondition = precondition
        self._settled = False

    @classmethod
    async def open(cls, pool: Pool, path: str, mode: str, code: str | None) -> Self:
        """`mode` is `w`, `x` or `a`."""
        if mode == "w":
            return cls(await Writer.open(pool, path, code))
        name = await pool.catalog.lookup(path)
        if mode == "a" and (base := await pool.catalog.current(name, path)):
            reader = await open_version(pool, base)
            kept = reader.striped.code if reader.striped else None
            upload = cls(
                await Writer.open(pool, path, code or kept),
                unchanged(reader.path, base.entry[:2]),
            )
            upload.permissions = base.mode
            try:
                async with aclosing(reader.stream()) as pieces:
                    await upload.writer.write_all(pieces)
            except BaseException:
                await upload.abort()
                raise
            upload.start = reader.size
            return upload
        if mode == "a":
            return cls(
                await Writer.open(pool, path, code), unchanged(pool.catalog.full_path(path), None)
            )
        must_be_new(pool, path)(name)
        return cls(await Writer.open(pool, path, code), must_be_new(pool, path))

    async def publish(self) -> None:
        """Does nothing once the upload has been published or aborted."""
        if self._settled:
            return
        self._settled = True
        async with self.writer:
            await self.writer.commit(
                mtime_ns=self.mtime_ns, mode=self.permissions, precondition=self._precondition
            )

    async def abort(self) -> None:
        if not self._settled:
            self._settled = True
            await self.writer.abort()


@asynccontextmanager
async def uploading(
    pool: Pool, path: str, mode: str, code: str | None, transaction: Transaction | None = None
) -> AsyncIterator[Upload]:
    """Publish if the block, which must finish the writer, ends well. `mode` is as for `pipe`."""
    if mode not in _MODES:
        raise ValueError(f"mode must be one of {', '.join(_MODES)}, not {mode!r}")
    upload = await Upload.open(pool, path, _MODES[mode], code)
    try:
        yield upload
    except BaseException:
        await upload.abort()
        raise
    if transaction:
        transaction.files.append(upload)
    else:
        await upload.publish()


def unchanged(full_path: str, write: tuple[int, str] | None) -> Precondition:
    """An append or an edit rewrites the file, so would silently undo a write made meanwhile."""

    def check(name: Name) -> None:
        if (name.live[:2] if name.live else None) != write:
            raise OSError(
                errno.ESTALE, "The file changed while it was appended to or edited", full_path
            )

    return check
