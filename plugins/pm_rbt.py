"""Product-matrix MSR codes that repair by transfer (Rashmi et al., FAST 2015).

Node j stands for g_j (S + l_j T), where S and T are symmetric. In the basis of the first alpha
g's, what it would compute to help node f is simply its sub-chunk f.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ecstore.coding import ZERO, Design, codec, gf

from .parts import quick_to_check

_MAX_ALPHA = 14  # at 15, too few elements have distinct powers


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    if 2 <= n - losses <= losses <= 6 and quick_to_check(n, losses, secrecy):
        yield f"pm-rbt:k={n - losses},m={losses}"


@codec(example="pm-rbt:k=6,m=6", suggest=_suggest)
def pm_rbt(k: int, m: int, d: int | None = None) -> Design:
    """Product-matrix: survives any m >= k losses, and repairs data from one range of d shards."""
    if not 2 <= k <= m:
        raise ValueError("k must be from 2 to m, as in pm-rbt:k=6,m=6; for a smaller m, use clay")
    n, d = k + m, k + m - 1 if d is None else d
    alpha = d - k + 1
    if not k <= alpha <= min(m, _MAX_ALPHA):
        raise ValueError(f"d must be from 2k-1 to n-1, and at most k+{_MAX_ALPHA - 1}")
    design = Design(n, k, alpha)
    design.promise(m)
    nodes = n + 2 * alpha - d  # those beyond n hold zeros
    point_of = {int(gf.power(x, alpha)): x for x in range(255, 0, -1)}
    if len(point_of) < nodes:
        raise ValueError(f"GF(256) is too small for this; try pm-rbt:k={k},m={d - k + 1}")
    scales = np.array(list(point_of)[:nodes], np.uint8)
    g = gf.reduce(gf.vandermonde(list(point_of.values())[:nodes], alpha))[0].T
    rows = np.hstack([g, gf.multiply(scales[:, None], g)])
    s, t = _symmetric(design), _symmetric(design)
    for f in range(alpha):
        symbols = [design.stored(node, f) if node < n else ZERO for node in range(nodes)]
        design.define(symbols, rows, [*s[f], *t[f]])
        for z in range(alpha):  # implied, but it lets a repair finish without elimination
            design.define([design.stored(f, z)], [[1, scales[f]]], [s[f][z], t[f][z]])
        design.repair(f, {helper: [f] for helper in range(n) if helper != f}, need=d)
    return design


def _symmetric(design: Design) -> list[list[int]]:
    matrix = [[ZERO] * design.alpha for _ in range(design.alpha)]
    for i, j in combinations_with_replacement(range(design.alpha), 2):
        matrix[i][j] = matrix[j][i] = design.auxiliary(1)[0]
    return matrix
