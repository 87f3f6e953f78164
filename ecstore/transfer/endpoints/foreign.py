"""Pipes and other fsspec filesystems as endpoints."""

import errno
import io
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, TypeVar

import fsspec

from ecstore.errors import cause
from ecstore.transfer.endpoints.base import Endpoint, Listing, Stream
from ecstore.util.threads import blocking

T = TypeVar("T")


class Pipe(Endpoint):
    async def look(self, path: str, depth: int | None) -> Listing:
        return Listing({path: Stream()})

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        # Unbuffered, so that a thread blocked on it holds no lock at exit.
        stream = sys.stdin if mode == "rb" else sys.stdout
        if stream is None:
            raise OSError(errno.EBADF, "The pipe is closed", path)
        yield io.FileIO(stream.fileno(), mode, closefd=False)


class Foreign(Endpoint):
    """Another fsspec filesystem. Its errors are of any type, and become `OSError`s."""

    def __init__(self, url: str) -> None:
        self._scheme = url.partition(":")[0]
        with self._errors(url):
            self._fs, path = fsspec.core.url_to_fs(url, skip_instance_cache=True)
        self.root: str = path if "://" in path else path.rstrip("/")

    def label(self, path: str) -> str:
        return path if "://" in path else f"{self._scheme}://{path}"

    async def look(self, path: str, depth: int | None) -> Listing:
        def look() -> Listing:
            try:
                found = _listing({path: self._fs.info(path)})
            except FileNotFoundError:
                return Listing()
            if found.folders and depth != 0:
                steps = self._fs.walk(path, depth, detail=True, on_error="raise")
                for folder, folders, files in steps:
                    found.files |= {f["name"]: Stream(f.get("size")) for f in files.values()}
                    if not (folders or files):
                        found.empty_folders.append(folder)
            return found

        return await self._call(path, look)

    async def glob(self, pattern: str, maxdepth: int | None) -> Listing:
        return await self._call(pattern, lambda: _listing(self._fs.glob(pattern, detail=True)))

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


def _listing(infos: dict[str, Any]) -> Listing:
    folders = {path for path, info in infos.items() if info["type"] == "directory"}
    sizes = {path: info.get("size") for path, info in infos.items() if path not in folders}
    return Listing({path: Stream(size) for path, size in sizes.items()}, folders)
