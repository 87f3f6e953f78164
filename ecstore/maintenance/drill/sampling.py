"""What a drill reads when there is too much to read it all. No I/O."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from random import Random

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.store.data.layout import Striped


@dataclass(frozen=True)
class Limits:
    max_files: int = 50
    max_bytes: int = 128 * 2**20
    """Of content, shared among the files, and read once for each set."""
    max_sets: int = 20
    """Of each size."""
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("max_files", "max_bytes", "max_sets"):
            if type(value := getattr(self, name)) is not int or value < 1:
                raise ValueError(f"{name} must be a whole number, 1 or more, not {value!r}")


def pick_sets(members: Sequence[str], size: int, most: int, chance: Random) -> list[Sequence[str]]:
    """Every set of that size, or `most` different ones."""
    if math.comb(len(members), size) <= most:
        return list(itertools.combinations(members, size))
    picked: set[tuple[int, ...]] = set()
    while len(picked) < most:
        picked.add(tuple(sorted(chance.sample(range(len(members)), size))))
    return [tuple(members[index] for index in indices) for indices in sorted(picked)]


def pick_files(
    files: Mapping[str, Entry], damaged: Collection[str], most: int, chance: Random
) -> list[str]:
    """The damaged first. Then each kind of version in turn, so that none crowds out another."""
    paths = chance.sample(sorted(files), len(files))
    kinds = [[path for path in paths if files[path].kind == kind] for kind in keys.KINDS]
    dealt = filter(None, itertools.chain(*itertools.zip_longest(*kinds)))
    return sorted(sorted(dealt, key=lambda path: path not in damaged)[:most])


def fair_share(sizes: Collection[int], budget: int) -> int:
    """The most that one file may take, once the smaller ones have had all they need."""
    for index, size in enumerate(sorted(sizes)):
        share = budget // (len(sizes) - index)
        if size > share:
            return share
        budget -= size
    return max(sizes, default=0)


def pick_ranges(
    striped: Striped, allowance: int, damaged: Collection[int], chance: Random
) -> list[range]:
    """About `allowance` bytes: whole segments, the damaged first, then a part of each shard."""
    size, step, k = striped.entry.size, striped.striping.segment_size, striped.code.k
    count = -(-size // step)
    drawn = chance.sample(range(count), min(count, allowance // step + 2))
    ranges = []
    for index in dict.fromkeys([*sorted(damaged), *drawn]):
        segment = range(index * step, min(size, (index + 1) * step))
        if len(segment) > allowance:
            shard, width = -(-len(segment) // k), max(1, allowance // k)
            offset = chance.randrange(shard - width + 1)
            ranges += [segment[at + offset :][:width] for at in range(0, len(segment), shard)]
            break
        ranges.append(segment)
        allowance -= len(segment)
    return [part for part in ranges if part]
