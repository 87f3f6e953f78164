"""Compares what a code survives with what the pool's own code does."""

from functools import lru_cache

from ecstore.coding.code import Code
from ecstore.errors import StorageError
from ecstore.format.records import Slot, UnsupportedFormatError
from ecstore.store.cluster.placement import survival
from ecstore.store.pool import Pool


async def weakness(pool: Pool, code: Code) -> str | None:
    """A warning, if files under this code survive fewer losses than the pool's others."""
    descriptor = pool.members.descriptor
    if code.fingerprint == descriptor.code:
        return None
    try:
        own = await pool.codes.choose(None)
    except (StorageError, UnsupportedFormatError):  # whatever needs that code reports it
        return None
    return await pool.runtime.compute(_compare, code, own, descriptor.slots, pool.name)


@lru_cache(maxsize=64)
def _compare(code: Code, own: Code, slots: tuple[Slot, ...], pool: str) -> str | None:
    try:
        given, usual = survival(code, slots), survival(own, slots)
    except ValueError:  # it does not fit, which a write refuses by itself
        return None
    for unit, has, should in zip(("node", "domain"), given, usual, strict=True):
        if has < should:
            return (
                f"{code.spec} survives the loss of {has} {unit}{'s' * (has != 1)}, fewer than the "
                f"{should} of {pool}'s own code, {own.spec}"
            )
    return None
