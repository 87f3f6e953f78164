"""Large results, filled in place and handed over as `bytes` with no copy."""

import ctypes
import mmap
import sys
import time
from collections.abc import Awaitable, Callable
from functools import cache

import numpy as np

_WORTH_IT = 256 * 1024
_HUGE_PAGE = 2 * 2**20
_WORTH_TIMING = 32 * 2**20
_MOST_SLOW_PAGES = 4
_KEPT_SECONDS = 2.0  # how long Linux keeps free pages before it offers them to a hypervisor
_POPULATE_WRITE = 23  # since Linux 5.14; older ones refuse it, which does no harm


class _Unshared:
    """A writable face for a `bytes` that no one else has seen yet, as Python's C API allows.

    Each view made from it keeps the bytes alive. `io.BytesIO` would copy them instead, whenever a
    worker thread is a moment late in dropping its view.
    """

    def __init__(self, size: int) -> None:
        self.value = bytes(size)
        self.address: int = np.frombuffer(self.value, np.uint8).ctypes.data
        self.__array_interface__ = {
            "data": (self.address, False),
            "shape": (size,),
            "typestr": "|u1",
            "version": 3,
        }
        self.pages = _Pages(self.address, size) if size >= 2 * _HUGE_PAGE else None


class _Pages:
    """Faulting in small pages one by one costs more than reading, checking and decoding together.

    Huge pages cost a fifth as much, unless a hypervisor took them back while they lay free. They
    then cost three times as much, and small pages that are asked for in bulk are the cheapest.
    Results that follow one another keep to huge pages, since each gets those that the last freed.
    """

    last_used = float("-inf")

    def __init__(self, address: int, size: int) -> None:
        self._range = address, size
        self._slow = 0
        self._small_seconds: float | None = None
        if sys.platform == "linux":
            if size >= _WORTH_TIMING and time.monotonic() - _Pages.last_used > _KEPT_SECONDS:
                self._small_seconds = _advise(address, _HUGE_PAGE, _POPULATE_WRITE)
            _advise(address, size, mmap.MADV_HUGEPAGE)

    def fault_in(self, part: memoryview) -> None:
        _Pages.last_used = time.monotonic()
        if sys.platform == "linux" and self._small_seconds is not None:
            seconds = _advise(np.asarray(part).ctypes.data, len(part), _POPULATE_WRITE)
            if seconds > self._small_seconds and self._slow < _MOST_SLOW_PAGES:
                self._slow += 1
                if self._slow >= _MOST_SLOW_PAGES:
                    _advise(*self._range, mmap.MADV_NOHUGEPAGE)


async def filled_bytes(size: int, fill: Callable[[memoryview], Awaitable[None]]) -> bytes:
    """`fill` must have stopped writing by the time it returns."""
    if size < _WORTH_IT:
        await fill(memoryview(small := bytearray(size)))
        return bytes(small)
    result = _Unshared(size)
    await fill(np.asarray(result).data)
    return result.value


def fault_in(part: memoryview) -> None:
    """Get the memory for up to 2 MiB that are about to be filled, if they are of a large result."""
    result = getattr(part.obj, "base", None)
    if isinstance(result, _Unshared) and result.pages:
        result.pages.fault_in(part)


def _advise(address: int, size: int, advice: int) -> float:
    """`madvise` on the whole pages of a range, without the GIL. Returns its CPU seconds."""
    skipped = -address % mmap.PAGESIZE
    length = max(0, size - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
    started = time.thread_time()
    _libc().madvise(ctypes.c_void_p(address + skipped), ctypes.c_size_t(length), advice)
    return time.thread_time() - started


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
