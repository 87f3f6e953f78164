"""Azure's locally repairable code: the data shards, an XOR of each group, then global parities."""

from collections.abc import Iterator

import numpy as np

from ecstore.coding import Design, Matrix, codec, gf

from .parts import MAX_COSETS, declare_group, quick_to_check, subfield_coset

_MAX_GROUP_SIZE = 15


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    if (k := n - losses - 1) >= 4 and quick_to_check(n, losses, secrecy):
        yield f"lrc:k={k},l=2,g={losses - 1}"


@codec(example="lrc:k=12,l=2,g=2", suggest=_suggest)
def lrc(k: int, l: int, g: int) -> Design:  # noqa: E741
    """Locally repairable: l groups that each mend one loss alone, and g global parities."""
    if not 1 <= l <= k:
        raise ValueError("l must be from 1 to k, and k at least 1")
    design = Design(k + l + g, k)
    groups = [group.tolist() for group in np.array_split(range(k), l)]
    for parity, group in enumerate(groups, k):
        design.define([parity], [[1] * len(group)], group)
        declare_group(design, [*group, parity])
    if g == 2 and l <= MAX_COSETS and len(groups[0]) <= _MAX_GROUP_SIZE:
        rows = _maximally_recoverable([len(group) for group in groups])
    else:
        rows = _pyramid(k, g)
    design.define(range(k + l, k + l + g), rows, range(k))
    return design


def _maximally_recoverable(sizes: list[int]) -> Matrix:
    """Rows c and c squared, where no sum of one group's c equals a sum of another's."""
    if len(sizes) <= 2:
        spaces = [gf.multiply(scale, range(1, 16)) for scale in (0x01, 0x10)]
    else:
        spaces = [subfield_coset(group) for group in range(len(sizes))]
    c = np.concatenate([spaces[group][:size] for group, size in enumerate(sizes)])
    return np.array([c, gf.multiply(c, c)])


def _pyramid(k: int, g: int) -> Matrix:
    """With the sum of the local parities, these rows are an MDS code: any g+1 losses decode."""
    rows = gf.cauchy(range(k, k + g + 1), range(k))
    return gf.multiply(rows[1:], gf.invert(rows[0]))
