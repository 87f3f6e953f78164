"""The code of HDFS-Xorbas: Reed-Solomon 10+4, and an XOR of each half of the data."""

from ecstore.coding import Design, codec, gf

from .parts import Checks, from_checks, quick_to_check, xor


def _suggest(n: int, losses: int, secrecy: int) -> list[str]:
    return ["xorbas"] if (n, losses) == (16, 4) and quick_to_check(n, losses, secrecy) else []


@codec(example="xorbas", suggest=_suggest)
def xorbas() -> Design:
    """Xorbas: 16 shards for 10 of data. It survives any 4 losses, and each repairs from 5."""
    reed_solomon = Checks(gf.vandermonde([int(gf.power(2, j)) for j in range(14)], 4), range(14))
    # Its first check is an XOR of all 14 shards, so the six parities form a group for free.
    groups = [[0, 1, 2, 3, 4, 14], [5, 6, 7, 8, 9, 15], [10, 11, 12, 13, 14, 15]]
    return from_checks(16, 4, [xor(group) for group in groups], [reed_solomon])
