"""Systematic Cauchy Reed-Solomon. Its parity equals that of ISA-L's `gf_gen_cauchy1_matrix`."""

from collections.abc import Iterator

import numpy as np

from ecstore.coding import Design, codec, gf


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    return (f"rs:k={n - m},m={m}" for m in (losses, losses + 1) if m < n)


@codec(example="rs:k=4,m=2", suggest=_suggest)
def rs(k: int, m: int) -> Design:
    """Reed-Solomon: any k of the k+m shards decode. The fastest code; a repair reads k shards."""
    if k < 1:
        raise ValueError("k must be at least 1")
    design = Design(k + m, k)
    design.define(range(k, k + m), gf.cauchy(range(k, k + m), range(k)), range(k))
    design.key_subcode = lambda nodes, repairs: None if repairs else _subcode(k + m, k, nodes)
    return design


def _subcode(n: int, k: int, smaller: int) -> Design:
    """The codewords whose polynomial has a degree below `smaller`.

    Shard j of the Cauchy code holds f(j) over the product of (j + i) for the other i below k. So
    these are the smaller Cauchy code's, with shard j divided by the factors that it lacks.
    """
    design = Design(n, smaller)
    parity = gf.cauchy(range(smaller, n), range(smaller))
    checks = np.hstack([parity, np.eye(n - smaller, dtype=np.uint8)])
    for point in range(smaller, k):
        checks = gf.multiply(checks, [(shard ^ point) or 1 for shard in range(n)])
    design.check(checks, range(n))
    return design
