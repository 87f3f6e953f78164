"""Azure's locally repairable code: the data shards, an XOR of each group, then global parities."""

import numpy as np

from ecstore.coding import Design, Matrix, codec, gf

# GF(256) splits into 17 multiples of its subfield GF(16), which share nothing but zero.
_MAX_GROUPS, _MAX_GROUP_SIZE = 17, 15


@codec(example="lrc:k=12,l=2,g=2")
def lrc(k: int, l: int, g: int) -> Design:  # noqa: E741
    """Locally repairable: l groups that each mend one loss alone, and g global parities."""
    if not 1 <= l <= k:
        raise ValueError("l must be from 1 to k, and k at least 1")
    design = Design(k + l + g, k)
    groups = [group.tolist() for group in np.array_split(range(k), l)]
    for parity, group in enumerate(groups, k):
        design.define([parity], [[1] * len(group)], group)
        members = [*group, parity]
        design.groups.append(members)
        for shard in members:
            design.repair(shard, [other for other in members if other != shard])
    if g == 2 and l <= _MAX_GROUPS and len(groups[0]) <= _MAX_GROUP_SIZE:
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
        subfield = [gf.power(2, 17 * i) for i in range(15)]
        spaces = [gf.multiply(gf.power(2, group), subfield) for group in range(len(sizes))]
    c = np.concatenate([spaces[group][:size] for group, size in enumerate(sizes)])
    return np.array([c, gf.multiply(c, c)])


def _pyramid(k: int, g: int) -> Matrix:
    """With the sum of the local parities, these rows are an MDS code: any g+1 losses decode."""
    rows = gf.cauchy(range(k, k + g + 1), range(k))
    return gf.multiply(rows[1:], gf.invert(rows[0]))
