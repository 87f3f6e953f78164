"""What the built-in codecs share."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ecstore.coding import Design, Matrix, gf

MAX_COSETS = 17
_QUICK_PATTERNS = 20_000
_QUICK_VIEWS = 300  # the secure precode's search grows exponentially with these


class Checks(NamedTuple):
    """`matrix` times the symbols at these positions is zero."""

    matrix: Matrix
    positions: Sequence[int]


class Layer(NamedTuple):
    """A partition of the data shards, and how many parities each of its groups gets."""

    groups: Sequence[Sequence[int]]
    parities: int


def xor(positions: Sequence[int]) -> Checks:
    return Checks(np.ones((1, len(positions)), np.uint8), positions)


def runs(sizes: Iterable[int]) -> list[range]:
    """Consecutive ranges of these sizes, from 0."""
    result: list[range] = []
    for size in sizes:
        start = result[-1].stop if result else 0
        result.append(range(start, start + size))
    return result


def require_shards(n: int) -> None:
    """Call it before any work that grows with n."""
    if n > Design.MAX_SHARDS:
        raise ValueError(f"it needs too many shards; at most {Design.MAX_SHARDS} work")


def declare_group(design: Design, members: Sequence[int], need: int | None = None) -> None:
    """Any `need` of the others rebuild a member. By default it takes them all."""
    design.groups.append(members)
    for shard in members:
        design.repair(shard, [other for other in members if other != shard], need)


def from_checks(
    n: int, losses: int, local: Sequence[Checks], wide: Sequence[Checks] = ()
) -> Design:
    """The code that meets these checks, with its positions renumbered to put the data first.

    Each of the `local` checks is MDS, and makes a group that repairs itself.
    """
    data = information_set(n, [*local, *wide])
    if not data:
        raise ValueError("the checks leave no room for data; use more shards or fewer parities")
    shard_at = {p: shard for shard, p in enumerate(dict.fromkeys([*data, *range(n)]))}
    design = Design(n, len(data))
    design.promise(losses)
    for _, positions in wide:
        # With the checks inside it, a block mends several losses from the fewest shards.
        inside = [block for block in (*local, *wide) if set(block.positions) <= set(positions)]
        design.check(
            gf.reduce(_joined(n, inside)[:, positions])[0], [shard_at[p] for p in positions]
        )
    for matrix, positions in local:
        design.check(matrix, [shard_at[p] for p in positions])
        declare_group(design, sorted(shard_at[p] for p in positions), len(positions) - len(matrix))
    return design


def information_set(n: int, blocks: Sequence[Checks]) -> list[int]:
    """The earliest positions from which these checks determine all the others."""
    determined = {n - 1 - lead for lead in gf.reduce(_joined(n, blocks)[:, ::-1])[1]}
    return [position for position in range(n) if position not in determined]


def _joined(n: int, blocks: Sequence[Checks]) -> Matrix:
    rows = [np.zeros((0, n), np.uint8)]
    for matrix, positions in blocks:
        rows.append(np.zeros((len(matrix), n), np.uint8))
        rows[-1][:, positions] = matrix
    return np.vstack(rows)


def split_parities(k: int, layers: Sequence[Layer], g: int) -> Design:
    """Take an MDS code, keep g of its parities whole, and cut each other one along a layer.

    A parity is the sum of its pieces, so this survives as many losses as the MDS code does.
    """
    design = Design(k + sum(len(groups) * parities for groups, parities in layers) + g, k)
    m = sum(layer.parities for layer in layers) + g
    design.promise(m)
    rows = gf.cauchy(range(k, k + m), range(k))
    rows = gf.multiply(rows, gf.invert(rows[0]))  # the first is then a plain XOR
    shard = k
    for groups, count in layers:
        for group in groups:
            pieces = range(shard, shard + count)
            design.define(pieces, rows[:count, group], group)
            declare_group(design, [*group, *pieces], len(group))
            shard += count
        rows = rows[count:]
    design.define(range(shard, design.n), rows, range(k))
    return design


def grid_lines(cells: int, width: int, directions: int) -> list[list[list[int]]]:
    """A grid's rows, then its columns, then diagonals. No two lines share more than one cell."""
    height = -(-cells // width)
    most = 1 + next(
        slopes
        for slopes in range(1, width + 1)
        if slopes == width or any(slopes * rise % width == 0 for rise in range(1, height))
    )
    if directions > most:
        raise ValueError(
            f"a grid {width} wide and {height} high has only {most} sets of lines that cross "
            "once; a square with a prime side has the most"
        )
    places = [divmod(cell, width) for cell in range(cells)]
    labels = [[row for row, _ in places]]
    labels += [[(x + slope * y) % width for y, x in places] for slope in range(directions - 1)]
    return [
        [[cell for cell in range(cells) if label[cell] == line] for line in sorted(set(label))]
        for label in labels
    ]


def gray_order(base: int, digits: int) -> list[tuple[int, ...]]:
    """Neighbours differ in one digit, so that the sub-chunks of a repair form fewer ranges."""
    words: list[tuple[int, ...]] = [()]
    for _ in range(digits):
        words = [(*rest, x) for x in range(base) for rest in (words[::-1] if x % 2 else words)]
    return words


def subfield_coset(index: int) -> Matrix:
    """GF(256) splits into 17 multiples of its subfield GF(16), which share nothing but zero."""
    return gf.multiply(gf.power(2, index), [gf.power(2, 17 * i) for i in range(15)])


def first_sound(designs: Iterable[Design], working: str) -> Design:
    """The first that keeps its promise. `working` names sizes for which one does."""
    for design in designs:
        if design.keeps_promise():
            return design
    raise ValueError(f"no constants were found that make this size safe; try {working}")


def quick_to_check(n: int, losses: int, secrecy: int) -> bool:
    """Whether a code is small enough to suggest: the advisor builds every suggestion."""
    return math.comb(n, losses) <= _QUICK_PATTERNS and math.comb(n, secrecy) <= _QUICK_VIEWS
