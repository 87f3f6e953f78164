"""Clay codes (Vajha et al., FAST 2018): MDS, with the least repair traffic that MDS allows.

Nodes sit on a grid of t sections of q, and a plane is a choice of one node in every section. A
node has a sub-chunk in each plane. Undoing a pairwise coupling leaves an MDS codeword per plane.
"""

from functools import partial

import numpy as np

from ecstore.coding import ZERO, Design, codec, gf

_COUPLING = [[1, 2], [2, 1]]


@codec(example="clay:k=4,m=2")
def clay(k: int, m: int, d: int | None = None) -> Design:
    """Clay: survives any m losses like Reed-Solomon, and repairs from a part of d other shards."""
    if k < 1 or m < 2:
        raise ValueError("clay needs k of at least 1 and m of at least 2; for less, use rs")
    n = k + m
    d = n - 1 if d is None else d
    if not k < d < n:
        raise ValueError(f"d must be from k+1 to n-1, here {k + 1} to {n - 1}")
    q = d - k + 1
    if not _fits(k, m, q):
        raise ValueError(_refusal(k, m, q))
    design = Design(n, k, q ** -(-n // q))
    checks = gf.vandermonde(range(n + -n % q), m)
    for plane in _uncouple(design, q):
        design.check(checks, plane)
    design.key_subcode = partial(_key_subcode, design, q)
    grid, planes = _grid(n, q), _gray_planes(n, q)
    for shard in range(n):
        y, x = divmod(grid.index(shard), q)
        section = grid[y * q : (y + 1) * q]
        # The rest of its section must help; any others will do.
        helpers = sorted(set(range(n)) - {shard}, key=lambda other: (other not in section, other))
        sub_chunks = [z for z, plane in enumerate(planes) if plane[y] == x]
        design.repair(shard, dict.fromkeys(helpers, sub_chunks), need=d)
    return design


def _uncouple(design: Design, q: int) -> list[list[int]]:
    """Declare the coupled pairs, and give each plane's uncoupled symbols."""
    grid, planes = _grid(design.n, q), _gray_planes(design.n, q)
    position = {plane: z for z, plane in enumerate(planes)}

    def coupled(node: int, z: int) -> int:
        shard = grid[node]
        return ZERO if shard is None else design.stored(shard, z)

    uncoupled = [[coupled(node, z) for node in range(len(grid))] for z in range(len(planes))]
    for z, plane in enumerate(planes):
        for node in range(len(grid)):
            y, x = divmod(node, q)
            if x < plane[y]:
                twin, twin_z = y * q + plane[y], position[(*plane[:y], x, *plane[y + 1 :])]
                uncoupled[z][node], uncoupled[twin_z][twin] = pair = design.auxiliary(2)
                design.define(pair, _COUPLING, [coupled(node, z), coupled(twin, twin_z)])
    return uncoupled


def _key_subcode(code: Design, q: int, nodes: int, repairs: int) -> Design | None:
    """The same coupling, with more checks on each plane, so that fewer shards determine it.

    A repair shows a whole shard and the planes with one x in one section. Those meet each
    diagonal of planes once, so with a repair watched, the added checks need only agree along it.
    """
    if repairs > 1:
        return None
    n, whole = code.n, nodes + repairs
    design, added = Design(n, whole, code.alpha), code.k - whole
    vandermonde = gf.vandermonde(range(n + -n % q), n - whole)
    checks = np.hstack([vandermonde, np.eye(n - whole, added, code.k - n, np.uint8)])
    sums: dict[tuple[int, ...], list[int]] = {}
    for z, (plane, symbols) in enumerate(
        zip(_gray_planes(n, q), _uncouple(design, q), strict=True)
    ):
        diagonal = tuple((x - plane[0]) % q for x in plane)
        if diagonal not in sums:
            sums[diagonal] = design.auxiliary(added) if repairs else [ZERO] * added
        design.check(checks, symbols + sums[diagonal])
        if repairs and plane[0] == 0:
            design.message += [design.stored(shard, z) for shard in range(whole, code.k)]
    return design


def _grid(n: int, q: int) -> list[int | None]:
    """The shard at each node. None is a shortened node, which holds zeros and is not stored.

    Those take the middle of the first section, where repairs would need the most ranges.
    """
    return [0, *[None] * (-n % q), *range(1, n)]


def _gray_planes(n: int, q: int) -> list[tuple[int, ...]]:
    """Neighbours differ in one section, so that a repair's planes form fewer ranges."""
    planes: list[tuple[int, ...]] = [()]
    for _ in range(-(-n // q)):
        planes = [(*rest, x) for x in range(q) for rest in (planes[::-1] if x % 2 else planes)]
    return planes


def _fits(k: int, m: int, q: int) -> bool:
    nodes = k + m + -(k + m) % q
    if nodes > Design.MAX_SHARDS:
        return False
    alpha: int = q ** (nodes // q)
    # Each uncoupled symbol is in the m checks of its plane, and has half of a pair's block.
    coefficients = alpha * nodes * (m + 4)
    most = min(Design.MAX_ALPHA, Design.MAX_STORED // (k + m))
    return alpha <= most and coefficients <= Design.MAX_COEFFICIENTS


def _refusal(k: int, m: int, q: int) -> str:
    if k + m > Design.MAX_SHARDS:
        return f"{k + m} shards are too many; at most {Design.MAX_SHARDS} work"
    options = [f"clay:k={k},m={m},d={k + s - 1}" for s in range(m, 1, -1) if _fits(k, m, s)][:1]
    options += [f"clay:k={j},m={m}" for j in range(k - 1, 0, -1) if _fits(j, m, m)][:1]
    return (
        f"alpha = {q}^{-(-(k + m) // q)} is too large: the limit is {Design.MAX_ALPHA:,}, or less "
        f"with many shards. Try {' or '.join([*options, f'rs:k={k},m={m}'])}"
    )
