"""Chooses the slots that hold a pool's names. No I/O."""

from collections import Counter
from collections.abc import Collection, Sequence

from ecstore.format.records import Slot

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
    for _ in range(min(len(rest), max(_USUAL_VOTERS, 2 * tolerance + 1))):
        slot = min(rest, key=lambda s: (domains[s.domain], s.id not in current, s.id in offline))
        rest.remove(slot)
        chosen.append(slot.id)
        domains[slot.domain] += 1
    return tuple(sorted(chosen))
