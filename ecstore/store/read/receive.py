"""Checks a request's blocks as they arrive, and puts the good ones where they will be used."""

import threading
from typing import NamedTuple

from ecstore.format.framing import Framing
from ecstore.nodes.base import Take

# A piece is read, checked and copied while it is still in the cache.
_PIECE_BYTES = 2**20


class Receipt(NamedTuple):
    damaged: list[int]
    trailer: bytes | None
    """What follows the blocks, or None if the key ends before they do."""


class Receiver:
    """`receive` runs on a node's thread, and may still do so after the request is given up on.

    `out` may be part of the result, so only checked bytes go there, and none after `close`.
    """

    def __init__(
        self, grid: Framing, blocks: range, seed: int, out: memoryview, trailer_size: int
    ) -> None:
        self.start = grid.offset(blocks.start)
        self.length = grid.offset(blocks.stop) - self.start + trailer_size
        self._grid = grid
        self._blocks = blocks
        self._seed = seed
        self._trailer_size = trailer_size
        self._out: memoryview | None = out
        self._lock = threading.Lock()

    def receive(self, take: Take) -> Receipt:
        grid, blocks = self._grid, self._blocks
        step = max(1, _PIECE_BYTES // grid.block_size)
        damaged: list[int] = []
        missing = 0
        for first in range(0, len(blocks), step):
            piece = blocks[first : first + step]
            size = grid.offset(piece.stop) - grid.offset(piece.start)
            framed = memoryview(take(size))
            missing += size - len(framed)
            at = grid.position(piece.start) - grid.position(blocks.start)
            with self._lock:
                if self._out is None:
                    return Receipt(list(blocks), None)
                damaged += grid.unframe(framed, piece, self._seed, self._out[at:])
        trailer = bytes(take(self._trailer_size)) if self._trailer_size else b""
        return Receipt(damaged, None if missing else trailer)

    def close(self) -> None:
        """Waits for no I/O: at most for one piece to be copied."""
        with self._lock:
            self._out = None
