"""A node's requests, as blocking calls on one session."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from ecstore.nodes import paging
from ecstore.nodes.base import (
    KeyDamagedError,
    KeyMissingError,
    Listed,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    TransientNodeError,
)
from ecstore.nodes.keys import (
    is_foreign_folder,
    is_hidden,
    is_old_temp,
    parent_of,
    temp_name,
)
from ecstore.nodes.remote.listing import CutListingError, whole_listing
from ecstore.nodes.remote.session import NO_ANSWER, Child, Session

T = TypeVar("T")

_MAX_PRUNE_RACES = 8
_WHOLE = 2**62


class MissingRootError(NodeUnreachableError):
    """The server answers, but the node is not on it."""


class RemoteTree:
    """Keys and folders are relative to the root, and folders end in `/`."""

    def __init__(self, session: Session, root: str, anchor: str | None) -> None:
        self._session = session
        self._anchor = anchor
        self._root = root

    def create(self, made: list[str]) -> bool:
        """Adds to `made` the path of each folder or bucket that it makes."""
        missing, path = [], self._top()
        while path.strip("/") and not self._is_there(path, folder=True):
            missing.append(path)
            path = path.rpartition("/")[0]
        for path in reversed(missing):
            try:
                self._call(self._session.make_folder, path)
                made.append(path)
            except NodeError:
                if not self._is_there(path, folder=True):  # nodes may share a parent
                    raise
        return bool(missing) and self._top() in made

    def undo_create(self, made: list[str]) -> None:
        if self._top() in made:
            self._remove_if_empty(self._top(), below=True)
        while made:
            self._remove_if_empty(made.pop(), below=False)

    def write(self, key: str, value: bytes) -> None:
        self._check_anchor()
        self._publish(key, len(value), lambda path: self._session.write(path, value))

    def copy(self, source: str, target: str) -> None:
        self._check_anchor()
        size = self._on_key(self._session.size, source)
        if source == target:
            return

        def fill(path: str) -> None:
            try:
                self._session.copy(self._root + source, path)
            except NotImplementedError:
                self._session.write(path, self.read(source, 0, _WHOLE))

        self._publish(target, size, fill)

    def read(self, key: str, start: int, length: int) -> bytes:
        def read(path: str) -> bytes:
            with self._session.translated(reading=True):
                return self._session.read(path, start, length)

        return self._on_key(read, key)

    def delete(self, keys: Sequence[str]) -> None:
        self._check_anchor()
        for key in keys:
            with suppress(KeyMissingError):
                self._on_key(self._session.remove, key)
        for folder in set(map(parent_of, keys)):
            self._prune(folder)

    def scan(self, folder: str, details: bool) -> list[Listed | str]:
        """A writer that adds one key and deletes another can hide both from a single pass."""
        found = self._visible(folder)
        if found is not None and not 0 < len(found) < paging.ATOMIC_ENTRIES:
            found |= self._visible(folder) or {}
        if found is not None and not found:
            self._check_root()  # an object store may list a missing bucket as an empty one
        return [
            f"{folder}{name}/"
            if child.is_folder
            else Listed(folder + name, *(child[2:] if details else ()))
            for name, child in (found or {}).items()
        ]

    def sweep(self, before_ns: int) -> int:
        self._check_anchor()
        freed, folders = 0, [""] if self._session.has_folders else []
        while folders:
            if (children := self._sweepable(folder := folders.pop())) is None:
                continue
            old = [child for child in children if is_old_temp(child.name, before_ns)]
            for child in old:
                with suppress(KeyMissingError):
                    self._on_key(self._session.remove, folder + child.name)
                    freed += child.size
            folders += [f"{folder}{c.name}/" for c in children if c.is_folder and c.name[0] != "."]
            if len(old) == len(children):
                self._prune(folder)
        return freed

    def _sweepable(self, folder: str) -> list[Child] | None:
        """A sweep only tidies, so it passes over what it cannot list, which may be another's."""
        try:
            return None if is_foreign_folder(folder) else self._children(folder) or []
        except NO_ANSWER:
            raise
        except NodeError:
            if not folder:
                raise
            return None

    def _call(self, call: Callable[..., T], *arguments: Any, **options: Any) -> T:
        with self._session.translated():
            return call(*arguments, **options)

    def _path(self, folder: str) -> str:
        return (self._root + folder).rstrip("/") or "/"

    def _top(self) -> str:
        """What `create` makes: the root folder, or the bucket."""
        return self._path("") if self._session.has_folders else self._root.partition("/")[0]

    def _is_there(self, path: str, *, folder: bool) -> bool:
        """False only means that the server would not show it."""
        return self._attempt(partial(self._session.require, folder=folder), path)

    def _check_root(self) -> None:
        try:
            self._call(self._session.require, self._top(), folder=True)
        except NO_ANSWER:
            raise
        except KeyMissingError:
            raise MissingRootError("its folder or bucket is missing") from None
        except NodeError as error:
            raise MissingRootError(f"its folder or bucket cannot be opened: {error}") from None

    def _check_anchor(self) -> None:
        if self._anchor is None or not self._is_there(self._root + self._anchor, folder=False):
            self._check_root()
            if self._anchor:
                raise MissingRootError("the node's marker is gone: is its disk mounted?")

    def _on_key(self, call: Callable[[str], T], key: str) -> T:
        """Filesystems say "not found" of many failures, so only a listing proves it."""
        try:
            return self._call(call, self._root + key)
        except (*NO_ANSWER, KeyDamagedError):
            raise
        except NodeError as error:
            if not self._is_listed(key):
                raise KeyMissingError("no such key") from None
            if isinstance(error, KeyMissingError):
                raise TransientNodeError("a key is listed but was not found") from None
            raise

    def _is_listed(self, key_or_folder: str) -> bool:
        folder = parent_of(key_or_folder)
        name = key_or_folder[len(folder) :].rstrip("/")
        if not (children := self._children(folder)):
            self._check_root()
        return any(child.name == name for child in children or ())

    def _children(self, folder: str, *, again: bool = True) -> list[Child] | None:
        """None if the folder is certainly missing from a root that is there."""
        try:
            path, root = self._path(folder), self._path("")
            return whole_listing(self._session, path, root, self._check_anchor)
        except (*NO_ANSWER, CutListingError):
            raise
        except KeyMissingError:
            self._check_root()
            if folder or not self._session.has_folders:
                return None
            raise TransientNodeError("its folder is there but cannot be listed") from None
        except NodeError:
            if not folder:
                self._check_root()
            elif not self._is_listed(folder):
                return None
            elif again:  # it may have been made since
                return self._children(folder, again=False)
            raise

    def _visible(self, folder: str) -> dict[str, Child] | None:
        if not folder.isprintable():  # it is not ours, and FTP could not even ask for it
            return None
        try:
            children = self._children(folder)
        except NO_ANSWER:
            raise
        except NodeError:
            if not is_foreign_folder(folder):
                raise
            return None
        return None if children is None else {c.name: c for c in children if not is_hidden(c.name)}

    def _publish(self, key: str, size: int, fill: Callable[[str], None]) -> None:
        """Where a write shows as it goes, fill a hidden file and rename it."""
        session, folder = self._session, parent_of(key)
        path = self._root + (folder + temp_name() if session.has_folders else key)
        try:
            if not session.has_folders:
                self._call(fill, path)
                return
            self._fill_in_folder(folder, path, fill)
            if self._call(session.size, path) != size:
                raise NodeError("it stored only part of a value: is its disk full?")
            self._call(session.rename, path, self._root + key)
        except NodeUnreachableError:
            raise
        except NodeError as error:
            if session.has_folders:
                with suppress(NodeError):
                    self._call(session.remove, path)
            if isinstance(error, TransientNodeError):
                raise
            self._check_anchor()
            if isinstance(error, KeyMissingError):  # said of a folder or of the hidden file
                raise TransientNodeError("a file vanished while it was written") from None
            raise

    def _fill_in_folder(self, folder: str, path: str, fill: Callable[[str], None]) -> None:
        """The folder may be new, and until a file is in it a delete may prune it again."""
        for _ in range(_MAX_PRUNE_RACES):
            if self._attempt(fill, path):
                return
            self._check_anchor()
            if not self._make_folder(folder):
                break
        self._call(fill, path)

    def _make_folder(self, folder: str) -> bool:
        """Whether it was missing. The root is never made here."""
        if not folder or self._is_there(self._path(folder), folder=True):
            return False
        self._make_folder(parent_of(folder))
        self._attempt(self._session.make_folder, self._path(folder))  # another writer may win
        return True

    def _prune(self, folder: str) -> None:
        session = self._session
        while folder and session.removes_only_empty_folders:
            if not self._attempt(session.remove_folder, self._path(folder)):
                return
            folder = parent_of(folder)

    def _remove_if_empty(self, path: str, *, below: bool) -> None:
        with suppress(NodeError):
            for child in self._call(self._session.list_folder, path).children if below else ():
                if child.is_folder:
                    self._remove_if_empty(f"{path}/{child.name}", below=True)
            if not self._call(self._session.list_folder, path).children:
                self._call(self._session.remove_folder, path)

    def _attempt(self, call: Callable[[str], object], path: str) -> bool:
        """False if the server refuses, and gives no reason that another try would meet too."""
        try:
            self._call(call, path)
        except (*NO_ANSWER, NodeFullError, KeyDamagedError):
            raise
        except NodeError:
            return False
        return True
