"""The numpy kernel: slow, but it needs no compiler. It refuses what the C kernel refuses."""

import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ecstore.coding.kernel.field import MULTIPLY
from ecstore.coding.kernel.listing import MAX_TARGETS, Listing
from ecstore.coding.kernel.step import Buffer, Step

TILE_BYTES = 32 << 10

Bytes = NDArray[np.uint8]


class NumpyKernel:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._sweeps = list(listing.sweeps())

    def run(self, sources: Sequence[Buffer], targets: Sequence[Buffer], width: int) -> None:
        if operator.index(width) < 0:
            raise ValueError(f"the width is negative: {width}")
        if width == 0:
            return
        read = _hold(sources, "source", width, self._listing.inputs)
        written = _hold(targets, "target", width, self._listing.outputs)
        _keep_apart(read, written)
        rows = [row for buffer in read + written for row in buffer.reshape(-1, width)]
        scratch = np.empty((self._listing.scratch, min(width, TILE_BYTES)), np.uint8)
        for start in range(0, width, TILE_BYTES):
            length = min(TILE_BYTES, width - start)
            tile = [row[start : start + length] for row in rows] + list(scratch[:, :length])
            for sweep in self._sweeps:
                _multiply(sweep, tile, length)


def _multiply(sweep: Step, rows: list[Bytes], length: int) -> None:
    """One lookup of a source byte gives a 32-bit word: its product for each of the targets."""
    products = np.zeros((len(sweep.sources), 256, MAX_TARGETS), np.uint8)
    products[:, :, : len(sweep.targets)] = MULTIPLY[sweep.matrix].transpose(1, 2, 0)
    sums = np.zeros(length, np.uint32)
    for source, table in zip(sweep.sources, products.view(np.uint32), strict=True):
        sums ^= table.take(rows[source], mode="wrap")
    for lane, target in enumerate(sweep.targets):
        rows[target][:] = sums.view(np.uint8)[lane::MAX_TARGETS]


def _hold(buffers: Sequence[Buffer], role: str, width: int, expected: int) -> list[Bytes]:
    held = []
    for index, buffer in enumerate(buffers):
        view = memoryview(buffer)
        if view.nbytes and not view.c_contiguous:
            raise ValueError(f"{role} {index} is not contiguous")
        if role == "target" and view.readonly:
            raise ValueError(f"{role} {index} is read-only")
        if view.nbytes % width:
            raise ValueError(f"{role} {index} has {view.nbytes} bytes: not whole rows of {width}")
        if view.nbytes:
            held.append(np.frombuffer(view, np.uint8))
    found = sum(buffer.size for buffer in held) // width
    if found != expected:
        raise ValueError(f"expected {expected} {role} rows, got {found}")
    return held


def _keep_apart(read: list[Bytes], written: list[Bytes]) -> None:
    extents = [(buffer.ctypes.data, buffer.size, False) for buffer in read]
    extents += [(buffer.ctypes.data, buffer.size, True) for buffer in written]
    any_end = written_end = 0
    for start, size, is_written in sorted(extents):
        if start < (any_end if is_written else written_end):
            raise ValueError("a target overlaps another buffer")
        any_end = max(any_end, start + size)
        if is_written:
            written_end = start + size
