"""Whether this thread is running a finalizer or a collection, and so may hold any lock."""

import dis
import gc
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from types import FrameType

# These only let go of an object, so whatever runs under one is a finalizer, in any language.
_RELEASING = {
    dis.opmap[name]
    for name in (
        *("POP_TOP", "POP_EXCEPT", "STORE_FAST", "STORE_NAME", "STORE_GLOBAL", "STORE_DEREF"),
        *("DELETE_FAST", "DELETE_NAME", "DELETE_GLOBAL", "DELETE_DEREF"),
    )
    if name in dis.opmap
}

# The collector's callbacks get a phase and its details. Ones in Python would swallow the Ctrl-C
# that arrives during a collection, so these are all built in.
_latest: OrderedDict[str, object] = OrderedDict(start=None, stop=None)
_latest_here = threading.local()
gc.callbacks += [_latest.__setitem__, _latest.move_to_end, _latest_here.__setattr__]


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
        or any(
            frame.f_code.co_name == "__del__" or instruction(frame) in _RELEASING
            for frame in callers()
        )
    )


def callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def instruction(frame: FrameType) -> int:
    return frame.f_code.co_code[frame.f_lasti]
