"""A node in a local directory. Each request is one call on one of the node's own threads."""

import errno
import os
import shutil
import stat
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from ecstore.errors import reason
from ecstore.nodes import paging
from ecstore.nodes.base import (
    Bytes,
    KeyDamagedError,
    KeyMissingError,
    Node,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Page,
    Take,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.keys import check_key, check_prefix, is_key, is_old_temp, parent_of, temp_name
from ecstore.nodes.local import disk, scan
from ecstore.nodes.local.reserve import Reserve
from ecstore.nodes.progress import report_progress
from ecstore.nodes.reserve import may_use_reserve
from ecstore.nodes.urls import directory_url, parse_directory
from ecstore.util import temp_files
from ecstore.util.threads import DaemonExecutor

P = ParamSpec("P")
T = TypeVar("T")

THREADS = 16

_MAX_PRUNE_RACES = 100
_MAX_DURABLE_FOLDERS = 4096
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk is full (quota exceeded)",
    errno.EROFS: "the disk is read-only",
    errno.EACCES: "permission denied: check the directory's owner and mode",
    errno.EIO: "the disk reported an I/O error",
}
_FULL = {errno.ENOSPC, errno.EDQUOT}
# A bad sector, and the ways in which filesystems report a failed checksum or a broken inode.
_DAMAGED = {errno.EIO, errno.EBADMSG, errno.EILSEQ, getattr(errno, "EUCLEAN", errno.EIO)}
_TRANSIENT = {errno.EAGAIN, errno.EBUSY, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE}
_UNREACHABLE = {errno.ENODEV, errno.ENXIO, errno.ENOTCONN, errno.EHOSTDOWN, errno.ETIMEDOUT}


