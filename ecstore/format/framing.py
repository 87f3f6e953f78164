"""How a shard's bytes lie in its key: blocks, each followed by its checksum, then a footer."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, count, groupby

from xxhash import xxh3_64_digest, xxh3_64_intdigest

try:
    from ecstore.format._blocks import copy_sound
except ImportError:  # installed with no compiler

    def copy_sound(*arguments: object) -> int:  # type: ignore[misc]
        return 0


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

    @cached_property
    def rows_per_block(self) -> int:
        return (
            max(1, self.block_size // self.width)
            if self.width < _NARROW and not self.rows_apart
            else 1
        )

    @cached_property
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

    def position(self, block: int) -> int:
        """Where a block starts in the shard, as it is without checksums."""
        group, stripe = divmod(block, self.blocks_per_row)
        return min(group * self.rows_per_block, self.alpha) * self.width + stripe * self.block_size

    def offset(self, block: int) -> int:
        """Where a block starts in the key. `offset(blocks)` is where the footer does."""
        return self.position(block) + block * CHECKSUM_SIZE

    def frame(self, shard: memoryview, seed: int) -> tuple[list[bytes | memoryview], bytes]:
        """The chunks to store, as views of `shard`, and the shard's digest for the footers."""
        edges = [0, *accumulate(self._sizes(range(self.blocks)))]
        blocks = list(map(shard.__getitem__, map(slice, edges, edges[1:])))
        checksums = list(map(xxh3_64_digest, blocks, count(seed)))
        pairs = zip(blocks, checksums, strict=True)
        chunks: list[bytes | memoryview] = list(chain.from_iterable(pairs))
        return chunks, xxh3_64_digest(b"".join(checksums))

    def unframe(self, framed: memoryview, blocks: range, seed: int, out: memoryview) -> list[int]:
        """Copy blocks, as read from `offset(blocks.start)`, to `out` without their checksums.

        Returns those that are corrupt or cut short. Their part of `out` is left as it was.
        """
        damaged = []
        block = blocks.start
        for size, alike in groupby(self._sizes(blocks)):
            stop, stride = block + len(list(alike)), size + CHECKSUM_SIZE
            while block < stop:
                done = copy_sound(framed, stop - block, size, seed + block, out)
                if not done:
                    done = 1
                    if xxh3_64_digest(framed[:size], seed + block) == framed[size:stride]:
                        out[:size] = framed[:size]
                    else:
                        damaged.append(block)
                block, framed, out = block + done, framed[done * stride :], out[done * size :]
        return damaged

    def _sizes(self, blocks: range) -> list[int]:
        per_row, rows, full = self.blocks_per_row, self.rows_per_block, self.block_size
        if rows > 1:
            return [min(rows, self.alpha - block * rows) * self.width for block in blocks]
        last = self.width - (per_row - 1) * full
        if last == full:
            return [full] * len(blocks)
        return [full if (block + 1) % per_row else last for block in blocks]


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
