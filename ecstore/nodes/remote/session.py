"""One connection to any fsspec filesystem, as the few calls that a node needs."""

import errno
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import fsspec

from ecstore.errors import reason
from ecstore.nodes.base import (
    KeyDamagedError,
    KeyMissingError,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.progress import report_progress
from ecstore.nodes.remote.address import RemoteAddress

NO_ANSWER = (TransientNodeError, NodeUnreachableError)

_TIME_FIELDS = ("mtime", "last_modified", "LastModified", "updated")
_PUBLIC_SETTINGS = ("host", "username", "tls", "tls_hostname", "host_key_policy")
_FULL = re.compile(r"no space left|disk (is )?full|quota exceeded|not enough space on", re.I)
# Not errno's EIO, which many filesystems give to any failure that they have no number for.
_DAMAGED = re.compile(r"input/output error", re.I)
_FIRST_PIECE = 256 * 1024
_PIECE_SECONDS = 1.0


class LoginDroppedError(NodeUnreachableError):
    """The server hung up on a new connection, as some do when they have too many."""


class Child(NamedTuple):
    name: str
    is_folder: bool
    size: int
    mtime_ns: int


class Listing(NamedTuple):
    """What the server sent for one folder, which may not be all that it holds."""

    children: list[Child]
    length: int
    """As the server counts, which may be with `.` and `..`."""
    reply: str = ""
    """The words with which it ended the listing."""


class Session:
    """One thread at a time may use it. Paths are the filesystem's own.

    Calls raise whatever the filesystem does, and `translated` makes that a `NodeError`.
    """

    removes_only_empty_folders = False
    """fsspec promises this of `rmdir`, but some filesystems delete what is inside."""

    lowest_cap: int | None = 100
    """A shorter listing is taken as whole. None where listings go on to a stated last page."""

    cap_setting = "its limit on the names in a listing"

    def __init__(self, address: RemoteAddress, timeouts: Timeouts) -> None:
        self._address = address
        self._settings: dict[str, Any] = {}
        self.has_folders = not address.is_object_store
        """If not, a write is atomic by itself, and only the bucket exists apart from its keys."""
        if address.is_object_store:
            self.lowest_cap = None
        self.longest = 0
        """The length of the longest listing so far."""
        try:
            self._filesystem = fsspec.get_filesystem_class(address.scheme)
            self._settings = address.settings(self._filesystem)
            self.connect(self._filesystem, self._settings, timeouts)
        except NodeError:
            raise
        except TimeoutError:
            raise NodeUnreachableError("no answer in time") from None
        except Exception as error:
            refused = isinstance(error, ImportError | TypeError) or self.is_bad_login(error)
            raise (NodeError if refused else NodeUnreachableError)(self.cause(error)) from None
        report_progress()

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> None:
        self.fs = filesystem(**settings | {"skip_instance_cache": True})

    def root_of(self, address: RemoteAddress) -> str:
        """The path of a node on this server, ending in `/`."""
        return str(self._filesystem._strip_protocol(address.name)).rstrip("/") + "/"

    def is_outdated(self) -> bool:
        """Whether a new connection would have other settings, such as a renewed token."""
        return self._address.settings(self._filesystem) != self._settings

    def begin_call(self) -> None:
        self.fs.invalidate_cache()
        self.fs.dircache.clear()  # which the base class's `invalidate_cache` leaves

    def end_request(self) -> None:
        """The connection is about to be idle."""

    def close(self) -> None:
        """fsspec has no call for this. Its filesystems close when they are dropped."""

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, PermissionError)

    def is_broken(self, error: Exception) -> bool:
        """Whether the error came from the connection, and not from the server."""
        return isinstance(error, ConnectionError | EOFError)

    def is_usual_cap(self, length: int) -> bool:
        """Whether servers ship with such a cap on listings, or hosts choose it."""
        return length % 1000 == 0

    def is_reply(self, error: Exception) -> bool:
        """Whether the error holds the server's own words."""
        return not self.is_broken(error)

    def is_full(self, error: Exception) -> bool:
        number = getattr(error, "errno", None)
        return number in (errno.ENOSPC, errno.EDQUOT) or bool(_FULL.search(self.cause(error)))

    @contextmanager
    def translated(self, *, reading: bool = False) -> Iterator[None]:
        """Its `KeyMissingError` is only a claim, and says nothing of the node's root."""
        try:
            self.begin_call()
            yield
        except NodeError:
            raise
        except TimeoutError:
            raise NodeUnreachableError("no answer in time") from None
        except Exception as error:
            cause = self.cause(error)
            if not reading and self.is_full(error):
                raise NodeFullError(cause) from None
            if reading and _DAMAGED.search(cause) and self.is_reply(error):
                raise KeyDamagedError(cause) from None
            if self.is_broken(error):
                raise TransientNodeError(cause) from None
            report_progress()
            if isinstance(error, FileNotFoundError):
                raise KeyMissingError("no such key") from None
            raise NodeError(cause) from None
        report_progress()

    def require(self, path: str, *, folder: bool) -> None:
        """Not `exists` or `isdir`, which turn any error into False."""
        if (self.fs.info(path)["type"] != "file") != folder:
            raise FileNotFoundError(path)

    def list_folder(self, path: str) -> Listing:
        """Not `find` or `walk`, which pass over the folders that they cannot list."""
        children = [
            Child(
                name.rpartition("/")[2],
                info["type"] == "directory",
                int(info.get("size") or 0),
                nanoseconds(next(filter(None, map(info.get, _TIME_FIELDS)), None)),
            )
            for info in self.fs.ls(path, detail=True)
            if (name := info["name"].strip("/")) != path.strip("/")
        ]
        return Listing(children, len(children))

    def size(self, path: str) -> int:
        return int(self.fs.info(path)["size"])

    def read(self, path: str, start: int, length: int) -> bytes:
        end = min(start + length, self.size(path))  # filesystems differ on ranges past the end
        pieces, size = [], _FIRST_PIECE
        while start < end:  # a call shows no progress, so each is kept to about a second
            began, stop = time.monotonic(), min(start + size, end)
            pieces.append(self.fs.cat_file(path, start=start, end=stop))
            if len(pieces[-1]) != stop - start:
                raise EOFError("the transfer was cut short")
            report_progress(stop - start)
            pace = _PIECE_SECONDS / max(time.monotonic() - began, _PIECE_SECONDS / 8)
            start, size = stop, max(int(size * pace), _FIRST_PIECE // 4)
        return b"".join(pieces)

    def write(self, path: str, value: bytes) -> None:
        self.fs.pipe_file(path, value)
        report_progress(len(value))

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

    def cause(self, error: Exception) -> str:
        """One line, without the settings or a signed URL's query, which errors may repeat."""
        text = reason(error)
        for name, value in self._settings.items():
            if isinstance(value, str) and value and name not in _PUBLIC_SETTINGS:
                text = text.replace(value, "***")
        return re.sub(r"\?\S+=\S+", "?***", " ".join(text.split()))[:200]


def nanoseconds(moment: object) -> int:
    """An unknown time is now, so that `gc` never takes the key for an old one."""
    if isinstance(moment, datetime):
        moment = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return int(moment * 10**9) if isinstance(moment, int | float) else time.time_ns()
