"""The callbacks of FUSE, as mfusepy names them. They run on many threads at once.

libfuse keeps a rename or an unlink apart from every other call at or under its paths.
"""

import errno
import os
import posixpath
import re
import stat
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from ecstore.maintenance.status import status
from ecstore.mount.handles import Handles, OpenFile
from ecstore.mount.labels import KINDS, XATTR_PREFIX, Labels, no_such_xattr
from ecstore.mount.space import usable_space
from ecstore.mount.spool import Content
from ecstore.mount.view import View
from ecstore.store.namespace.tree import is_under
from ecstore.store.read.reader import Reader, require_file
from ecstore.store.write.preconditions import must_be_new
from ecstore.transfer.stored import link_target
from ecstore.util.loop import run

# libfuse gives an open file such a name in place of unlinking it or renaming over it.
_HIDDEN = re.compile(r"(.*/)?\.fuse_hidden[0-9a-f]{16}", re.DOTALL)
_UTIME_NOW, _UTIME_OMIT = 2**30 - 1, 2**30 - 2
_BLOCK = 4096
_BEST_IO_SIZE = 2**20


class _Hidden(NamedTuple):
    """An open file that was deleted, perhaps as the first half of a rename over it."""

    path: str
    version: Reader
    spooled: OpenFile | None


