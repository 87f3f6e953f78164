"""A Gabidulin code cut into groups of any sizes, each with an XOR (Rawat et al.; Kadhe).

A shard's alpha sub-chunks are one element of GF(256^alpha). Multiplying by a constant of that
field is a small matrix over GF(256), so only building the code needs the larger field.
"""

from functools import cache
from itertools import accumulate, count

import numpy as np

from ecstore.coding import Design, Matrix, codec, gf

from .parts import declare_group, runs

_MAX_ALPHA = 8


@codec(example="gabidulin:k=9,groups=4-4-3")
def gabidulin(k: int, groups: tuple[int, ...]) -> Design:
    """Gabidulin: every shard is in a group, of any size, and all that the groups allow decodes."""
    length = sum(groups)
    if min(groups) < 1 or not 1 <= k <= length <= 8 * _MAX_ALPHA:
        raise ValueError(
            f"the groups must add up to between k and {8 * _MAX_ALPHA}, with none empty, "
            "as in gabidulin:k=9,groups=4-4-3"
        )
    design = Design(length + len(groups), k, -(-length // 8))
    # The most shards that fall short of k are the smallest groups, each with its XOR.
    design.promise(design.n - k - sum(rank < k for rank in accumulate(sorted(groups))))
    for parity, group in enumerate(runs(groups), length):
        for z in range(design.alpha):
            design.check([[1] * (len(group) + 1)], [design.stored(s, z) for s in (*group, parity)])
        declare_group(design, [*group, parity])
    points, rows = _binary_basis(design.alpha)[:length], []
    for _ in range(length - k):
        rows.append(np.hstack(points))
        points = [gf.matmul(point, point) for point in points]
    if rows:
        design.check(np.vstack(rows), range(length * design.alpha))
    return design


def _binary_basis(alpha: int) -> list[Matrix]:
    """Elements of GF(256^alpha), as matrices, of which no XOR is zero."""
    powers = [np.eye(alpha, dtype=np.uint8)]
    for _ in range(alpha - 1):
        powers.append(gf.matmul(_companion(alpha), powers[-1]))
    return [gf.multiply(1 << bit, power) for power in powers for bit in range(8)]


@cache
def _companion(degree: int) -> Matrix:
    """Multiplication by x, modulo an irreducible polynomial over GF(256)."""
    import galois  # slow to import, and a stored code never comes here

    # galois keeps one mode for each primitive element, and 2 is that of the compiled field which
    # certifies codes. These few products are done sooner without compiling.
    field = galois.GF(
        2**8, irreducible_poly=0x11D, primitive_element=4, verify=False, compile="python-calculate"
    )
    tails = (gf.seeded(f"gabidulin {attempt}", degree) for attempt in count())
    matrix = np.eye(degree, k=-1, dtype=np.uint8)
    matrix[:, -1] = next(
        tail for tail in tails if galois.Poly([*tail, 1], field, order="asc").is_irreducible()
    )
    return matrix
