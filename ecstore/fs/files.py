"""Open files, for blocking code."""

import asyncio
import errno
import io
import sys
from collections.abc import Callable, Coroutine
from typing import Any, Self

from fsspec.spec import AbstractBufferedFile

from ecstore.coding.encoder import byte_view
from ecstore.format.records import Manifest
from ecstore.fs import drops
from ecstore.fs.base import Base
from ecstore.fs.close_guard import del_ends_with_block, near_del, with_block_failed
from ecstore.fs.drops import OpenWrite, warn_not_stored
from ecstore.fs.listing import file_info
from ecstore.store.read.readahead import ReadAhead
from ecstore.store.read.reader import Reader, open_version
from ecstore.util.call_stack import in_collection, in_finalizer
from ecstore.util.forks import Origin
from ecstore.util.loop import loop_to_wait_for, run

_LINE_BYTES = 1024

_compressors: dict[int, object] = {}


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    """Reads the version that was current when it was opened, also after a fork or a pickle."""

    def __init__(self, fs: Base, reader: Reader, **options: Any) -> None:
        self._ahead = ReadAhead(reader)
        self._origin, self._loop = Origin(), loop_to_wait_for()
        self._details = file_info(reader.path, reader.entry)
        options["cache_type"] = options.get("cache_type") or "none"
        super().__init__(fs, reader.path, "rb", size=reader.size, **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        if (data := self._ahead.held(start, end)) is not None:
            return data
        if self._loop is not (loop := loop_to_wait_for()):  # as after a fork
            reader = run(_reopen(self.fs, self.path, self._ahead.reader.manifest))
            self._ahead, self._origin, self._loop = ReadAhead(reader), Origin(), loop
        return run(self._ahead.read(start, end))

    def readline(self, size: int | None = -1) -> bytes:
        """The base class would copy a whole read-ahead block for every line."""
        left = self.size if size is None or size < 0 else size
        parts: list[bytes] = []
        while left and (part := self.read(min(left, _LINE_BYTES << min(len(parts), 10)))):
            line, newline, rest = part.partition(b"\n")
            parts.append(line + newline)
            self.loc -= len(rest)
            left = 0 if newline else left - len(part)
        return b"".join(parts)

    def close(self) -> None:
        if not self.closed and self._origin.is_here:
            self._ahead.close()
        super().close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.fs, self.path, self._ahead.reader.manifest.encode(), self.loc)


class WriteFile(AbstractBufferedFile):  # type: ignore[misc]
    """Nothing is visible before `close`, and nothing at all after an error."""

    closed: bool

    def __init__(self, fs: Base, mode: str, write: OpenWrite) -> None:
        self._write = write
        self._upload = upload = write.upload
        self._handled_at_open = sys.exception()
        self._opened_by_finalizer = in_finalizer()
        self._written_by_finalizer = self._wrapper_dropped = self._in_block = False
        # The upload sees to "x", which older releases of fsspec refuse.
        super().__init__(fs, upload.full_path, mode.replace("x", "w"), autocommit=write.autocommit)
        self.loc = upload.start
        drops.watch(self, write)

    def write(self, data: Any) -> int:
        self._check_open()
        view = byte_view(data)
        self._written_by_finalizer |= near_del()
        if self._write.deferred or not self._upload.writer.try_write(view):
            if self._must_not_block():
                self._write.defer(self._upload.writer.write(memoryview(bytes(view)), stable=True))
            else:
                self._run(self._upload.writer.write(view, stable=isinstance(data, bytes)))
        self.loc += len(view)
        return len(view)

    def flush(self, force: bool = False) -> None:
        """Stores nothing: a file appears whole, when it is closed."""
        if self.closed:
            raise ValueError("I/O operation on closed file.")

    def close(self) -> None:
        if self.closed or getattr(self, "_unclosable", False):
            return
        if not self._closed_for_dropped_owner():
            self._close()
        elif not self._in_block:  # whose end will show whether the write is complete
            self.drop()

    def commit(self) -> None:
        """Publish a file that was opened with `autocommit=False`."""
        self._close()
        self._run(self._upload.publish())

    def discard(self) -> None:
        """Close the file, leaving the path as it was."""
        self.closed = True
        if self._write.origin.is_here:
            self._run(self._upload.abort())

    def drop(self) -> None:
        if self.closed:
            return
        if not in_collection() and with_block_failed(self._handled_at_open):
            self._close()  # which discards it: a failing block has let go of it, as gzip's does
        else:
            self.closed = True
            self._write.drop(blocking=True)

    def __enter__(self) -> Self:
        self._in_block = not self._wrapper_dropped
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if self._in_block:
            self._in_block = self._wrapper_dropped = False
        if error_type is None:
            self.close()
        elif not self.closed:
            self.discard()
            if issubclass(error_type, SystemExit | GeneratorExit):  # which leave no traceback
                warn_not_stored(self.path, "its `with` block did not run to the end")

    def __del__(self) -> None:
        drops.finalize(self)

    def _dealloc_warn(self, wrapper: object) -> None:
        """A dropped `io.TextIOWrapper` calls this before it flushes and closes the file."""
        self._wrapper_dropped = True

    def _closed_for_dropped_owner(self) -> bool:
        if self._wrapper_dropped:
            return True
        if self._opened_by_finalizer or not in_finalizer():
            return False
        # An owner that has nothing left to write, and says that all went well, was finished.
        return self._written_by_finalizer or not del_ends_with_block()

    def _close(self) -> None:
        if self.closed:
            return
        if with_block_failed(self._handled_at_open):
            self.discard()
            warn_not_stored(self.path, "it was closed by a `with` block that failed")
            return
        self._check_open()
        self.closed = True
        self._run(self._upload.finish(publish=self.autocommit))

    def _run(self, step: Coroutine[Any, Any, None]) -> None:
        if self._must_not_block():
            self._write.defer(step)
        else:
            run(step, self._upload.loop)

    def _must_not_block(self) -> bool:
        return asyncio._get_running_loop() is self._upload.loop and in_finalizer()

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file.")
        if not self._write.origin.is_here:
            raise OSError(errno.EBADF, "The file was opened for writing before a fork", self.path)


class CompressedFile(io.BufferedIOBase):
    """Closes the file under a compressor, which fsspec leaves to the garbage collector."""

    def __init__(self, file: WriteFile, compress: Callable[..., Any]) -> None:
        self._file = file
        self._compressor = compress(file, mode="w")
        # Or the collector could close the compressor before a text wrapper has flushed into it.
        _compressors[id(self)] = self._compressor

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._compressor.write(data)
        return memoryview(data).nbytes

    def tell(self) -> int:
        return int(self._compressor.tell())

    def close(self) -> None:
        if not self.closed:
            super().close()
            _compressors.pop(id(self), None)
            if not self._file.closed:
                with self._file:
                    self._compressor.close()

    def drop(self) -> None:
        self._dealloc_warn(self)
        if self._file._write.origin.is_here:
            self.close()

    def __del__(self) -> None:
        drops.finalize(self)

    def _dealloc_warn(self, wrapper: object) -> None:
        self._file._dealloc_warn(wrapper)


async def _reopen(fs: Base, path: str, manifest: Manifest) -> Reader:
    pool, _ = fs._client.locate(path)
    await pool.members.connect()
    return await open_version(pool, manifest)


def _unpickle(fs: Base, path: str, manifest: bytes, position: int) -> ReadFile:
    file = ReadFile(fs, run(_reopen(fs, path, Manifest.decode(manifest))))
    file.seek(position)
    return file