class Operations:
    use_ns = True
    flag_utime_omit_ok = True

    def __init__(self, view: View, spool_folder: str, calling_thread: Callable[[], int]) -> None:
        self.handles = Handles(view)
        self._view = view
        self._spool_folder = spool_folder
        self._calling_thread = calling_thread
        self._retrying: dict[int, str] = {}
        self._hidden_names: set[str] = set()
        self._hidden_by: dict[int, _Hidden] = {}

    # Looking

    def getattr(self, name: str, info: Any = None) -> dict[str, int]:
        path = self._path(name)
        if file := self.handles[info.fh].file if info else self.handles.unstored(path):
            found = file.content.labels
        else:
            found = self._view.labels(path)
            self.handles.show(path, found.identity)
        uid, gid = found.owner
        return {
            "st_mode": found.mode | KINDS[found.type],
            "st_nlink": 1,  # for a folder, this tells `find` that subfolders are not counted
            "st_uid": uid,
            "st_gid": gid,
            "st_size": found.size,
            "st_blocks": -(-found.size // 512),  # fewer would pass for a file of holes
            "st_blksize": _BEST_IO_SIZE,
            **dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), found.mtime_ns),
        }

    def readdir(self, name: str, number: int) -> list[tuple[str, int, int]]:
        path = self._path(name)
        unstored = dict.fromkeys(self.handles.names_in(path), "file")
        found = {".": "folder", "..": "folder", **self._view.children(path), **unstored}
        return [(posixpath.basename(child), KINDS[kind], 0) for child, kind in found.items()]

    def readlink(self, name: str) -> str:
        reader = self._stored(self._path(name))
        if reader.entry.type != "link":
            raise OSError(errno.EINVAL, "It is no longer a link")
        return run(link_target(reader))

    def statfs(self, name: str) -> dict[str, int]:
        report = run(status(self._view.pool.as_of(None)))
        if not report.readable:
            raise OSError(errno.EIO, "Too few nodes are online")
        free, total = usable_space(report)
        return {
            "f_bsize": _BLOCK,
            "f_frsize": _BLOCK,
            "f_blocks": total // _BLOCK,
            "f_bfree": free // _BLOCK,
            "f_bavail": free // _BLOCK,
            "f_namemax": 255,
        }

    # Open files

    def open(self, name: str, info: Any) -> None:
        path, thread = self._path(name), self._calling_thread()
        retried = self._retrying.pop(thread, None) == path
        number = self.handles.join(path, info.flags)
        if number is None:
            shown, reader = self._view.last_size(path), self._view.open(path)
            is_file = reader is not None and reader.entry.type == "file"
            if not retried and not (reader and is_file and shown in (None, reader.size)):
                self._retrying[thread] = path
                raise LookAgainError(errno.ESTALE, "The kernel's attributes are out of date")
            number = self._join(path, info.flags, reader)
        self._hand_over(number, info)

    def create(self, name: str, mode: int, info: Any) -> None:
        path = self._path(name)
        content = Content(self._spool_folder, None, stat.S_IMODE(mode))
        content.exclusive = bool(info.flags & (os.O_EXCL | os.O_APPEND))
        self._view.keep_folder(posixpath.dirname(path))
        flags = info.flags & ~os.O_ACCMODE | os.O_RDWR  # making a file is a write in any mode
        self._hand_over(self.handles.open(path, flags, content), info)

    def read(self, name: str, length: int, start: int, info: Any) -> bytes:
        # The kernel names no owner when it fills its page cache.
        return self.handles.read(info.fh, start, length, paged=not info.lock_owner)

    def write(self, name: str, data: bytes, start: int, info: Any) -> int:
        self.handles.write(info.fh, start, data, info.lock_owner)
        return len(data)

    def truncate(self, name: str, size: int, info: Any = None) -> None:
        if info:
            self.handles.truncate(info.fh, size)
            return
        path = self._path(name)
        number = self.handles.join(path, os.O_WRONLY)
        alone = number is None
        number = number or self._join(path, os.O_WRONLY, self._view.open(path))
        try:
            self.handles.truncate(number, size)
            if alone:
                self.handles.commit(self.handles[number].file)
        finally:
            self.handles.release(number)

    def flush(self, name: str, info: Any) -> None:
        self.handles.flush(info.fh, info.lock_owner, self._calling_thread())

    def fsync(self, name: str, data_only: int, info: Any) -> None:
        if (file := self.handles[info.fh].file).writers:
            self.handles.commit(file)

    def release(self, name: str, info: Any) -> None:
        self.handles.release(info.fh)

    # Attributes

    def chmod(self, name: str, mode: int) -> None:
        self._relabel(self._path(name), lambda old: old._replace(mode=stat.S_IMODE(mode)))

    def utimens(self, name: str, times: tuple[int, int] | None = None) -> None:
        mtime_ns = times[1] if times else _UTIME_NOW
        if mtime_ns != _UTIME_OMIT:
            mtime_ns = time.time_ns() if mtime_ns == _UTIME_NOW else mtime_ns
            self._relabel(self._path(name), lambda old: old._replace(mtime_ns=mtime_ns))

    def chown(self, name: str, user: int, group: int) -> None:
        # In a format 1 pool, refusing would fail every `tar x` and `cp -a` that root runs.
        if self._view.holds_trees:
            self._relabel(self._path(name), lambda old: old.with_owner(user, group))

    def listxattr(self, name: str) -> list[str]:
        self._require_xattr(XATTR_PREFIX)
        return [key for key in self._labels(name).xattrs if key.startswith(XATTR_PREFIX)]

    def getxattr(self, name: str, key: str) -> bytes:
        self._require_xattr(key)
        if (value := self._labels(name).xattrs.get(key)) is None:
            raise no_such_xattr()
        return value

    def setxattr(self, name: str, key: str, value: bytes | None, flags: int) -> None:
        self._require_xattr(key)
        self._relabel(self._path(name), lambda old: old.with_xattr(key, value, flags))

    def removexattr(self, name: str, key: str) -> None:
        self.setxattr(name, key, None, os.XATTR_REPLACE)

    # Names

    def mkdir(self, name: str, mode: int) -> None:
        self._view.set_folder(self._path(name), Labels(0, stat.S_IMODE(mode), time.time_ns()))

    def rmdir(self, name: str) -> None:
        self._require_empty(path := self._path(name))
        self._view.drop_folder(path)

    def unlink(self, name: str) -> None:
        if (base := posixpath.basename(name)) in self._hidden_names:
            self._hidden_names.remove(base)
        else:
            self._view.remove(self._path(name))

    def rename(self, old_name: str, new_name: str) -> None:
        old, new = self._path(old_name), self._path(new_name)
        if _HIDDEN.fullmatch(new) and self.handles.at(old):
            self._hide(old, new)
            return
        with self._restoring(new) as deleted:
            if self.handles.unstored(old) or self._view.labels(old).identity:
                self._store_finished(old)
                self._view.move_file(old, new, deleted)
            else:
                self._require_empty(new)
                self._view.move_folder(old, new)
        for file in self.handles.files():
            if file.path == old or is_under(file.path, old):
                self._follow_move(file, new + file.path[len(old) :])

    def symlink(self, name: str, target: str) -> None:
        self._require_links()
        self._view.make_link(self._path(name), target.encode("utf-8", "surrogateescape"))

    def link(self, new_name: str, old_name: str) -> None:
        """A copy, in one link group with its source, so that a restore joins the two."""
        self._require_links()
        old, group = self._path(old_name), self._view.pool.runtime.random(16).hex()
        if (file := self.handles.unstored(old)) and file.unlinked:
            raise self._view.pool.catalog.not_found(old)
        self._store_finished(old)
        self._relabel(old, lambda it: it if it.link_group else it.having(link_group=group))
        self._view.copy_to_new(self._stored(old), self._path(new_name))

    def mknod(self, *arguments: object) -> None:
        raise OSError(errno.EPERM, "A pool holds no pipes, sockets or devices")

    def _require_links(self) -> None:
        if not self._view.holds_trees:
            raise OSError(errno.EPERM, "A format 1 pool holds no links")

    def _require_xattr(self, key: str) -> None:
        if not (self._view.holds_trees and key.startswith(XATTR_PREFIX)):
            raise OSError(errno.ENOTSUP, "No such attribute can be stored")

    def _labels(self, name: str) -> Labels:
        file = self.handles.unstored(path := self._path(name))
        return file.content.labels if file else self._view.labels(path)

    def _stored(self, path: str) -> Reader:
        if (reader := self._view.open(path)) is None:
            raise self._view.pool.catalog.not_found(path)
        return reader

    def _path(self, name: str) -> str:
        return f"{self._view.root}{name}".strip("/")

    def _join(self, path: str, flags: int, reader: Reader | None) -> int:
        if reader is None:
            raise self._view.pool.catalog.not_found(path)
        return self.handles.open(path, flags, Content(self._spool_folder, require_file(reader)))

    def _hand_over(self, number: int, info: Any) -> None:
        # Past the page cache, where handles on two versions would read each other's pages.
        info.fh, info.direct_io = number, True
        if info.flags & os.O_TRUNC:
            try:
                self.handles.truncate(number, 0, on_open=True)
            except BaseException:
                self.handles.release(number)
                raise

    def _relabel(self, path: str, change: Callable[[Labels], Labels]) -> None:
        def changed(old: Labels) -> Labels:
            """Hard links have all in common, so a name that changes alone is no longer one."""
            new = change(old)
            return new.having(link_group=None) if old.link_group and new != old else new

        with ExitStack() as locks:
            files = self.handles.at(path)
            for file in files:  # their version is about to be reclaimed
                locks.enter_context(file.content.lock)
            if unstored := self.handles.unstored(path):
                unstored.content.labels = changed(unstored.content.labels)
            elif (reader := self._view.open(path)) is None:
                if (wanted := change(found := self._view.fresh_folder_labels(path))) != found:
                    self._view.set_folder(path, wanted)
            elif (wanted := changed(found := Labels.of(reader.manifest))) != found:
                copy = self._view.relabel(reader, path, wanted)
                for file in files:
                    if file.content.base and file.content.base.entry == reader.entry:
                        file.content.follow(copy)

    def _require_empty(self, folder: str) -> None:
        held = any(is_under(f.path, folder) for f in self.handles.files() if f.unlinked)
        if held or self.handles.names_in(folder) or not self._view.is_empty(folder):
            raise OSError(errno.ENOTEMPTY, "Directory not empty")

    def _store_finished(self, path: str) -> None:
        """A program that renames or links what it wrote has finished it."""
        file = self.handles.unstored(path)
        if file and (file.authors or file.content.base is None):
            self.handles.commit(file)

    def _follow_move(self, file: OpenFile, path: str) -> None:
        file.path = path
        with file.content.lock, suppress(OSError):  # then its next read or commit fails
            base = file.content.base
            moved = self._view.open(path) if base and not file.unlinked else None
            if base and moved and _same_bytes(base, moved):
                file.content.follow(moved)

    def _hide(self, path: str, hidden: str) -> None:
        """Delete an open file from the pool, and keep its bytes here until it is closed."""
        files, current = self.handles.at(path), self._view.open(path)
        if current and current.striped and not run(status(self._view.pool)).writable:
            raise OSError(errno.EIO, "Too few nodes are online to replace an open file")
        kept = None
        for file in files:
            with file.content.lock:
                base = file.content.base
                if current and base and base.entry == current.entry and current.size:
                    file.content.spool()
                    kept = kept if file.content.dirty else file
        if current:
            self._view.remove(path)
        for file in files:
            file.path, file.unlinked = hidden, True
        self._hidden_names.add(posixpath.basename(hidden))
        self._hidden_by.pop(threading.get_ident(), None)
        if current:
            self._hidden_by[threading.get_ident()] = _Hidden(path, current, kept)

    @contextmanager
    def _restoring(self, target: str) -> Iterator[Reader | None]:
        """A rename over an open file comes as two. If the second fails, undo the first.

        Yields the version that the first deleted.
        """
        hidden = self._hidden_by.pop(threading.get_ident(), None)
        deleted, file = hidden[1:] if hidden and hidden.path == target else (None, None)
        try:
            yield deleted
        except OSError:
            if file and file.handles:
                pool = self._view.pool
                with file.content.lock, self._view.changing(target), suppress(FileExistsError):
                    file.content.store(pool, target, must_be_new(pool, target))
            raise


class LookAgainError(OSError):
    """Has the kernel look the path up again and repeat the call, unseen by the program."""


def _same_bytes(one: Reader, other: Reader) -> bool:
    """A move keeps the time. A secret version has no digest to compare."""
    digests = {one.manifest.digest, other.manifest.digest} - {None}
    return (one.size, one.entry.mtime_ns) == (other.size, other.entry.mtime_ns) and len(digests) < 2
