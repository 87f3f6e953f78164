"""Maximally recoverable codes: an XOR check on each group, and up to two checks on everything."""

from collections.abc import Iterator

import numpy as np

from ecstore.coding import Design, codec, gf

from .parts import MAX_COSETS, Checks, from_checks, quick_to_check, runs, subfield_coset, xor

_MAX_GROUP_SIZE = 16
_MAX_GLOBAL = 2


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    if losses > _MAX_GLOBAL + 1 or not quick_to_check(n, losses, secrecy):
        return
    for groups in (2, 3, 4):
        if n % groups == 0 and 4 <= n // groups <= _MAX_GROUP_SIZE:
            yield f"mr:n={n},k={n - groups - losses + 1},r={n // groups - 1}"


@codec(example="mr:n=15,k=10,r=4", suggest=_suggest)
def mr(n: int, k: int, r: int) -> Design:
    """Maximally recoverable: every shard repairs from r, and all that the groups allow decodes."""
    groups, extra = divmod(n, r + 1)
    if extra or not (1 <= r < _MAX_GROUP_SIZE and 1 <= groups <= MAX_COSETS):
        raise ValueError(
            f"n must be up to {MAX_COSETS} groups of r+1 shards, with r from 1 to "
            f"{_MAX_GROUP_SIZE - 1}, as in mr:n=15,k=10,r=4"
        )
    most = groups * r
    if not (least := max(1, most - _MAX_GLOBAL)) <= k <= most:
        raise ValueError(f"k must be from {least} to {most} here; gabidulin allows a smaller k")
    # No sum of two points in one group equals such a sum in another.
    points = np.concatenate([np.pad(subfield_coset(g)[:r], (1, 0)) for g in range(groups)])
    wide = Checks(gf.vandermonde(points, most - k + 1)[1:], range(n))
    return from_checks(n, most - k + 1, [xor(group) for group in runs([r + 1] * groups)], [wide])
