import random

import pytest

from ecstore.format import framing
from ecstore.format.framing import Framing

GRIDS = [
    Framing(1, 1, 4096),
    Framing(1, 4096, 4096),
    Framing(1, 20_001, 4096),
    Framing(8, 9000, 4096),
    Framing(27, 500, 4096),
    Framing(8, 100, 4096, rows_apart=True),
    Framing(3, 100, 16),
]
PLACE = {"nonce": "ab" * 16, "code": "ef" * 16, "start": 0, "size": 9, "shard": 0}
SEED = framing.shard_seed(**PLACE)


def framed(grid):
    shard = random.Random(0).randbytes(grid.alpha * grid.width)
    return shard, b"".join(grid.frame(memoryview(shard), SEED)[0])


def unframed(grid, stored, blocks, seed=SEED):
    out = bytearray(grid.position(blocks.stop) - grid.position(blocks.start))
    return grid.unframe(memoryview(stored), blocks, seed, memoryview(out)), out


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_any_part_of_a_row_comes_back_from_its_own_blocks(grid):
    shard, stored = framed(grid)
    assert len(stored) == grid.offset(grid.blocks)
    chance = random.Random(1)
    for _ in range(100):
        row, start = chance.randrange(grid.alpha), chance.randrange(grid.width)
        columns = range(start, chance.randint(start + 1, grid.width))
        blocks = grid.blocks_of(row, columns)
        fetched = memoryview(stored)[grid.offset(blocks.start) : grid.offset(blocks.stop)]
        damaged, out = unframed(grid, fetched, blocks)
        expected = shard[row * grid.width :][columns.start : columns.stop]
        skipped = row * grid.width + columns.start - grid.position(blocks.start)
        assert (damaged, out[skipped:][: len(columns)]) == ([], expected)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_a_flip_or_a_cut_spoils_only_its_blocks(grid):
    shard, stored = framed(grid)
    blocks = range(grid.blocks)
    for block in blocks:
        start, stop = grid.position(block), grid.position(block + 1)
        gap = shard[:start] + bytes(stop - start) + shard[stop:]
        cut = shard[:start].ljust(len(shard), b"\0")
        for offset in (grid.offset(block), grid.offset(block + 1) - 1):
            rotten = bytearray(stored)
            rotten[offset] ^= 1
            assert unframed(grid, rotten, blocks) == ([block], gap)
            assert unframed(grid, stored[:offset], blocks) == (list(blocks[block:]), cut)


@pytest.mark.parametrize("part", PLACE)
def test_a_stale_or_misplaced_shard_fails_every_block(part):
    place = PLACE | {part: "cd" * 16 if part in ("nonce", "code") else 1}
    grid = GRIDS[2]
    stored, blocks = memoryview(framed(grid)[1]), range(grid.blocks)
    assert unframed(grid, stored, blocks, framing.shard_seed(**place))[0] == list(blocks)


def test_footers_check_themselves():
    digests = [bytes([i]) * 8 for i in range(3)]
    footer = framing.make_footer(digests, SEED)
    assert framing.parse_footer(footer, 3, SEED) == digests
    assert framing.parse_footer(footer, 3, SEED + 1) is None
    assert framing.parse_footer(b"\1" + footer[1:], 3, SEED) is None
    assert framing.parse_footer(footer[:-1], 3, SEED) is None
