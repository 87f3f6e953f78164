"""Chooses the slots that hold a pool's names. No I/O."""

from collections import Counter
from collections.abc import Collection, Sequence

from ecstore.format.records import Slot
from ecstore.store.cluster.placement import vote_survival

_USUAL_VOTERS = 7


def choose_voters(
    slots: Sequence[Slot],
    tolerance: int,
    current: Collection[int] = (),
    offline: Collection[int] = (),
) -> tuple[int, ...]:
    """Enough to survive what the code does, spread over the domains, and else as they are now.

    A voter that is `offline` may stay one, but no other slot that is becomes one.
    """
    rest = [s for s in slots if not s.leaving and (s.id in current or s.id not in offline)]
    chosen, domains = [], Counter[str]()
    count = max(_USUAL_VOTERS, 2 * tolerance + 1)
    has_spare = len(rest) >= count and sum(not slot.leaving for slot in slots) > count
    for _ in range(min(len(rest), count)):
        slot = min(rest, key=lambda s: (domains[s.domain], s.id not in current, s.id in offline))
        rest.remove(slot)
        chosen.append(slot.id)
        domains[slot.domain] += 1
    # An odd number cannot be halved, so the larger of two domains would hold too many.
    if (
        has_spare
        and vote_survival(slots, [chosen[:-1]]).domains > vote_survival(slots, [chosen]).domains
    ):
        chosen.pop()
    return tuple(sorted(chosen))
