"""Lists one local folder, while others write to it."""

import os
from collections.abc import Iterable, Iterator

from ecstore.nodes.base import Listed, TransientNodeError
from ecstore.nodes.keys import is_foreign_folder, is_key
from ecstore.nodes.paging import ATOMIC_ENTRIES
from ecstore.nodes.progress import report_progress

_MAX_SCANS = 16
_ENTRIES_PER_STEP = 64


def read_folder(root: str, folder: str) -> list[os.DirEntry[str]]:
    """Every entry, hidden ones too. A missing folder has none; an unreadable one is an error."""
    try:
        with os.scandir(root + folder) as entries:
            return list(_reporting(entries))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except PermissionError:
        if is_foreign_folder(folder):
            return []
        raise


def _reporting(entries: Iterable[os.DirEntry[str]]) -> Iterator[os.DirEntry[str]]:
    report_progress()
    for count, entry in enumerate(entries, 1):
        yield entry
        if not count % _ENTRIES_PER_STEP:
            report_progress()


def scan_folder(root: str, folder: str, details: bool) -> list[Listed | str]:
    """The keys and subfolders of one folder. `root` ends in a separator.

    A writer that adds one key and then deletes another could hide both from a single pass: over a
    large folder, or between the pass and a `stat`. A further pass then finds the new key.
    """
    found: dict[str, Listed | str] = {}
    for attempt in range(_MAX_SCANS):
        entries = read_folder(root, folder)
        settled = attempt > 0 or len(entries) < ATOMIC_ENTRIES
        for entry in _reporting(entries):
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
    if entry.is_symlink() and not _is_followed(entry, key):
        status = entry.stat(follow_symlinks=False)
        return Listed(key, status.st_size, status.st_mtime_ns) if details else Listed(key)
    if entry.is_dir():
        return key + "/"
    if not details:
        return Listed(key)
    status = entry.stat()
    return Listed(key, status.st_size, status.st_mtime_ns)


def _is_followed(link: os.DirEntry[str], key: str) -> bool:
    """A link that is foreign, dangles or leads in a circle is listed as a key of its own."""
    if not (is_key(key) and os.path.exists(link.path)):
        return False
    inside = os.path.join(os.path.realpath(os.path.dirname(link.path)), "")
    return not inside.startswith(os.path.join(os.path.realpath(link.path), ""))
