"""The walk of a local tree, for `put`, `cp`, `mv` and `sync`. It passes over nothing in silence."""

import os
import stat
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from ecstore.util import long_paths

Kind = Literal["file", "folder", "link", "broken link", "loop", "special"]

_JUNCTION = 0xA0000003


class Seen(NamedTuple):
    name: str
    """Relative to the root, which is itself the empty name."""
    kind: Kind
    status: os.stat_result


class Walked(NamedTuple):
    empty_folders: list[str]
    failures: dict[str, OSError]
    """By name, what could not be looked at or listed."""
    vanished: list[str]
    """What was deleted between the listing of its folder and its own turn."""


def walk(root: str, visit: Callable[[Seen], bool], *, follow_links: bool) -> Walked:
    """Visit the root, and in order what is in each folder for which `visit` returns true."""
    walked = Walked([], {}, [])
    pending: list[tuple[str, frozenset[tuple[int, int]]]] = [("", frozenset())]
    while pending:
        name, above = pending.pop()
        path = join(root, name)
        try:
            kind, status = _look(path, follow_links)
            if kind == "folder" and follow_links and folder_id(status) in above:
                kind = "loop"
            if not visit(Seen(name, kind, status)) or kind != "folder":
                continue
            children = sorted(long_paths.list_folder(path), reverse=True)
        except OSError as error:
            if name and isinstance(error, FileNotFoundError | NotADirectoryError):
                walked.vanished.append(name)
            else:
                walked.failures[name] = error
            continue
        if not children:
            walked.empty_folders.append(name)
        if follow_links:
            above |= {folder_id(status)}
        pending += [(join(name, child), above) for child in children]
    return walked


def join(folder: str, name: str) -> str:
    """With `/` on every system. Either part may be empty."""
    return f"{folder.rstrip('/')}/{name}" if folder and name else folder or name


def parents(name: str) -> Iterator[str]:
    """The folders above a relative name, nearest first."""
    while name := name.rpartition("/")[0]:
        yield name


def is_folder(status: os.stat_result) -> bool:
    """A real one: on Windows, a junction passes for a folder but leads elsewhere."""
    return stat.S_ISDIR(status.st_mode) and getattr(status, "st_reparse_tag", 0) != _JUNCTION


def folder_id(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _look(path: str, follow_links: bool) -> tuple[Kind, os.stat_result]:
    status = long_paths.status(path)
    if stat.S_ISLNK(status.st_mode) or (stat.S_ISDIR(status.st_mode) and not is_folder(status)):
        if not follow_links:
            return "link", status
        if (target := long_paths.find(path, follow_links=True)) is None:
            return "broken link", status
        status = target
    if stat.S_ISDIR(status.st_mode):
        return "folder", status
    return "file" if stat.S_ISREG(status.st_mode) else "special", status
