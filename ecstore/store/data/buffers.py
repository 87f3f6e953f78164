"""Large results, filled in place and handed over as `bytes` with no copy."""

import ctypes
import mmap
import sys
from collections.abc import Awaitable, Callable

import numpy as np

_WORTH_IT = 256 * 1024
_HUGE_PAGE = 2 * 2**20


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


async def filled_bytes(size: int, fill: Callable[[memoryview], Awaitable[None]]) -> bytes:
    """`fill` must have stopped writing by the time it returns."""
    if size < _WORTH_IT:
        await fill(memoryview(small := bytearray(size)))
        return bytes(small)
    result = _Unshared(size)
    if size >= 2 * _HUGE_PAGE:
        _ask_for_huge_pages(result.address, size)
    await fill(np.asarray(result).data)
    return result.value


def _ask_for_huge_pages(address: int, size: int) -> None:
    """Faulting in small pages costs more than reading, checking and decoding together."""
    if sys.platform == "linux":
        skipped = -address % mmap.PAGESIZE
        length = (size - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        start = ctypes.c_void_p(address + skipped)
        ctypes.pythonapi.madvise(start, ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
