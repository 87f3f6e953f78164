"""Turns a buffer into shards, computing only those that are not a slice of something."""

import ssl
from typing import Any

import numpy as np

from ecstore.coding.compiler import compile_rules
from ecstore.coding.solver import Solver

_RANDOM_CALL_BYTES = 1 << 30  # OpenSSL counts in a C int


def byte_view(buffer: Any) -> memoryview:
    view = memoryview(buffer)
    if not view.nbytes or not view.c_contiguous:
        return memoryview(view.tobytes())
    return view.cast("B")


def new_buffer(size: int) -> memoryview:
    return np.empty(size, np.uint8).data


class Encoder:
    def __init__(self, solver: Solver) -> None:
        scheme = solver.scheme
        self._alpha, self._rows, self._keys = scheme.alpha, len(scheme.message), len(scheme.random)
        in_message = _whole_shards(scheme.message, scheme.alpha)
        in_random = _whole_shards(scheme.random, scheme.alpha)
        computed = [s for s in range(scheme.n) if s not in in_message and s not in in_random]
        self.computed_rows = len(computed) * scheme.alpha
        # For each shard: 0, 1 or 2 for the message, random or computed rows, and its first row.
        places = {shard: (2, index * scheme.alpha) for index, shard in enumerate(computed)}
        places.update((shard, (1, row)) for shard, row in in_random.items())
        places.update((shard, (0, row)) for shard, row in in_message.items())
        self._places = [places[shard] for shard in range(scheme.n)]
        self._program = compile_rules(solver.encoding, scheme.free, scheme.symbols_of(computed))

    def encode(self, data: Any, out: Any | None) -> list[memoryview]:
        view = byte_view(data)
        width = -(-len(view) // self._rows)
        computed = self._target(out, self.computed_rows * width)
        sources = self._padded(view, width) if len(view) % self._rows else [view]
        keys = _random_bytes(self._keys * width) if self._keys else view[:0]
        if width and self.computed_rows:
            self._program.run([*sources, keys] if self._keys else sources, [computed], width)
        buffers, size, head = (sources[0], keys, computed), self._alpha * width, len(sources[0])
        shards = []
        for kind, row in self._places:
            buffer, start = buffers[kind], row * width
            if kind == 0 and start >= head:
                buffer, start = sources[-1], start - head
            shards.append(buffer[start : start + size])
        return shards

    def _padded(self, view: memoryview, width: int) -> list[memoryview]:
        """The message as a view and a padded copy of its end, cut where no shard straddles."""
        cut = len(view) // width
        for kind, row in self._places:
            if kind == 0 and row < cut < row + self._alpha:
                cut = row
        tail = np.empty((self._rows - cut) * width, np.uint8)
        filled = len(view) - cut * width
        tail.data[:filled] = view[cut * width :]
        tail[filled:] = 0
        return [view[: cut * width], tail.data]

    @staticmethod
    def _target(out: Any | None, size: int) -> memoryview:
        if out is None or not size:
            return new_buffer(size)
        view = memoryview(out)
        if view.readonly or not view.c_contiguous:
            raise ValueError("out must be a writable, contiguous buffer")
        if view.nbytes < size:
            raise ValueError(f"out holds {view.nbytes:,} bytes, but {size:,} are needed")
        return view.cast("B")[:size]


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
