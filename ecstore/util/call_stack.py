"""Tells, from the call stack, a `close()` that the program meant from one that it did not.

Text wrappers, `fsspec.open` and pandas all leave their `with` blocks by calling `close()` on the
file beneath, and pass it no word of the exception. Finalizers close the files of writers that have
died. Committing then would put half a file in place of a whole one.
"""

import dis
import gc
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import FrameType

_LEAVING_WITH_BLOCK = dis.opmap["WITH_EXCEPT_START"]

# These only let go of an object, so whatever runs under one is a finalizer, in any language.
_RELEASING = {
    dis.opmap[name]
    for name in (
        *("POP_TOP", "POP_EXCEPT", "STORE_FAST", "STORE_NAME", "STORE_GLOBAL", "STORE_DEREF"),
        *("DELETE_FAST", "DELETE_NAME", "DELETE_GLOBAL", "DELETE_DEREF"),
    )
}
_CLOSING = ("commit", "commit_many", "close", "<lambda>", "<listcomp>")
_NEARBY_FRAMES = 8

# The collector's callbacks get a phase and its details. Ones in Python would swallow the Ctrl-C
# that arrives during a collection, so these are all built in.
_latest: OrderedDict[str, object] = OrderedDict(start=None, stop=None)
_latest_here = threading.local()
gc.callbacks += [_latest.__setitem__, _latest.move_to_end, _latest_here.__setattr__]


def with_block_failed(handled_at_open: BaseException | None) -> bool:
    """Whether a caller is leaving a `with` block on an exception raised since the file opened."""
    error = sys.exception()
    if error is None or error is handled_at_open:
        return False
    return any(
        _instruction(frame) == _LEAVING_WITH_BLOCK or frame.f_code.co_name == "__aexit__"
        for frame in _callers()
    )


def cached_write_failed() -> bool:
    """Whether fsspec's cache is uploading the local copy of a file whose `with` block failed.

    Any other upload from a failing block, such as of a crash report, is meant.
    """
    if (error := sys.exception()) is None:
        return False
    cached = False
    for frame in _callers():
        name = frame.f_code.co_name
        if frame.f_globals.get("__name__") == "fsspec.implementations.cached":
            cached |= name in ("commit", "commit_many")
        if name == "__exit__":
            given = frame.f_locals.values()
            values = (v for each in given for v in (each if type(each) is tuple else [each]))
            return cached and any(value is error for value in values)
        if _instruction(frame) == _LEAVING_WITH_BLOCK:
            return cached
        if cached and name not in _CLOSING:  # the program's own code, which runs to its end
            return False
    return False


def in_collection() -> bool:
    """Whether the garbage collector has interrupted this thread, which may so hold any lock."""
    started_here = getattr(_latest_here, "start", False) is _latest["start"]
    return started_here and next(reversed(_latest)) == "start"


def after_this_collection(call: Callable[[], None]) -> None:
    """Make a call once every finalizer has run. It still counts as part of the collection."""

    def once(phase: str, details: object) -> None:
        gc.callbacks.remove(once)
        _latest.move_to_end("start")
        try:
            call()
        finally:
            _latest.move_to_end("stop")

    gc.callbacks.append(once)


def in_finalizer() -> bool:
    return (
        sys.is_finalizing()
        or in_collection()
        or any(_is_del(frame) or _instruction(frame) in _RELEASING for frame in _callers())
    )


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
    names = [frame.f_code.co_name for frame in _callers()]
    return ("__exit__", "__del__") in pairwise(names)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def _instruction(frame: FrameType) -> int:
    return frame.f_code.co_code[frame.f_lasti]


def _is_del(frame: FrameType) -> bool:
    return frame.f_code.co_name == "__del__"
