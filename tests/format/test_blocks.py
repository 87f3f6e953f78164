"""The C short cut for checking blocks, against the xxhash package."""

import random

import pytest
from xxhash import xxh3_64_digest

from ecstore.format._blocks import copy_sound

EDGES = [edge + step for edge in (256, 1024, 1088, 2048, 32768) for step in (-1, 0, 1)]


def framed(blocks, seed):
    return b"".join(block + xxh3_64_digest(block, seed + i) for i, block in enumerate(blocks))


@pytest.mark.parametrize("portably", [False, True])
def test_it_accepts_what_the_package_made_and_stops_at_any_flipped_bit(portably):
    chance = random.Random(0)
    for size in [241, *EDGES, *chance.sample(range(241, 5000), 200)]:
        seed, blocks = chance.getrandbits(63), [chance.randbytes(size) for _ in range(3)]
        stored, out = bytearray(framed(blocks, seed)), bytearray(3 * size)
        assert copy_sound(stored, 3, size, seed, out, portably) == 3
        assert out == b"".join(blocks)
        assert copy_sound(stored, 3, size, seed + 1, out, portably) == 0
        stored[size + 8 + chance.randrange(size + 8)] ^= 1 << chance.randrange(8)
        out = bytearray(3 * size)
        assert copy_sound(stored, 3, size, seed, out, portably) == 1
        assert out == blocks[0] + bytes(2 * size)


def test_it_stays_inside_both_buffers():
    stored = framed([bytes([i]) * 300 for i in range(3)], 7)
    for length in range(len(stored) + 1):
        assert copy_sound(stored[:length], 2**62, 300, 7, bytearray(900)) == length // 308
        assert copy_sound(stored, 2**62, 300, 7, bytearray(length)) == length // 300
    for most, size in [(-1, 300), (0, 300), (3, -1), (3, 0), (3, 2**63 - 1), (3, -(2**63))]:
        assert copy_sound(stored, most, size, 7, bytearray(900)) == 0
    with pytest.raises(TypeError):
        copy_sound(stored, 3, 300, 7, bytes(900))
    with pytest.raises((TypeError, BufferError)):
        copy_sound(memoryview(stored)[::2], 3, 300, 7, bytearray(900))


def test_short_blocks_are_left_to_the_package():
    assert copy_sound(framed([bytes(240)], 7), 1, 240, 7, bytearray(240)) == 0
