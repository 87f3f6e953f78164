"""Pyramid codes with groups of any sizes (Kadhe and Sprintson, "Codes with Unequal Locality")."""

from collections.abc import Iterator

from ecstore.coding import Design, codec

from .parts import Layer, quick_to_check, require_shards, runs, split_parities


def _suggest(n: int, losses: int, secrecy: int) -> Iterator[str]:
    if (k := n - losses - 2) >= 6 and quick_to_check(n, losses, secrecy):
        yield f"pyramid:groups={k // 3}-{(k + 1) // 3}-{(k + 2) // 3},g={losses - 1}"


@codec(example="pyramid:groups=2-2-3-4,g=3", suggest=_suggest)
def pyramid(
    *, groups: tuple[int, ...] = (), locality: tuple[int, ...] = (), g: int, delta: int = 2
) -> Design:
    """Pyramid: groups of any sizes that each mend delta-1 losses alone, and g global parities."""
    if bool(groups) == bool(locality):
        raise ValueError("give either groups=2-2-3-4, or a requirement such as locality=0-3-3")
    require_shards(sum(groups) + sum(locality))
    sizes = groups or _greedy_groups(locality)
    if not sizes or min(sizes) < 1 or delta < 2:
        raise ValueError("each group needs a data shard or more, and delta must be at least 2")
    return split_parities(sum(sizes), [Layer(runs(sizes), delta - 1)], g)


def _greedy_groups(locality: tuple[int, ...]) -> list[int]:
    """The fewest groups in which `locality[j - 1]` data shards repair from j shards or fewer."""
    sizes: list[int] = []
    left_over = 0
    for size in range(len(locality), 0, -1):
        count, left_over = divmod(locality[size - 1] + left_over, size)
        sizes += [size] * count
    return sizes[::-1]
