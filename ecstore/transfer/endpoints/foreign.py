"""What a command line can name beside a pool: a path as it was typed, a URL and a pipe."""

import errno
import glob
import io
import os
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import fsspec

from ecstore.errors import cause
from ecstore.transfer.endpoints.base import Contents, Local, Side
from ecstore.util.threads import blocking

T = TypeVar("T")


class End(NamedTuple):
    side: Side
    path: str
    slashed: bool = False
    """Whether it can only mean a directory, and as a source means what is in it."""

    @property
    def label(self) -> str:
        return self.side.label(self.path)


class Disk(Local):
    """Takes paths as a shell does. fsspec would expand `~`, and resolve `..` without links."""

    def strip(self, path: str) -> str:
        return path.replace(os.sep, "/").rstrip("/") or "/"

    def matches(self, pattern: str, maxdepth: int | None) -> list[str]:
        return list(map(self.strip, glob.glob(pattern)))


class Pipe(Side):
    async def look(self, path: str, depth: int | None) -> Contents:
        return Contents({path: None})

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        # Unbuffered, so that a thread blocked on it holds no lock at exit.
        stream = sys.stdin if mode == "rb" else sys.stdout
        if stream is None:
            raise OSError(errno.EBADF, "The pipe is closed", path)
        yield io.FileIO(stream.fileno(), mode, closefd=False)


class Foreign(Side):
    """Another fsspec filesystem. Its errors are of any type, and become `OSError`s."""

    def __init__(self, url: str) -> None:
        self._scheme = url.partition(":")[0]
        with self._errors(url):
            self._fs, path = fsspec.core.url_to_fs(url, skip_instance_cache=True)
        self.root: str = path if "://" in path else path.rstrip("/")

    def label(self, path: str) -> str:
        return path if "://" in path else f"{self._scheme}://{path}"

    async def look(self, path: str, depth: int | None) -> Contents:
        def look() -> Contents:
            try:
                found = Contents.of({path: self._fs.info(path)})
            except FileNotFoundError:
                return Contents()
            if found.folders and depth != 0:
                steps = self._fs.walk(path, depth, detail=True, on_error="raise")
                for folder, folders, files in steps:
                    found.files |= {each["name"]: each.get("size") for each in files.values()}
                    if not (folders or files):
                        found.empty_folders.append(folder)
            return found

        return await self._call(path, look)

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        return await self._call(pattern, lambda: Contents.of(self._fs.glob(pattern, detail=True)))

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        """A write is committed only when whole, on the filesystems that can hold it back."""

        def begin() -> Any:
            if mode == "rb":
                return self._fs.open(path, mode)
            with suppress(OSError):  # object stores need no folder, and may refuse to make one
                self._fs.makedirs(self._fs._parent(path), exist_ok=True)
            self._fs.start_transaction()  # some heed only this, and some only `autocommit`
            return self._fs.open(path, mode, autocommit=False)

        def end(verdict: str) -> None:
            file.close()
            if mode == "wb" and hasattr(file, verdict):
                getattr(file, verdict)()

        file = await self._call(path, begin)
        try:
            with self._errors(path, keep=(OSError, ValueError)):
                yield file
        except BaseException:
            with suppress(OSError):
                await self._call(path, end, "discard")
            raise
        await self._call(path, end, "commit")

    async def _call(self, path: str, work: Callable[..., T], *args: Any) -> T:
        with self._errors(path):
            return await blocking(work, *args)

    @contextmanager
    def _errors(self, path: str, keep: tuple[type[Exception], ...] = ()) -> Iterator[None]:
        try:
            yield
        except keep:
            raise
        except Exception as error:
            raise OSError(errno.EIO, cause(error), self.label(path)) from None
