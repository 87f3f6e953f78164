"""Lists a directory tree a page at a time, while others write to it."""

import os
from collections.abc import Callable
from typing import NamedTuple

from ecstore.nodes.base import Listed, Page, TransientNodeError

PAGE_ENTRIES = 4000

# Fewer entries than this come from one system call, and so show the folder at one instant.
ATOMIC_ENTRIES = 100
_MAX_SCANS = 16


class _Position(NamedTuple):
    """How far the listing is through one folder. Immutable, so a cursor can be sent again."""

    entries: list[Listed | str]
    done: int


def list_page(
    root: str, prefix: str, recursive: bool, details: bool, cursor: object, limit: int | None = None
) -> Page:
    """The next page under `prefix`. `root` ends in a separator; a missing folder is empty."""
    budget = min(limit or PAGE_ENTRIES, PAGE_ENTRIES)
    return next_page(lambda folder: _scan(root, folder, details), prefix, recursive, cursor, budget)


def next_page(
    scan: Callable[[str], list[Listed | str]],
    prefix: str,
    recursive: bool,
    cursor: object,
    budget: int,
) -> Page:
    """Up to `budget` entries of any tree, given the keys and subfolders of one folder."""
    stack: list[_Position] = (
        list(cursor) if isinstance(cursor, tuple) else [_Position(scan(prefix), 0)]
    )
    keys: list[Listed] = []
    folders: list[str] = []
    while stack and budget:
        entries, done = stack.pop()
        while done < len(entries) and budget:
            entry = entries[done]
            done += 1
            budget -= 1
            if isinstance(entry, Listed):
                keys.append(entry)
            elif recursive:
                stack.append(_Position(entries, done))
                entries, done = scan(entry), 0
            else:
                folders.append(entry)
        if done < len(entries):
            stack.append(_Position(entries, done))
    return Page(keys, folders, tuple(stack) or None)


def read_folder(root: str, folder: str) -> list[os.DirEntry[str]]:
    """Every entry, hidden ones too. A missing folder has none; an unreadable one is an error."""
    try:
        with os.scandir(root + folder) as entries:
            return list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except PermissionError:
        if folder == "lost+found/":  # the filesystem's own, when the node is a whole disk
            return []
        raise


def _scan(root: str, folder: str, details: bool) -> list[Listed | str]:
    """The keys and subfolders of one folder.

    A writer that adds one key and then deletes another could hide both from a single pass: over a
    large folder, or between the pass and a `stat`. A further pass then finds the new key.
    """
    found: dict[str, Listed | str] = {}
    for attempt in range(_MAX_SCANS):
        entries = read_folder(root, folder)
        settled = attempt > 0 or len(entries) < ATOMIC_ENTRIES
        for entry in entries:
            name = entry.name
            if name[0] == "." or name in found:
                continue
            try:
                found[name] = _describe(entry, folder + name, details)
            except FileNotFoundError:
                settled = False
        if settled:
            return list(found.values())
    raise TransientNodeError("a folder kept changing while it was listed")


def _describe(entry: os.DirEntry[str], key: str, details: bool) -> Listed | str:
    if entry.is_dir():
        return key + "/"
    if not details:
        return Listed(key)
    status = entry.stat(follow_symlinks=entry.is_file())  # a dangling link is not a vanished key
    return Listed(key, status.st_size, status.st_mtime_ns)
