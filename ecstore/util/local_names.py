"""Turns a name on a disk or a command line into a name in a pool, and back.

A pool's name is the local name's bytes read as UTF-8, whatever the locale. Bytes that are not
UTF-8 become lone surrogates, as they do in Python.
"""

import os


def to_stored(local: str) -> str:
    if local.isascii() or os.name == "nt":
        return local
    try:
        return os.fsencode(local).decode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # it did not come from the system
        return local


def to_local(stored: str) -> str:
    if stored.isascii() or os.name == "nt":
        return stored
    try:
        return os.fsdecode(stored.encode("utf-8", "surrogateescape"))
    except UnicodeEncodeError:  # no bytes stand for it, as the system will say
        return stored


def canonical(stored: str) -> str:
    """One spelling for all the names that come to the same bytes on a disk.

    A pool may hold UTF-8 spelled byte by byte, as Python reads names in an ASCII locale.
    """
    return to_stored(to_local(stored))


def other_spellings(stored: str) -> list[str]:
    """What Python makes of the same bytes in this locale and in an ASCII one."""
    try:
        in_ascii = stored.encode("utf-8", "surrogateescape").decode("ascii", "surrogateescape")
    except UnicodeEncodeError:
        return []
    return [name for name in dict.fromkeys((to_local(stored), in_ascii)) if name != stored]
