"""Tells, from the call stack, a `close()` that the program meant from one that it did not.

Text wrappers, `fsspec.open` and pandas all leave their `with` blocks by calling `close()` on the
file beneath, and pass it no word of the exception. Finalizers close the files of writers that have
died. Committing then would put half a file in place of a whole one.
"""

import dis
import functools
import sys
from collections.abc import Callable
from itertools import pairwise
from types import FrameType
from typing import Any

from ecstore.fs.drops import warn_not_stored
from ecstore.util.call_stack import callers, instruction

_LEAVING_WITH_BLOCK = dis.opmap.get("WITH_EXCEPT_START")
"""On a Python without it, any exception being handled counts: better a warning than half a file."""

_CLOSING = ("commit", "commit_many", "close", "<lambda>", "<listcomp>")
_NEARBY_FRAMES = 8


def unless_cached_write_failed(put: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(put)
    def guarded(lpath: Any, rpath: Any, *args: Any, **kwargs: Any) -> Any:
        if not _cached_write_failed():
            return put(lpath, rpath, *args, **kwargs)
        for path in rpath if isinstance(rpath, list) else [rpath]:
            warn_not_stored(path, "its cached copy was closed by a `with` block that failed")
        return None

    return guarded


def with_block_failed(handled_at_open: BaseException | None) -> bool:
    """Whether a caller is leaving a `with` block on an exception raised since the file opened."""
    error = sys.exception()
    if error is None or error is handled_at_open:
        return False
    return _LEAVING_WITH_BLOCK is None or any(
        instruction(frame) == _LEAVING_WITH_BLOCK or frame.f_code.co_name == "__aexit__"
        for frame in callers()
    )


def _cached_write_failed() -> bool:
    """Whether fsspec's cache is uploading the local copy of a file whose `with` block failed.

    Any other upload from a failing block, such as of a crash report, is meant.
    """
    if (error := sys.exception()) is None:
        return False
    cached = False
    for frame in callers():
        name = frame.f_code.co_name
        if frame.f_globals.get("__name__") == "fsspec.implementations.cached":
            cached |= name in ("commit", "commit_many")
        if name == "__exit__":
            given = frame.f_locals.values()
            values = (v for each in given for v in (each if type(each) is tuple else [each]))
            return cached and any(value is error for value in values)
        if instruction(frame) == _LEAVING_WITH_BLOCK:
            return cached
        if cached and name not in _CLOSING:  # the program's own code, which runs to its end
            return _LEAVING_WITH_BLOCK is None
    return False


def near_del() -> bool:
    """Whether a `__del__` is among the nearest callers. Cheap enough for every write."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_NEARBY_FRAMES):
        if frame is None or frame.f_code.co_name == "__del__":
            return frame is not None
        frame = frame.f_back
    return False


def del_ends_with_block() -> bool:
    """Whether a `__del__` is calling `__exit__`, as that of fsspec's zip filesystem does."""
    names = [frame.f_code.co_name for frame in callers()]
    return ("__exit__", "__del__") in pairwise(names)
