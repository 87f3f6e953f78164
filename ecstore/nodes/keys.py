"""The one check that keeps every request inside its node's root."""

import random
import re
import time

from ecstore.nodes.base import NodeError
from ecstore.util.forks import PerProcess

MAX_KEY_BYTES = 768

_PART = r"[a-z0-9_@=!+-][a-z0-9._@=!+-]{0,254}"
_KEY = re.compile(rf"{_PART}(?:/{_PART})*")
# The name holds the time, since a hard link shows the mtime of its source.
_TEMP_NAME = re.compile(r"\.tmp-([0-9]+)-[0-9a-f]{16}")
_random = PerProcess(random.Random)  # `os.urandom` would hand the GIL to another thread each time


def is_key(text: str) -> bool:
    return len(text) <= MAX_KEY_BYTES and _KEY.fullmatch(text) is not None


def check_key(key: str) -> str:
    """Return the key, or raise `NodeError` if no node may hold it."""
    if not is_key(key):
        raise NodeError(
            f"invalid key {key[:80]!r}: parts are 1 to 255 of a-z 0-9 . _ - @ = ! + "
            f"with no leading dot, and {MAX_KEY_BYTES} bytes in all"
        )
    return key


def check_prefix(prefix: str) -> str:
    """Return the prefix of a listing, which is empty or a key followed by `/`."""
    if prefix:
        if not prefix.endswith("/"):
            raise NodeError(f"invalid prefix {prefix[:80]!r}: it must end in '/'")
        check_key(prefix[:-1])
    return prefix


def is_hidden(key: str) -> bool:
    """Whether listings leave this key or folder out, like temp files and `.DS_Store`."""
    return key.startswith(".") or "/." in key


def parent_of(key_or_folder: str) -> str:
    """`a/b/` for both `a/b/c` and `a/b/c/`, and the empty root for `a`."""
    return key_or_folder[: key_or_folder.rfind("/", 0, -1) + 1]


def temp_name() -> str:
    return f".tmp-{time.time_ns()}-{_random.get().getrandbits(64):016x}"


def is_old_temp(name: str, before_ns: int) -> bool:
    match = _TEMP_NAME.fullmatch(name)
    return match is not None and int(match[1]) < before_ns


def is_foreign_folder(folder: str) -> bool:
    """Whether it is the filesystem's own, on a node that is a whole disk, or can hold no key."""
    return folder == "lost+found/" or bool(folder and not is_key(folder[:-1]))
