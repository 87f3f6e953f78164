"""Zigzag codes (Tamo, Wang and Bruck): sub-chunks are k-digit numbers in base m.

Parity l sums the data, with digit j of data shard j's sub-chunks moved on by l.
"""

from ecstore.coding import Design, codec, gf

from .parts import first_sound, gray_order, require_shards

_MAX_ALPHA = 128
_TRIES = 8
_WORKING = "k up to 7 with m=2, up to 4 with m=3, or up to 3 with m=4"


@codec(example="zigzag:k=4,m=2", specialist=True)
def zigzag(k: int, m: int) -> Design:
    """Zigzag: survives any m losses, and repairs a data shard from 1/m of every other."""
    require_shards(k + m)
    if k < 2 or m < 2 or m**k > _MAX_ALPHA:
        raise ValueError(f"k and m must be at least 2, and m^k at most {_MAX_ALPHA}: {_WORKING}")
    return first_sound((_build(k, m, base) for base in range(2, 2 + _TRIES)), _WORKING)


def _build(k: int, m: int, base: int) -> Design:
    design = Design(k + m, k, m**k)
    design.promise(m)
    index = {digits: z for z, digits in enumerate(gray_order(m, k))}
    for shift in range(m):
        row = [gf.power(base, j * shift) for j in range(k)]
        for digits, z in index.items():
            moved = ((*digits[:j], (digits[j] - shift) % m, *digits[j + 1 :]) for j in range(k))
            sources = [design.stored(j, index[source]) for j, source in enumerate(moved)]
            design.define([design.stored(k + shift, z)], [row], sources)
    for j in range(k):
        part = [z for digits, z in index.items() if digits[j] == 0]
        design.repair(j, {helper: part for helper in range(k + m) if helper != j})
    return design
