"""How a shard's bytes lie in its key: blocks, each followed by its checksum, then a footer."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from xxhash import xxh3_64_digest, xxh3_64_intdigest

BLOCK_SIZE = 32 * 1024
CHECKSUM_SIZE = 8
DIGEST_SIZE = 32

_NARROW = 1024  # a checksum beside every sub-chunk this small would cost 1% of the space
_FOOTER_BLOCK = 2**62


def shard_seed(nonce: str, code: str, start: int, size: int, shard: int) -> int:
    """Block b is checksummed with this seed plus b, so a stale or misplaced block fails.

    So does every block under a manifest with the wrong code, or a segment's wrong start or size.
    """
    place = bytes.fromhex(nonce + code) + struct.pack("<QQQ", start, size, shard)
    return xxh3_64_intdigest(place) >> 1


@dataclass(frozen=True)
class Framing:
    """A shard as a grid: `alpha` rows (its sub-chunks) of `width` columns (bytes).

    A block is up to `block_size` columns of one row or, when rows are narrow, several whole rows.
    """

    alpha: int
    width: int
    block_size: int
    rows_apart: bool = False
    """Never put two rows in one block, since fetching one must not show the other."""

    @property
    def rows_per_block(self) -> int:
        return (
            max(1, self.block_size // self.width)
            if self.width < _NARROW and not self.rows_apart
            else 1
        )

    @property
    def blocks_per_row(self) -> int:
        return -(-self.width // self.block_size)

    @property
    def blocks(self) -> int:
        return -(-self.alpha // self.rows_per_block) * self.blocks_per_row

    def blocks_of(self, row: int, columns: range) -> range:
        first = row // self.rows_per_block * self.blocks_per_row
        return range(
            first + columns.start // self.block_size, first - (-columns.stop // self.block_size)
        )

    def cells_of(self, block: int) -> tuple[range, range]:
        """The rows and the columns that a block holds."""
        group, stripe = divmod(block, self.blocks_per_row)
        row, column = group * self.rows_per_block, stripe * self.block_size
        return (
            range(row, min(row + self.rows_per_block, self.alpha)),
            range(column, min(column + self.block_size, self.width)),
        )

    def offset(self, block: int) -> int:
        """Where a block starts in the key. `offset(blocks)` is where the footer does."""
        group, stripe = divmod(block, self.blocks_per_row)
        rows = min(group * self.rows_per_block, self.alpha)
        return rows * self.width + stripe * self.block_size + block * CHECKSUM_SIZE

    def frame(self, shard: memoryview, seed: int) -> tuple[list[bytes | memoryview], bytes]:
        """The chunks to store, as views of `shard`, and the shard's digest for the footers."""
        chunks: list[bytes | memoryview] = []
        start = 0
        for block, size in enumerate(self._sizes(range(self.blocks))):
            data = shard[start : start + size]
            chunks += data, xxh3_64_digest(data, seed + block)
            start += size
        return chunks, xxh3_64_digest(b"".join(chunks[1::2]))

    def damaged(self, framed: memoryview, blocks: range, seed: int) -> list[int]:
        """Which of the blocks, as read from `offset(blocks.start)`, are corrupt or cut short."""
        damaged = []
        start = 0
        for block, size in zip(blocks, self._sizes(blocks), strict=True):
            end = start + size
            checksum = xxh3_64_digest(framed[start:end], seed + block)
            start = end + CHECKSUM_SIZE
            if framed[end:start] != checksum:
                damaged.append(block)
        return damaged

    def extract(
        self, framed: memoryview, first: int, row: int, columns: range, out: memoryview | None
    ) -> memoryview:
        """Cut part of a row from the blocks that were read from `offset(first)`.

        It is copied into `out` if that is given, and otherwise only if it spans blocks.
        """
        block = self.blocks_of(row, columns).start
        skipped = columns.start % self.block_size
        start = self.offset(block) - self.offset(first) + skipped
        start += row % self.rows_per_block * self.width
        head = min(len(columns), self.block_size - skipped)
        if out is None:
            if head == len(columns):
                return framed[start : start + head]
            out = np.empty(len(columns), np.uint8).data
        out[:head] = framed[start : start + head]
        start += head + CHECKSUM_SIZE
        whole, tail = divmod(len(columns) - head, self.block_size)
        stride = self.block_size + CHECKSUM_SIZE
        if whole:  # one strided copy, without the GIL
            shape = (whole, self.block_size)
            source = np.ndarray(shape, np.uint8, framed, start, (stride, 1))
            np.copyto(np.ndarray(shape, np.uint8, out, head), source)
        if tail:
            start += whole * stride
            out[-tail:] = framed[start : start + tail]
        return out

    def _sizes(self, blocks: range) -> list[int]:
        per_row, rows = self.blocks_per_row, self.rows_per_block
        if rows > 1:
            return [min(rows, self.alpha - block * rows) * self.width for block in blocks]
        last = self.width - (per_row - 1) * self.block_size
        return [self.block_size if (block + 1) % per_row else last for block in blocks]


def footer_size(shards: int) -> int:
    return (shards + 1) * CHECKSUM_SIZE


def make_footer(digests: Sequence[bytes], seed: int) -> bytes:
    body = b"".join(digests)
    return body + xxh3_64_digest(body, seed + _FOOTER_BLOCK)


def parse_footer(footer: bytes, shards: int, seed: int) -> list[bytes] | None:
    """The digest of each of the segment's shards, or None if the footer is damaged."""
    digests = [footer[i * CHECKSUM_SIZE : (i + 1) * CHECKSUM_SIZE] for i in range(shards)]
    whole = len(footer) == footer_size(shards) and footer == make_footer(digests, seed)
    return digests if whole else None
