"""Locally regenerating codes with MSR groups (Rawat et al.): an outer code over Clay codes."""

from ecstore.coding import Design, codec, gf

from .clay import clay
from .parts import declare_group, first_sound, require_shards, runs

_EXAMPLE = "local-msr:k=7,groups=3,r=3,delta=3"
_MAX_ALPHA = 27
_TRIES = 16


@codec(example=_EXAMPLE, specialist=True)
def local_msr(k: int, groups: int, r: int, delta: int) -> Design:
    """Locally regenerating: groups that are each a Clay code of r+delta-1 shards."""
    require_shards(groups * (r + delta - 1))
    if delta < 3 or not 1 <= r <= k <= groups * r:
        raise ValueError("delta must be at least 3, and k from r to groups * r")
    if (delta - 1) ** -(-(r + delta - 1) // (delta - 1)) > _MAX_ALPHA:
        raise ValueError("the groups are too large; r up to 6 works with delta=3")
    local = clay(k=r, m=delta - 1)
    return first_sound((_build(k, groups, local, attempt) for attempt in range(_TRIES)), _EXAMPLE)


def _build(k: int, groups: int, local: Design, attempt: int) -> Design:
    r, m = local.k, local.n - local.k
    design = Design(groups * local.n, k, local.alpha)
    design.promise(design.n - k - (k - 1) // r * m)
    rows = gf.seeded(f"local-msr {attempt}", groups * r - k, k)
    for z in range(design.alpha):
        outer = [design.stored(shard, z) for shard in range(groups * r)]
        design.define(outer[k:], rows, outer[:k])
    parts = runs([r] * groups + [m] * groups)
    for data, parities in zip(parts[:groups], parts[groups:], strict=True):
        design.embed(local, [*data, *parities])
        declare_group(design, [*data, *parities], need=r)  # for when several are lost
    return design
