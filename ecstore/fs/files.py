"""Open files, for blocking code."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fsspec.spec import AbstractBufferedFile

from ecstore.coding.encoder import byte_view
from ecstore.format.records import Manifest
from ecstore.fs.bridge import run, run_later
from ecstore.fs.listing import file_info
from ecstore.fs.readahead import ReadAhead
from ecstore.fs.unwinding import with_block_failed
from ecstore.fs.upload import Upload
from ecstore.store.reader import Reader, open_version

if TYPE_CHECKING:
    from ecstore.fs.filesystem import ECStoreFileSystem

_LINE_BYTES = 1024


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    """Reads the version that was current when it was opened, also after a fork or a pickle."""

    def __init__(self, fs: "ECStoreFileSystem", reader: Reader, **options: Any) -> None:
        self._ahead = ReadAhead(reader)
        self._pid = os.getpid()
        self._details = file_info(reader.path, reader.entry)
        options["cache_type"] = options.get("cache_type") or "none"
        super().__init__(fs, reader.path, "rb", size=reader.size, **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        if (data := self._ahead.held(start, end)) is not None:
            return data
        if self._pid != os.getpid():
            reader = run(_reopen(self.fs, self.path, self._ahead.reader.manifest))
            self._ahead, self._pid = ReadAhead(reader), os.getpid()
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
        if not self.closed and self._pid == os.getpid():
            self._ahead.close()
        super().close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.fs, self.path, self._ahead.reader.manifest.encode(), self.loc)


class WriteFile(AbstractBufferedFile):  # type: ignore[misc]
    """Nothing is visible before `close`, and nothing at all after an error or without `close`."""

    closed: bool

    def __init__(
        self, fs: "ECStoreFileSystem", path: str, mode: str, upload: Upload, autocommit: bool
    ) -> None:
        self._upload = upload
        self._pid = os.getpid()
        self._handled_at_open = sys.exception()
        # The upload sees to "x", which older releases of fsspec refuse.
        super().__init__(fs, path, mode.replace("x", "w"), autocommit=autocommit)
        self.loc = upload.start

    def write(self, data: Any) -> int:
        self._check_open()
        view = byte_view(data)
        if not self._upload.writer.try_write(view):
            run(self._upload.writer.write(view, stable=isinstance(data, bytes)))
        self.loc += len(view)
        return len(view)

    def flush(self, force: bool = False) -> None:
        """Stores nothing: a file appears whole, when it is closed."""
        if self.closed:
            raise ValueError("I/O operation on closed file.")

    def close(self) -> None:
        if self.closed or getattr(self, "_unclosable", False):
            return
        if with_block_failed(self._handled_at_open):
            self.discard()
            _warn_not_stored(self.path, "it was closed by a `with` block that failed")
            return
        self._check_open()
        self.closed = True
        run(self._upload.finish(publish=self.autocommit))

    def commit(self) -> None:
        """Publish a file that was opened with `autocommit=False`."""
        self.close()
        run(self._upload.publish())

    def discard(self) -> None:
        """Close the file, leaving the path as it was."""
        self.closed = True
        if self._pid == os.getpid():
            run(self._upload.abort())

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None:
            self.close()
        elif not self.closed:
            self.discard()
            if issubclass(error_type, SystemExit | GeneratorExit):  # which leave no traceback
                _warn_not_stored(self.path, "its `with` block did not run to the end")

    def __del__(self) -> None:
        if not self.closed:
            self.closed = True
            drop_upload(self._upload, self.path, self._pid)

    def _dealloc_warn(self, wrapper: object) -> None:
        """A dropped `io.TextIOWrapper` calls this before it closes, and so commits, the file."""
        self.__del__()

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file.")
        if self._pid != os.getpid():
            raise OSError(errno.EBADF, "The file was opened for writing before a fork", self.path)


class CompressedFile(io.BufferedIOBase):
    """Closes the file under a compressor, which fsspec leaves to the garbage collector."""

    def __init__(self, file: WriteFile, compress: Callable[..., Any]) -> None:
        self._file = file
        self._compressor = compress(file, mode="w")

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
            if not self._file.closed:
                with self._file:
                    self._compressor.close()

    def __del__(self) -> None:
        self._file.__del__()

    def _dealloc_warn(self, wrapper: object) -> None:
        self.__del__()


def drop_upload(upload: Upload, path: str, pid: int) -> None:
    if pid == os.getpid():
        if not sys.is_finalizing():
            run_later(upload.abort)
        _warn_not_stored(path, "its file was dropped without being closed")


def _warn_not_stored(path: str, why: str) -> None:
    warnings.warn(f"{path!r} was not stored: {why}", RuntimeWarning, stacklevel=1)


async def _reopen(fs: "ECStoreFileSystem", path: str, manifest: Manifest) -> Reader:
    pool, _ = fs._client.locate(path)
    await pool.roster.connect()
    return await open_version(pool, manifest)


def _unpickle(fs: "ECStoreFileSystem", path: str, manifest: bytes, position: int) -> ReadFile:
    file = ReadFile(fs, run(_reopen(fs, path, Manifest.decode(manifest))))
    file.seek(position)
    return file
