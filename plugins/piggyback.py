"""Piggybacked Reed-Solomon, after Hitchhiker (Rashmi et al., SIGCOMM 2014).

The halves of the shards are two codewords, a and b. Each parity but the first carries, on its b,
a sum of one group's a. Decoding b uncovers those sums, and each gives a lost a of its group.
"""

from collections.abc import Iterator

from ecstore.coding import Design, codec, gf

from .parts import quick_to_check, runs

_A, _B = 0, 1


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    if 2 <= losses <= n - losses and quick_to_check(n, losses, secrecy):
        yield f"piggyback:k={n - losses},m={losses}"


@codec(example="piggyback:k=10,m=4", suggest=_suggest)
def piggyback(k: int, m: int) -> Design:
    """Piggyback: survives any m losses, and repairs a data shard from about two thirds of k."""
    if not 2 <= m <= k:
        raise ValueError("m must be from 2 to k; for others, use rs or clay")
    design = Design(k + m, k, alpha=2)
    design.promise(m)
    a, b = ([design.stored(shard, half) for shard in range(k + m)] for half in (_A, _B))
    rows, plain_b, (last_a,) = (
        gf.cauchy(range(k, k + m), range(k)),
        design.auxiliary(m - 1),
        design.auxiliary(1),
    )
    design.define([*a[k:-1], last_a], rows, a[:k])
    design.define([b[k], *plain_b], rows, b[:k])
    # The piggybacks are parts of the last parity's a. Adding its b to that cancels the last part,
    # and with the others uncovered, what remains is a sum of the shards in no group.
    design.define([a[-1]], [[1, 1]], [last_a, b[-1]])
    *groups, rest = runs(_sizes(k, m))
    for parity, (group, plain) in enumerate(zip(groups, plain_b, strict=True), k + 1):
        design.define([b[parity]], [[1, *rows[-1, group]]], [plain, *(a[s] for s in group)])
        _declare_repairs(design, group, {parity: [_B]})
    _declare_repairs(design, rest, {p: [_B] for p in range(k + 1, k + m - 1)} | {k + m - 1: [_A]})
    return design


def _declare_repairs(design: Design, group: range, carriers: dict[int, list[int]]) -> None:
    for shard in group:
        others = (other for other in range(design.k + 1) if other != shard)
        design.repair(shard, {s: [_A, _B] if s in group else [_B] for s in others} | carriers)


def _sizes(k: int, m: int) -> list[int]:
    """The m-1 groups and then the shards in none, such that repairs read the least in all."""
    splits = [
        [(k - rest + i) // (m - 1) for i in range(m - 1)] + [rest] for rest in range(k - m + 2)
    ]
    return min(splits, key=lambda sizes: sum(size**2 for size in sizes) + sizes[-1] * (m - 2))
