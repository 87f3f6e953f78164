import asyncio
import mmap
from math import inf

import pytest

from ecstore.store.data import buffers

MIB = 2**20


@pytest.mark.parametrize(
    ("huge_seconds", "pause", "changes"), [(0.2, inf, 0), (3.0, inf, 1), (3.0, -inf, 0)]
)
def test_huge_pages_are_left_only_if_slow_after_a_pause(monkeypatch, huge_seconds, pause, changes):
    advise, given = buffers._advise, []

    def timed(address, size, advice):
        advise(address, size, advice)
        given.append(advice)
        return huge_seconds if mmap.MADV_HUGEPAGE in given else 1.0

    async def fill(out):
        for index in range(32):
            part = out[index * MIB :][:MIB]
            buffers.fault_in(part)
            part[:] = bytes([index]) * MIB

    monkeypatch.setattr(buffers, "_advise", timed)
    monkeypatch.setattr(buffers._Pages, "last_used", -pause)
    result = asyncio.run(buffers.filled_bytes(32 * MIB, fill))
    assert result == b"".join(bytes([index]) * MIB for index in range(32))
    assert given.count(mmap.MADV_NOHUGEPAGE) == changes


def test_a_callers_own_buffer_is_left_alone(monkeypatch):
    given = []
    monkeypatch.setattr(buffers, "_advise", lambda *call: given.append(call))
    buffers.fault_in(memoryview(bytearray(8 * MIB)))
    assert not given
