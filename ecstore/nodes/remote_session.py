"""One connection to any fsspec filesystem, as the few calls that a node needs."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import fsspec

from ecstore.nodes.base import (
    KeyMissingError,
    NodeError,
    NodeUnreachableError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.remote_address import RemoteAddress

_TIME_FIELDS = ("mtime", "last_modified", "LastModified", "updated")
_PUBLIC_SETTINGS = ("host", "username")


class Child(NamedTuple):
    name: str
    is_folder: bool
    size: int
    mtime_ns: int


class Session:
    """One thread at a time may use it. Paths are the filesystem's own.

    Calls raise whatever the filesystem does, and `translated` makes that a `NodeError`.
    """

    removes_only_empty_folders = False
    """fsspec promises this of `rmdir`, but some filesystems delete what is inside."""

    def __init__(self, address: RemoteAddress, timeouts: Timeouts) -> None:
        self._settings: dict[str, Any] = {}
        self.has_folders = not address.is_object_store
        """If not, a write is atomic by itself, and only the bucket exists apart from its keys."""
        try:
            filesystem = fsspec.get_filesystem_class(address.scheme)
            self._settings = address.settings(filesystem)
            self.root: str = filesystem._strip_protocol(address.name).rstrip("/") + "/"
            self.fs = self.connect(filesystem, self._settings, timeouts)
        except NodeError:
            raise
        except Exception as error:
            refused = isinstance(error, ImportError | TypeError) or self.is_bad_login(error)
            raise (NodeError if refused else NodeUnreachableError)(self._cause(error)) from None

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> Any:
        return filesystem(**settings | {"skip_instance_cache": True})

    def close(self) -> None:
        """fsspec has no call for this. Its filesystems close when they are dropped."""

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, PermissionError)

    def is_broken(self, error: Exception) -> bool:
        """Whether the error came from the connection, and not from the server."""
        return isinstance(error, ConnectionError | EOFError)

    @contextmanager
    def translated(self) -> Iterator[None]:
        """Its `KeyMissingError` is only a claim, and says nothing of the node's root."""
        try:
            self.fs.invalidate_cache()
            yield
        except NodeError:
            raise
        except TimeoutError:
            raise NodeUnreachableError("no answer in time") from None
        except Exception as error:
            if self.is_broken(error):
                raise TransientNodeError(self._cause(error)) from None
            if isinstance(error, FileNotFoundError):
                raise KeyMissingError("no such key") from None
            raise NodeError(self._cause(error)) from None

    def require(self, path: str, *, folder: bool) -> None:
        """Not `exists` or `isdir`, which turn any error into False."""
        if (self.fs.info(path)["type"] != "file") != folder:
            raise FileNotFoundError(path)

    def children(self, path: str) -> list[Child]:
        """Not `find` or `walk`, which pass over the folders that they cannot list."""
        return [
            Child(
                name.rpartition("/")[2],
                info["type"] == "directory",
                int(info.get("size") or 0),
                nanoseconds(next(filter(None, map(info.get, _TIME_FIELDS)), None)),
            )
            for info in self.fs.ls(path, detail=True)
            if (name := info["name"].strip("/")) != path.strip("/")
        ]

    def size(self, path: str) -> int:
        return int(self.fs.info(path)["size"])

    def read(self, path: str, start: int, length: int) -> bytes:
        end = min(start + length, self.size(path))  # filesystems differ on ranges past the end
        return bytes(self.fs.cat_file(path, start=start, end=end)) if start < end else b""

    def write(self, path: str, value: bytes) -> None:
        self.fs.pipe_file(path, value)

    def copy(self, source: str, target: str) -> None:
        self.fs.cp_file(source, target)

    def rename(self, source: str, target: str) -> None:
        self.fs.mv(source, target)

    def remove(self, path: str) -> None:
        self.fs.rm_file(path)

    def make_folder(self, path: str) -> None:
        self.fs.mkdir(path, create_parents=False)

    def remove_folder(self, path: str) -> None:
        self.fs.rmdir(path)

    def _cause(self, error: Exception) -> str:
        """One line, without the settings or a signed URL's query, which errors may repeat."""
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        for name, value in self._settings.items():
            if isinstance(value, str) and value and name not in _PUBLIC_SETTINGS:
                text = text.replace(value, "***")
        return re.sub(r"\?\S+=\S+", "?***", " ".join(text.split()))[:200]


def nanoseconds(moment: object) -> int:
    """An unknown time is now, so that `gc` never takes the key for an old one."""
    if isinstance(moment, datetime):
        moment = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return int(moment * 10**9) if isinstance(moment, int | float) else time.time_ns()