def _on_thread(
    request: Callable[Concatenate["LocalNode", P], T],
) -> Callable[Concatenate["LocalNode", P], Coroutine[Any, Any, T]]:
    """Make a blocking method a coroutine that runs on the node's threads, and raises its errors."""

    @wraps(request)
    async def run(node: "LocalNode", /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await node._executor.run(partial(request, node, *args, **kwargs))
        except OSError as error:
            raise _node_error(error) from error

    return run


class LocalNode(Node):
    """Keys are files. A write is a temp file, synced, then renamed into place."""

    def __init__(self, url: str, timeouts: Timeouts = Timeouts()) -> None:  # noqa: B008 (frozen)
        path, options = parse_directory(url)
        self.url = directory_url(path, options)
        self.name = directory_url(path, {})
        self.domain = options.get("domain", self.name)
        self._root = os.path.join(path, "")
        self._executor = DaemonExecutor(THREADS, "ecstore-disk")
        self._created: list[Path] = []
        self._key_below: dict[str, str] = {}
        self._reserve = Reserve(self._root)

    def location(self) -> tuple[str, ...]:
        return ("file", *Path(os.path.normcase(os.path.realpath(self._root))).parts)

    @_on_thread
    def create(self) -> bool:
        root = Path(self._root)
        missing = [folder for folder in (root, *root.parents) if not os.path.lexists(folder)]
        try:
            for folder in reversed(missing):
                with suppress(FileExistsError):  # nodes may share a parent
                    folder.mkdir(disk.FOLDER_MODE)
                    self._created.append(folder)
                disk.sync_folder(str(folder.parent))
        except OSError:
            self._remove_created()
            raise
        self._check_root()
        return root in self._created and root in missing

    @_on_thread
    def undo_create(self) -> None:
        self._remove_created()

    @_on_thread
    def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        check_key(key)
        self._check_anchor()
        if not may_use_reserve():
            self._fill_reserve()
        try:
            self._publish(key, lambda temp: disk.write_file(temp, chunks))
        except OSError as error:
            if not (error.errno in _FULL and may_use_reserve() and self._use_reserve(key, chunks)):
                raise

    async def read(self, key: str, start: int, length: int) -> Bytes:
        return await self.read_in_pieces(key, start, length, lambda take: take(length))

    @_on_thread
    def read_in_pieces(self, key: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
        return self._read(check_key(key), start, length, consume)

    @_on_thread
    def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        check_prefix(prefix)
        self._check_root()
        budget = min(limit or paging.PAGE_ENTRIES, paging.PAGE_ENTRIES)
        scan_folder = partial(scan.scan_folder, self._root, details=details)
        page = paging.next_page(scan_folder, prefix, recursive, cursor, budget)
        if (self.anchor or prefix).startswith(prefix):
            self._check_root()  # a root that went meanwhile made its folders look empty
        else:
            self._check_anchor()  # as does a mount point without its disk
        return page

    @_on_thread
    def delete(self, keys: Sequence[str]) -> None:
        keys = [check_key(key) for key in keys]
        self._check_anchor()
        for key in keys:
            with suppress(*_ABSENT):
                os.unlink(self._root + key)
            report_progress()
        for folder in set(map(parent_of, keys)):
            self._prune(folder)
            report_progress()
        if self.anchor not in keys:
            self._check_anchor()
            self._fill_reserve()

    @_on_thread
    def copy(self, source: str, target: str) -> None:
        check_key(source)
        check_key(target)
        self._check_anchor()
        self._fill_reserve()
        self._publish(target, lambda temp: self._clone(source, temp), is_link=True)

    @_on_thread
    def space(self) -> tuple[int, int]:
        self._check_root()
        usage = shutil.disk_usage(self._root)
        return usage.free, usage.total

    @_on_thread
    def sweep(self, before_ns: int) -> int:
        self._check_anchor()
        freed = 0
        folders = [""]
        while folders:
            folder = folders.pop()
            entries = scan.read_folder(self._root, folder)
            remaining = len(entries)
            for entry in entries:
                if is_old_temp(entry.name.removesuffix(disk.TEMP_FOLDER_SUFFIX), before_ns):
                    freed += _remove_temp(entry)
                    remaining -= 1
                elif is_key(entry.name) and entry.is_dir(follow_symlinks=False):
                    folders.append(f"{folder}{entry.name}/")
            if not remaining and folder != "lost+found/":
                self._prune(folder)
        return freed

    def _check_root(self) -> None:
        try:
            is_directory = stat.S_ISDIR(os.stat(self._root).st_mode)
        except FileNotFoundError:
            raise NodeUnreachableError("the directory is missing: is its disk mounted?") from None
        except NotADirectoryError:
            is_directory = False
        if not is_directory:
            raise NodeUnreachableError("the path is not a directory")

    def _check_anchor(self) -> None:
        anchor = self.anchor
        if anchor is None:
            self._check_root()
            return
        try:
            os.stat(self._root + anchor)
        except _ABSENT:
            self._check_root()
            raise NodeUnreachableError("the node's marker is gone: is its disk mounted?") from None

    def _remove_created(self) -> None:
        if Path(self._root) in self._created:
            for folder, _, _ in os.walk(self._root, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)
        while self._created:
            with suppress(OSError):  # it holds something, so it stays
                self._created.pop().rmdir()

    def _read(self, key: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
        try:
            return disk.read_file(self._root + key, start, length, consume)
        except _ABSENT:
            self._check_root()
            raise KeyMissingError("no such key") from None
        except OSError as error:
            if error.errno not in _DAMAGED:
                raise
            self._check_anchor()  # a disk that has gone fails in the same way for every key
            raise KeyDamagedError(_cause(error)) from error

    def _use_reserve(self, key: str, chunks: Sequence[Bytes]) -> bool:
        """A piece that does not suffice is removed, which leaves more room for the next."""
        for piece in self._reserve.pieces():
            try:
                disk.overwrite_file(piece, chunks)
                self._publish(key, partial(os.rename, piece))
                return True
            except OSError as error:
                with suppress(FileNotFoundError):
                    os.unlink(piece)
                if error.errno not in _FULL:
                    raise
        return False

    def _fill_reserve(self) -> None:
        if self.anchor is not None:  # until then, the directory is no pool's
            self._reserve.fill()

    def _clone(self, source: str, temp: str) -> None:
        try:
            disk.clone_file(self._root + source, temp)
        except _ABSENT:
            self._read(source, 0, 1, bool)  # tells a missing source from a missing folder
            raise

    def _publish(self, key: str, make_file: Callable[[str], None], is_link: bool = False) -> None:
        """Have `make_file` fill a temp file beside the key, then move that durably into place."""
        folder = parent_of(key)
        temp = self._root + folder + temp_name()
        try:
            with temp_files.in_use(temp):
                self._make_in_folder(folder, temp, make_file)
                self._sync_ancestors(folder)
                os.replace(temp, self._root + key)
        except BaseException:
            with suppress(OSError):
                os.unlink(temp)
            self._prune(folder)
            self._check_anchor()
            raise
        if is_link:  # renaming a link over another link to the same file does nothing
            with suppress(FileNotFoundError):
                os.unlink(temp)
        with suppress(FileNotFoundError):  # already deleted and pruned by someone else
            disk.sync_folder(self._root + folder)
        self._check_anchor()
        self._remember(key)

    def _make_in_folder(self, folder: str, temp: str, make_file: Callable[[str], None]) -> None:
        """Until the temp file is in it, a delete may prune the folder again."""
        if folder and folder not in self._key_below:  # most keys get a folder of their own
            with suppress(OSError):  # it may be there, and the attempts show any other cause
                disk.make_folder(self._root + folder)
        for attempt in range(_MAX_PRUNE_RACES):
            try:
                if attempt:
                    self._make_folder(folder)
                return make_file(temp)
            except FileNotFoundError:
                self._check_anchor()
        raise TransientNodeError("a folder kept being removed while it was written to")

    def _make_folder(self, folder: str) -> None:
        if not folder:
            return  # the root is never made here
        with suppress(FileExistsError):
            try:
                disk.make_folder(self._root + folder)
            except FileNotFoundError:
                self._make_folder(parent_of(folder))
                disk.make_folder(self._root + folder)

    def _sync_ancestors(self, folder: str) -> None:
        """Make the path to the folder durable, whoever made it.

        That a folder exists proves nothing: its maker may not have synced it yet, or was killed.
        But every writer does this before its rename, so a key that exists proves that the folders
        above it are durable. The caller's temp file keeps them from being pruned meanwhile.
        """
        while folder:
            key = self._key_below.get(folder)
            if key and os.access(self._root + key, os.F_OK):
                return
            folder = parent_of(folder)
            disk.sync_folder(self._root + folder)

    def _remember(self, key: str) -> None:
        if len(self._key_below) > _MAX_DURABLE_FOLDERS:
            self._key_below.clear()
        folder = key
        while folder := parent_of(folder):
            self._key_below[folder] = key

    def _prune(self, folder: str) -> None:
        """Remove the folder and those above it while they are empty, which `rmdir` decides."""
        with suppress(OSError):
            while folder:
                with suppress(FileNotFoundError):
                    os.rmdir(self._root + folder[:-1])
                folder = parent_of(folder)


def _remove_temp(entry: os.DirEntry[str]) -> int:
    size = 0
    with suppress(FileNotFoundError):
        if entry.is_dir(follow_symlinks=False):
            os.rmdir(entry.path)
        else:
            size = entry.stat().st_size
            os.unlink(entry.path)
    report_progress()
    return size


def _cause(error: OSError) -> str:
    return _CAUSES.get(error.errno or 0) or reason(error).lower()


def _node_error(error: OSError) -> NodeError:
    code, cause = error.errno, _cause(error)
    if code in _FULL:
        return NodeFullError(cause)
    if code in _TRANSIENT:
        return TransientNodeError(cause)
    if code in _UNREACHABLE:
        return NodeUnreachableError(cause)
    return NodeError(cause)
