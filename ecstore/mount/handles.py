"""Open files: which bytes each one sees, and when its changes are stored.

FUSE sends a flush for every `close` of every copy of a descriptor, and waits for its result. It
sends a release after the last one, and does not. So a flush stores what the closing process
wrote, and the release stores whatever is left.
"""

import errno
import itertools
import logging
import os
import posixpath
import threading
from dataclasses import dataclass, field

from ecstore.errors import reason
from ecstore.mount.killed_writer import was_killed
from ecstore.mount.spool import Content
from ecstore.mount.view import View
from ecstore.util.text import plain

log = logging.getLogger(__name__)

ANYONE = -1
"""The author of a change for which FUSE names none."""


@dataclass(eq=False)
class OpenFile:
    """A content and its place. All the writers of a path share one."""

    path: str
    content: Content
    handles: int = 0
    writers: int = 0
    unlinked: bool = False
    authors: set[int] = field(default_factory=set)
    """The lock owners, one to a process, whose changes are not stored yet."""
    abandoned: str | None = None
    """Why the changes are to be dropped, unless more follow."""
    outdated: bool = False
    """Whether the kernel has since been shown other bytes at this path."""

    @property
    def pending(self) -> bool:
        return self.content.dirty and self.writers > 0 and not self.unlinked


@dataclass(eq=False)
class Handle:
    file: OpenFile
    flags: int
    paged: bool = False
    """Whether it has read through the kernel's page cache."""

    @property
    def writable(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_RDONLY or bool(self.flags & os.O_TRUNC)


class Handles:
    def __init__(self, view: View) -> None:
        self.failures = 0
        """Changes that were not stored, with no program left to tell."""
        self._view = view
        self._lock = threading.Lock()
        self._handles: dict[int, Handle] = {}
        self._numbers = itertools.count(1)

    def __getitem__(self, number: int) -> Handle:
        return self._handles[number]

    def files(self) -> list[OpenFile]:
        return list(dict.fromkeys(handle.file for handle in list(self._handles.values())))

    def at(self, path: str) -> list[OpenFile]:
        return [file for file in self.files() if file.path == path]

    def unstored(self, path: str) -> OpenFile | None:
        """The file that stands for a path in place of what the pool has."""
        return next((f for f in reversed(self.at(path)) if f.pending or f.unlinked), None)

    def show(self, path: str, identity: object) -> None:
        """Note which bytes the kernel now takes a path to have."""
        for file in self.at(path):
            if not file.pending and identity not in (
                file.content,
                file.content.labels.identity,
            ):
                file.outdated = True

    def join(self, path: str, flags: int) -> int | None:
        """Open the path's unstored file, if it has one."""
        with self._lock:
            file = self.unstored(path)
            return self._add(Handle(file, flags)) if file else None

    def open(self, path: str, flags: int, content: Content) -> int:
        """A writer joins any other writer of the same version."""
        handle = Handle(OpenFile(path, content), flags)
        with self._lock:
            for file in self.at(path) if handle.writable else ():
                same = file.content.labels.identity == content.labels.identity
                if file.pending or (file.writers and same):
                    handle.file = file
            return self._add(handle)

    def read(self, number: int, start: int, length: int, *, paged: bool) -> bytes:
        """The page cache, which `mmap` and `sendfile` use, is one for all handles of a path."""
        handle = self[number]
        file = handle.file
        if paged and any(other.outdated for other in self.at(file.path)):
            raise OSError(errno.ESTALE, "The file was replaced while it was open")
        handle.paged |= paged
        with file.content.lock:
            return file.content.read(start, length)

    def write(self, number: int, start: int, data: bytes, author: int) -> None:
        handle = self[number]
        file = handle.file
        with file.content.lock:
            appending = handle.flags & os.O_APPEND  # the kernel's idea of the end may be old
            file.authors = file.authors - {ANYONE} | {author}
            file.content.write(file.content.labels.size if appending else start, data)
            self._changed(file)

    def truncate(self, number: int, size: int, *, on_open: bool = False) -> None:
        """No close stores the truncation `on_open`: a shell closes a copy before any data comes."""
        file = self[number].file
        with file.content.lock:
            file.content.truncate(size)
            if not on_open and not file.authors:
                file.authors.add(ANYONE)
            self._changed(file)

    def flush(self, number: int, closer: int, thread: int) -> None:
        handle = self[number]
        file = handle.file
        if handle.paged and file.outdated:  # the kernel may have cut its reads short
            raise OSError(errno.ESTALE, "The file was replaced while it was read")
        if not handle.writable:
            return
        with file.content.lock:
            due = bool(file.authors & {closer, ANYONE})
            if file.authors and not due:
                return
            if file.pending and not handle.flags & os.O_APPEND and was_killed(thread):
                file.authors.discard(closer)  # a truncation may be a survivor's, who will close too
                file.abandoned = "its writer was killed"
            elif due or (file.content.base is None and not file.abandoned):
                self.commit(file, even_if_clean=due)

    def commit(self, file: OpenFile, *, even_if_clean: bool = False) -> None:
        """`even_if_clean` is for an author whose only write failed: its close must fail too."""
        with file.content.lock:
            if file.unlinked or not (file.content.dirty or even_if_clean):
                return
            try:
                # A shell's `>` stores an empty file before its command has looked at any secret.
                new = not (file.content.base and file.content.base.size)
                code = self._view.secrets.code_for_new(file.path) if new else None
                with self._view.changing(file.path):
                    file.content.commit(self._view.pool, file.path, code)
            except BaseException:
                file.abandoned = "storing it failed"
                raise
            file.authors.clear()
            file.abandoned = None

    def release(self, number: int) -> None:
        handle = self[number]
        file = handle.file
        with file.content.lock:
            if handle.writable and file.writers == 1 and file.pending:
                self._store_the_rest(file)
            with self._lock:
                del self._handles[number]
                file.handles -= 1
                file.writers -= handle.writable
            if not file.handles:
                file.content.close()

    def finish(self, *, interrupted: bool) -> None:
        """An unmount drops the releases still on their way. An interruption cuts writers off."""
        for file in self.files() if interrupted else ():
            if file.pending and not file.abandoned:
                file.abandoned = "it was still open when the mount ended"
                self.failures += 1
        for number in list(self._handles):
            self.release(number)

    def names_in(self, folder: str) -> list[str]:
        files = self.files()
        return [f.path for f in files if f.pending and posixpath.dirname(f.path) == folder]

    def _add(self, handle: Handle) -> int:
        file = handle.file
        file.handles += 1
        file.writers += handle.writable
        self._handles[number := next(self._numbers)] = handle
        self.show(file.path, file.content.labels.identity)
        return number

    def _changed(self, file: OpenFile) -> None:
        file.abandoned = None
        self.show(file.path, file.content)

    def _store_the_rest(self, file: OpenFile) -> None:
        problem = file.abandoned
        if problem is None:
            try:
                self.commit(file)
            except OSError as error:
                problem = reason(error)
                self.failures += 1
        if problem:
            path = self._view.pool.catalog.full_path(file.path)
            log.error("%s", plain(f"{path} was not stored: {problem}"))
