"""Hierarchical locality: Reed-Solomon checks, with the first cut by group and the next by site."""

from ecstore.coding import Design, codec, gf

from .parts import Checks, from_checks, require_shards, runs, xor


@codec(example="hierarchical:sites=2,groups=3,r=3,g=2", specialist=True)
def hierarchical(sites: int, groups: int, r: int, g: int) -> Design:
    """Hierarchical: one loss repairs from r shards of its group, and two inside their site."""
    if min(sites, groups) < 1 or r < 2:
        raise ValueError("sites and groups must be at least 1, and r at least 2")
    n = sites * groups * (r + 1)
    require_shards(n)
    if g >= (room := sites * (groups * r - 1)):
        raise ValueError(f"g must be below {room} here, to leave room for data")
    powers = gf.vandermonde(range(n), g + 2)
    local = [xor(group) for group in runs([r + 1] * (sites * groups))]
    wide = [Checks(powers[1:2, site], site) for site in runs([n // sites] * sites)]
    return from_checks(n, g + 2, local, [*wide, Checks(powers[2:], range(n))])
