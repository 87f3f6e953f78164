"""Tamo-Barg codes: a Reed-Solomon subcode whose polynomials have a low degree on every group."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ecstore.coding import Design, Matrix, codec, gf

from .parts import Checks, from_checks, quick_to_check, require_shards, runs

_ADDITIVE = (2, 4, 8, 16, 32, 64, 128)
_MULTIPLICATIVE = (3, 5, 15, 17, 51, 85)


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    for size in (4, 5, 8):
        if n % size == 0 and n > size and quick_to_check(n, losses, secrecy):
            fitting = [
                k for k in range(size, n - n // size + 1) if _losses(n, k, size - 1) >= losses
            ]
            yield from (f"tamo-barg:n={n},k={k},r={size - 1}" for k in fitting[-1:])


@codec(example="tamo-barg:n=15,k=8,r=4", suggest=_suggest)
def tamo_barg(n: int, k: int, r: int, delta: int = 2) -> Design:
    """Tamo-Barg: every shard, parity too, repairs from any r of its group of r+delta-1."""
    require_shards(n)
    size = r + delta - 1
    if r < 1 or delta < 2 or size not in _ADDITIVE + _MULTIPLICATIVE:
        raise ValueError(
            "delta must be at least 2, and a group's r+delta-1 shards must be a power of 2 or "
            "3, 5, 15, 17, 51 or 85; mr and gabidulin allow other groups"
        )
    if n % size or not n:
        raise ValueError(f"n must be a multiple of a group's {size} shards")
    if not r <= k <= n // size * r:
        raise ValueError(f"k must be from {r} to {n // size * r} for these groups")
    points, groups = _points(n, size), runs([size] * (n // size))
    # The polynomial whose roots are one group is constant on each of the others.
    level = reduce(gf.multiply, (points ^ root for root in points[:size]))
    terms = [gf.multiply(gf.power(points, i % r), gf.power(level, i // r)) for i in range(k)]
    local = [Checks(_dual(gf.vandermonde(points[group], r)), group) for group in groups]
    wide = Checks(_dual(np.array(terms)), range(n))
    return from_checks(n, _losses(n, k, r, delta), local, [wide])


def _losses(n: int, k: int, r: int, delta: int = 2) -> int:
    return n - k - (k - 1) // r * (delta - 1)


def _points(n: int, size: int) -> Matrix:
    """Cosets of a subgroup of that size, one after another."""
    if size in _ADDITIVE:
        return np.arange(n).astype(np.uint8)
    return np.array([gf.power(2, i // size + i % size * (255 // size)) for i in range(n)])


def _dual(generator: Matrix) -> Matrix:
    """Checks that exactly the sums of these rows meet."""
    reduced, leads = gf.reduce(generator)
    others = np.delete(np.arange(generator.shape[1]), leads)
    checks = np.eye(generator.shape[1], dtype=np.uint8)[others]
    checks[:, leads] = reduced[:, others].T
    return checks
