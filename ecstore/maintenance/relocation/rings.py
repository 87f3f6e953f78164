"""Works out which slots a relocated version takes, so that few of its shards move. No I/O."""

import random
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from ecstore.format.records import Slot, Striping
from ecstore.store.cluster.placement import Placement, crowding, place_by_weight
from ecstore.store.data.layout import Striped
from ecstore.store.write.slot_choice import Unfit


def ring_of(striped: Striped) -> Placement:
    """Without the slots that a short version's segments never came round to."""
    slots, rotation = striped.striping.slots, striped.striping.rotation
    return Placement(slots[: striped.code.n + (striped.segments - 1) * rotation], rotation)


def restriped(striping: Striping, placement: Placement) -> Striping:
    return striping.model_copy(update=placement._asdict())


def bytes_by_slot(striped: Striped, placement: Placement | None = None) -> Counter[int]:
    """What it takes up on each slot, as it lies or as it would."""
    striping = restriped(striped.striping, placement) if placement else striped.striping
    last, turn = striped.segments - 1, len(striping.slots)
    full = striped.segment(0).stored_size
    sizes = {index: len(range(index, last, turn)) * full for index in range(min(last, turn))}
    held: Counter[int] = Counter()
    for index, size in (sizes | {last: striped.segment(last).stored_size}).items():
        for shard in range(striped.code.n):
            held[striping.slot_of(index, shard)] += size
    return held


def bytes_moved(striped: Striped, placement: Placement) -> int:
    """Of the shards that must be sent. The others are copied on their nodes."""
    old, new = striped.striping, restriped(striped.striping, placement)
    return sum(
        striped.segment(index).stored_size
        * sum(
            old.secret or old.slot_of(index, s) != new.slot_of(index, s)
            for s in range(striped.code.n)
        )
        for index in range(striped.segments)
    )


def crowding_of(striped: Striped, ring: Sequence[int], slots: Sequence[Slot]) -> tuple[int, ...]:
    """A place that no slot fills counts as a domain of its own."""
    domains = {slot.id: slot.domain for slot in slots}
    return crowding(striped.code, [domains.get(slot, slot) for slot in ring], striped.segments)


def vacate(
    striped: Striped,
    every: Sequence[Slot],
    slots: Sequence[Slot],
    unfit: Mapping[int, Unfit],
    seed: bytes,
) -> Placement:
    """Put it on those of `slots` that are online, and that are not full if it can be.

    Raises `ValueError` if they cannot hold its code.
    """
    code, (ring, rotation) = striped.code, ring_of(striped)
    fresh = place_by_weight(code, slots, unfit, seed)
    if code.secrecy:  # every shard is sent anyway
        return fresh
    bearable = max(crowding_of(striped, each, every) for each in (ring, fresh.slots))
    usable = [slot for slot in slots if unfit.get(slot.id) != Unfit.OFFLINE]
    # A ring of format 1 may be longer than n, and leave no slot over to put in another's place.
    for kept in dict.fromkeys([ring, ring[: code.n]]):
        filled = _fill(striped, kept, usable, unfit, random.Random(seed))
        if filled and crowding_of(striped, filled, slots) <= bearable:
            return Placement(filled, rotation)
    return fresh


def _fill(
    striped: Striped,
    old: Collection[int],
    slots: Sequence[Slot],
    unfit: Mapping[int, Unfit],
    chance: random.Random,
) -> tuple[int, ...] | None:
    staying = {slot.id for slot in slots if unfit.get(slot.id) != Unfit.FULL}
    ring = [slot if slot in staying else -1 - place for place, slot in enumerate(old)]
    for place, was in enumerate(old):
        if ring[place] >= 0:
            continue
        costs = {}
        for slot in (s for s in slots if s.id == was or not (s.id in ring or s.id in old)):
            ring[place] = slot.id
            crowded = crowding_of(striped, ring, slots)
            # Of equals, each comes first as often as its weight asks.
            luck = chance.expovariate(slot.weight)
            costs[slot.id] = crowded, unfit.get(slot.id, 0), slot.id != was, luck
        if not costs:
            return None
        ring[place] = min(costs, key=costs.__getitem__)
    return tuple(ring)
