"""Clay codes (Vajha et al., FAST 2018): MDS, with the least repair traffic that MDS allows.

Nodes sit on a grid of t sections of q, and a plane is a choice of one node in every section. A
node has a sub-chunk in each plane. Undoing a pairwise coupling leaves an MDS codeword per plane.

With a smaller alpha, a plane has fewer choices than there are sections, and sections share them
in turn. Nodes in the same place of such sections are twins: each gives the other's repair all
that it has. That code is MDS only for some couplings, so one is searched for.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ecstore.coding import ZERO, Design, codec, gf

from .parts import first_sound, gray_order, quick_to_check

_Grid = Sequence[int | None]
_Planes = Sequence[tuple[int, ...]]

_KNOWN_COUPLINGS = {(10, 4, 4): 13, (10, 4, 16): 13}  # by k, m and alpha; they spare the search
_SEARCH_BUDGET = 10**9  # field multiplications, roughly
_SMALL_EXAMPLES = "clay:k=10,m=4,alpha=4, the same with alpha=16, or clay:k=6,m=3,alpha=3"


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    k, m = n - losses, losses
    if k < 2 or m < 2 or not quick_to_check(n, m, 0):
        return
    if m ** -(-n // m) <= (64 if secrecy else 256):
        yield f"clay:k={k},m={m}"
    # With more patterns than 10+4 has, the search can take seconds.
    if k > m and math.comb(n, m) <= math.comb(14, 4) and quick_to_check(n, m, secrecy):
        yield f"clay:k={k},m={m},alpha={m}"


@codec(example="clay:k=4,m=2", suggest=_suggest)
def clay(k: int, m: int, d: int | None = None, alpha: int | None = None) -> Design:
    """Clay: survives any m losses like Reed-Solomon, and repairs from a part of d other shards."""
    if k < 1 or m < 2:
        raise ValueError("clay needs k of at least 1 and m of at least 2; for less, use rs")
    n = k + m
    d = n - 1 if d is None else d
    if not k < d < n:
        raise ValueError(f"d must be from k+1 to n-1, here {k + 1} to {n - 1}")
    q = d - k + 1
    if alpha is not None and (n > Design.MAX_SHARDS or alpha != q ** -(-n // q)):
        if d != n - 1:
            raise ValueError("a smaller alpha needs all the other shards as helpers; leave d out")
        return _with_small_alpha(k, m, alpha)
    if not _fits(k, m, q):
        raise ValueError(_refusal(k, m, q))
    design = Design(n, k, q ** -(-n // q))
    grid, planes = _grid(n, q), gray_order(q, -(-n // q))
    checks = gf.vandermonde(range(len(grid)), m)
    for plane in _uncouple(design, grid, planes):
        design.check(checks, plane)
    design.key_subcode = partial(_key_subcode, design, q)
    _declare_repairs(design, grid, planes, d)
    return design


def _with_small_alpha(k: int, m: int, alpha: int) -> Design:
    n = Design(k + m, k, alpha).n
    sections = -(-n // m)
    powers = [m**digits for digits in range(1, sections + 1) if m**digits <= Design.MAX_ALPHA]
    if alpha not in powers:
        raise ValueError(f"alpha must be a power of m: one of {', '.join(map(str, powers))}")
    digits = powers.index(alpha) + 1
    grid = [*range(n), *[None] * (-n % m)]
    planes = [(choice * sections)[:sections] for choice in gray_order(m, digits)]
    checks = gf.vandermonde([int(gf.power(2, node)) for node in range(len(grid))], m)

    def build(coupling: int) -> Design:
        design = Design(n, k, alpha)
        design.promise(m)
        for plane in _uncouple(design, grid, planes, coupling):
            design.check(checks, plane)
        _declare_repairs(design, grid, planes, n - 1)
        return design

    if known := _KNOWN_COUPLINGS.get((k, m, alpha)):
        return build(known)
    tries = max(1, _SEARCH_BUDGET // (math.comb(n, m) * (m * alpha) ** 3))
    return first_sound(map(build, range(2, 256)[:tries]), _SMALL_EXAMPLES)


def _uncouple(design: Design, grid: _Grid, planes: _Planes, coupling: int = 2) -> list[list[int]]:
    """Declare the coupled pairs, and give each plane's uncoupled symbols."""
    q, digits = _shape(grid, planes)
    position = {plane[:digits]: z for z, plane in enumerate(planes)}

    def coupled(node: int, z: int) -> int:
        shard = grid[node]
        return ZERO if shard is None else design.stored(shard, z)

    uncoupled = [[coupled(node, z) for node in range(len(grid))] for z in range(len(planes))]
    for z, plane in enumerate(planes):
        for node in range(len(grid)):
            y, x = divmod(node, q)
            if x < plane[y]:
                mate, digit = y * q + plane[y], y % digits
                mate_z = position[(*plane[:digit], x, *plane[digit + 1 : digits])]
                uncoupled[z][node], uncoupled[mate_z][mate] = pair = design.auxiliary(2)
                sources = [coupled(node, z), coupled(mate, mate_z)]
                design.define(pair, [[1, coupling], [coupling, 1]], sources)
    return uncoupled


def _declare_repairs(design: Design, grid: _Grid, planes: _Planes, d: int) -> None:
    q, digits = _shape(grid, planes)
    for shard in range(design.n):
        node = grid.index(shard)
        y, x = divmod(node, q)
        section, twins = grid[y * q : (y + 1) * q], grid[node % (q * digits) :: q * digits]
        # The rest of its section must help; any others will do.
        helpers = sorted(set(range(design.n)) - {shard}, key=lambda h: (h not in section, h))
        part = [z for z, plane in enumerate(planes) if plane[y] == x]
        reads = {helper: range(design.alpha) if helper in twins else part for helper in helpers}
        design.repair(shard, reads, need=d)


def _shape(grid: _Grid, planes: _Planes) -> tuple[int, int]:
    """The nodes in a section, and how many of a plane's choices are free."""
    q = len(grid) // len(planes[0])
    return q, round(math.log(len(planes), q))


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
    planes = gray_order(q, -(-n // q))
    uncoupled = _uncouple(design, _grid(n, q), planes)
    for z, (plane, symbols) in enumerate(zip(planes, uncoupled, strict=True)):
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
