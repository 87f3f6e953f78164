"""Turns a buffer into shards, computing only those that are not a slice of something."""

import ssl
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ecstore.coding.compiler import compile_rules
from ecstore.coding.solver import Solver

_RANDOM_CALL_BYTES = 1 << 30  # OpenSSL counts in a C int
_LINE = 64
_EMPTY = memoryview(b"")
_HEAD, _TAIL, _KEYS, _COMPUTED = range(4)


def byte_view(buffer: Any) -> memoryview:
    view = memoryview(buffer)
    try:
        return view.cast("B")
    except TypeError:  # it is strided, or empty in more than one dimension
        return memoryview(view.tobytes())


def new_buffer(size: int) -> memoryview:
    """Uninitialised, and starting on a cache line so that no vector store straddles two."""
    block = np.empty(size + _LINE, np.uint8)
    start = -block.ctypes.data % _LINE
    return block.data[start : start + size]


class _Layout(NamedTuple):
    """Where everything lies for one size of data."""

    width: int
    head: int  # bytes used in place; the rest is copied so that it can be padded
    shards: list[tuple[int, slice]]  # a buffer of those in `Encoder.encode`, and a part of it


class Encoder:
    def __init__(self, solver: Solver) -> None:
        scheme = solver.scheme
        self._alpha, self._rows, self._keys = scheme.alpha, len(scheme.message), len(scheme.random)
        in_message = _whole_shards(scheme.message, scheme.alpha)
        in_random = _whole_shards(scheme.random, scheme.alpha)
        computed = [s for s in range(scheme.n) if s not in in_message and s not in in_random]
        self.computed_rows = len(computed) * scheme.alpha
        places = {shard: (_COMPUTED, i * scheme.alpha) for i, shard in enumerate(computed)}
        places.update((shard, (_KEYS, row)) for shard, row in in_random.items())
        places.update((shard, (_HEAD, row)) for shard, row in in_message.items())
        self._places = [places[shard] for shard in range(scheme.n)]
        self._program = compile_rules(solver.encoding, scheme.free, scheme.symbols_of(computed))
        self._layout = lru_cache(maxsize=16)(self._find_layout)

    def encode(self, data: Any, out: Any | None) -> list[memoryview]:
        view, tail, keys = byte_view(data), _EMPTY, _EMPTY
        width, head, shards = self._layout(len(view))
        computed = _target(out, self.computed_rows * width)
        if head < self._rows * width:
            view, tail = view[:head], _padded(view[head:], self._rows * width - head)
        if self._keys:
            keys = _random_bytes(self._keys * width)
        self._program.run((view, tail, keys), (computed,), width)
        buffers = (view, tail, keys, computed)
        return [buffers[index][part] for index, part in shards]

    def _find_layout(self, size: int) -> _Layout:
        width = -(-size // self._rows)
        cut = size // max(width, 1)
        for buffer, row in self._places:
            if buffer == _HEAD and row < cut < row + self._alpha:
                cut = row  # no shard may straddle the two
        places = [
            (_TAIL, row - cut) if buffer == _HEAD and row >= cut else (buffer, row)
            for buffer, row in self._places
        ]
        parts = [(i, slice(row * width, (row + self._alpha) * width)) for i, row in places]
        return _Layout(width, cut * width, parts)


def _target(out: Any | None, size: int) -> memoryview:
    if out is None or not size:
        return new_buffer(size)
    view = memoryview(out)
    if view.readonly or not view.c_contiguous:
        raise ValueError("out must be a writable, contiguous buffer")
    if view.nbytes < size:
        raise ValueError(f"out holds {view.nbytes:,} bytes, but {size:,} are needed")
    return view.cast("B")[:size]


def _padded(data: memoryview, size: int) -> memoryview:
    result = new_buffer(size)
    result[: len(data)] = data
    result[len(data) :] = bytes(size - len(data))
    return result


def _whole_shards(symbols: tuple[int, ...], alpha: int) -> dict[int, int]:
    """Each shard that appears whole and in order among the symbols, with the row it starts at."""
    return {
        symbol // alpha: row
        for row, symbol in enumerate(symbols)
        if symbol % alpha == 0
        and symbols[row : row + alpha] == tuple(range(symbol, symbol + alpha))
    }


def _random_bytes(size: int) -> memoryview:
    # OpenSSL's generator is seeded by the system and reseeds itself after a fork.
    starts = range(0, size, _RANDOM_CALL_BYTES)
    return memoryview(b"".join(ssl.RAND_bytes(min(size - at, _RANDOM_CALL_BYTES)) for at in starts))
