"""Lists any tree of folders a page at a time."""

from collections.abc import Callable
from typing import NamedTuple

from ecstore.nodes.base import Listed, Page

PAGE_ENTRIES = 4000

# Fewer entries than this come from one system call, and so show the folder at one instant.
ATOMIC_ENTRIES = 100


class _Position(NamedTuple):
    """How far the listing is through one folder. Immutable, so a cursor can be sent again."""

    entries: list[Listed | str]
    done: int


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
