"""The four kinds of place that `cp` and `mv` can name: a pool, a disk, a URL and a pipe."""

import errno
import glob
import io
import os
import re
import stat
import sys
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ecstore.cli.arguments import SCHEME, stored_path
from ecstore.cli.problems import UsageError, cause
from ecstore.store.transfer import blocking

Kind = Literal["file", "directory"] | None


@dataclass
class Contents:
    """What is at and under a path."""

    sizes: dict[str, int | None] = field(default_factory=dict)
    refused: list[OSError] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)


class Place(ABC):
    """`path` is what the argument named. The methods take any path of the same kind."""

    path: str

    @abstractmethod
    def label(self, path: str) -> str:
        """How messages name it."""

    @abstractmethod
    def kind(self, path: str) -> Kind: ...

    @abstractmethod
    def contents(self, path: str) -> Contents: ...

    def matches(self, pattern: str) -> list[str]:
        return []

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        """What `put_file` and `get_file` take for it: a path or a file object."""
        yield path


def parse_place(fs: Any, argument: str, *, moving: bool = False) -> Place:
    if argument == "-":
        return Pipe()
    if argument.startswith(SCHEME):
        return Stored(fs, stored_path(argument))
    if argument.startswith("file://"):
        return Local(LocalFileSystem._strip_protocol(argument), follow_links=not moving)
    if not argument or argument.lower().startswith("ecstore:"):
        raise UsageError(f"'{argument}' is not a path or URL; write {SCHEME}POOL/PATH")
    if re.match(r"[a-zA-Z][\w+.-]+(://|::.*://)", argument):
        return Remote(argument)
    first, slash, _ = argument.partition("/")
    if slash and not os.path.lexists(first) and first in fs.ls("", detail=False):
        raise UsageError(f"write {SCHEME}{argument} for the pool, or ./{argument} for a local path")
    return Local(argument, follow_links=not moving)


class _OnFsspec(Place):
    def __init__(self, fs: Any, path: str) -> None:
        self.fs = fs
        self.path = path
        self._known: dict[str, Any] = {}

    def _info(self, path: str) -> Any:
        """Remembered, so that a pattern's matches cost no request each."""
        if path not in self._known:
            self._known[path] = self.fs.info(path)
        return self._known[path]

    def kind(self, path: str) -> Kind:
        try:
            return "directory" if self._info(path)["type"] == "directory" else "file"
        except FileNotFoundError:
            return None

    def matches(self, pattern: str) -> list[str]:
        found = self.fs.glob(pattern, detail=True)
        self._known |= found
        return sorted(found)


class Stored(_OnFsspec):
    def label(self, path: str) -> str:
        return SCHEME + path

    def contents(self, path: str) -> Contents:
        entry = self._info(path)
        found = {path: entry} if entry["type"] == "file" else self.fs.find(path, detail=True)
        return Contents({name: each["size"] for name, each in found.items()})


class Remote(_OnFsspec):
    """Any other fsspec URL. Its errors are of any type, and become `OSError`s."""

    def __init__(self, url: str) -> None:
        self._scheme = url.partition(":")[0]
        with self._errors(url):
            fs, path = fsspec.core.url_to_fs(url, skip_instance_cache=True)
        super().__init__(fs, path if "://" in path else path.rstrip("/"))

    def label(self, path: str) -> str:
        return path if "://" in path else f"{self._scheme}://{path}"

    def kind(self, path: str) -> Kind:
        with self._errors(path):
            return super().kind(path)

    def matches(self, pattern: str) -> list[str]:
        with self._errors(pattern):
            return super().matches(pattern)

    def contents(self, path: str) -> Contents:
        with self._errors(path):
            if (entry := self._info(path))["type"] != "directory":
                return Contents({path: entry.get("size")})
            found = Contents()
            for folder, folders, files in self.fs.walk(path, detail=True, on_error="raise"):
                found.sizes |= {each["name"]: each.get("size") for each in files.values()}
                if not (folders or files):
                    found.empty_folders.append(folder)
            return found

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        """A write is committed only when whole, on the filesystems that can hold it back."""

        def begin() -> Any:
            if mode == "rb":
                return self.fs.open(path, mode)
            with suppress(OSError):  # object stores need no folder, and may refuse to make one
                self.fs.makedirs(self.fs._parent(path), exist_ok=True)
            self.fs.start_transaction()  # some heed only this, and some only `autocommit`
            return self.fs.open(path, mode, autocommit=False)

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

    async def _call(self, path: str, work: Callable[..., Any], *args: Any) -> Any:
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


class Local(Place):
    def __init__(self, path: str, *, follow_links: bool) -> None:
        # Not normalised further: `link/..` is the parent of where the link leads.
        self.path = path.replace(os.sep, "/").rstrip("/") or "/"
        self._follow_links = follow_links

    def label(self, path: str) -> str:
        return path

    def kind(self, path: str) -> Kind:
        try:
            os.lstat(path)
        except FileNotFoundError:
            return None
        return "directory" if os.path.isdir(path) else "file"

    def matches(self, pattern: str) -> list[str]:
        return sorted(glob.glob(pattern))

    def contents(self, path: str) -> Contents:
        if self._follow_links and os.path.exists(path) and _is_special(os.stat(path)):
            return Contents({path: None})  # a pipe or device that was named is read, as by cp
        found = Contents()
        pending: list[tuple[str, frozenset[tuple[int, int]]]] = [(path, frozenset())]
        while pending:
            path, above = pending.pop()
            try:
                status = self._look(path, above)
                if stat.S_ISREG(status.st_mode):
                    found.sizes[path] = status.st_size
                elif names := sorted(os.listdir(path), reverse=True):
                    above |= {(status.st_dev, status.st_ino)}
                    pending += [(f"{path.rstrip('/')}/{name}", above) for name in names]
                else:
                    found.empty_folders.append(path)
            except OSError as error:
                found.refused.append(error)
        return found

    def _look(self, path: str, above: frozenset[tuple[int, int]]) -> os.stat_result:
        if os.path.islink(path):
            if not self._follow_links:
                raise OSError(errno.EINVAL, "Not moved: a pool cannot hold a symbolic link", path)
            if not os.path.exists(path):
                raise OSError(errno.EINVAL, "Not stored: it is a broken link", path)
        status = os.stat(path)
        if _is_special(status):
            raise OSError(errno.EINVAL, "Not stored: it is a special file", path)
        if (status.st_dev, status.st_ino) in above:
            raise OSError(errno.ELOOP, "Not stored: it links back to its own parent", path)
        return status

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        # fsspec would expand a leading `~`, and resolve `..` without regard to links.
        folder, name = os.path.split(path)
        yield os.path.join(await blocking(os.path.realpath, folder), name)


class Pipe(Place):
    path = "-"

    def label(self, path: str) -> str:
        return "-"

    def kind(self, path: str) -> Kind:
        return "file"

    def contents(self, path: str) -> Contents:
        return Contents({path: None})

    @asynccontextmanager
    async def opened(self, path: str, mode: str) -> AsyncIterator[Any]:
        # Unbuffered, so that a thread blocked on it holds no lock at exit.
        stream = sys.stdin if mode == "rb" else sys.stdout
        if stream is None:
            raise OSError(errno.EBADF, "The pipe is closed", path)
        yield io.FileIO(stream.fileno(), mode, closefd=False)


def _is_special(status: os.stat_result) -> bool:
    return not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode))
