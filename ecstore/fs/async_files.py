"""Open files, for async code on any loop."""

from typing import Any

from fsspec.asyn import AbstractAsyncStreamedFile

from ecstore.coding.encoder import byte_view
from ecstore.fs import drops
from ecstore.fs.drops import OpenWrite
from ecstore.fs.listing import file_info
from ecstore.store.read.readahead import ReadAhead
from ecstore.store.read.reader import Reader
from ecstore.util.loop import hop


class AsyncReadFile(AbstractAsyncStreamedFile):  # type: ignore[misc]
    def __init__(self, fs: object, reader: Reader) -> None:
        self._ahead = ReadAhead(reader)
        self._details = file_info(reader.path, reader.entry)
        super().__init__(fs, reader.path, "rb", size=reader.size, cache_type="none")

    async def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        data = self._ahead.held(start, end)
        return await hop(self._ahead.read(start, end)) if data is None else data

    async def close(self) -> None:
        self._ahead.close()
        await super().close()

    def __del__(self) -> None:
        """The base class would call `close` and never await it."""


class AsyncWriteFile(AbstractAsyncStreamedFile):  # type: ignore[misc]
    """Nothing is visible before `close`, and nothing at all after an error."""

    closed: bool

    def __init__(self, fs: object, mode: str, write: OpenWrite) -> None:
        self._write = write
        self._upload = upload = write.upload
        mode = mode.replace("x", "w")  # as WriteFile
        super().__init__(fs, upload.full_path, mode, autocommit=write.autocommit)
        self.loc = upload.start
        drops.watch(self, write)

    async def write(self, data: Any) -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file.")
        view = byte_view(data)
        if not self._upload.writer.try_write(view):
            await hop(self._upload.writer.write(view, stable=isinstance(data, bytes)))
        self.loc += len(view)
        return len(view)

    async def flush(self, force: bool = False) -> None:
        """Stores nothing: a file appears whole, when it is closed."""

    async def close(self) -> None:
        if not self.closed:
            self.closed = True
            await hop(self._upload.finish(publish=self.autocommit))

    async def commit(self) -> None:
        """Publish a file that was opened with `autocommit=False`."""
        await self.close()
        await hop(self._upload.publish())

    async def discard(self) -> None:
        """Close the file, leaving the path as it was."""
        self.closed = True
        await hop(self._upload.abort())

    async def __aexit__(self, error_type: object, *details: object) -> None:
        if error_type is None:
            await self.close()
        elif not self.closed:
            await self.discard()

    def drop(self) -> None:
        if not self.closed:
            self.closed = True
            self._write.drop(blocking=False)

    def __del__(self) -> None:
        drops.finalize(self)
