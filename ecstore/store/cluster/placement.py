"""Chooses the slots for a version's shards, and works out what that survives. No I/O."""

import itertools
import random
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from ecstore.coding.code import Code
from ecstore.format.records import Slot, Striping

T = TypeVar("T")

_SHUFFLES = 24
_MAX_PATTERNS = 500


class Placement(NamedTuple):
    slots: tuple[int, ...]
    rotation: int


class Survival(NamedTuple):
    """How many nodes, and how many whole domains, can always be lost with everything readable."""

    nodes: int
    domains: int


def check_fit(code: Code, slots: Sequence[Slot]) -> None:
    """Refuse a code that these slots cannot hold safely."""
    if code.n > len(slots):
        raise ValueError(
            f"{code.spec} needs {code.n} nodes, one for each shard, but the pool has {len(slots)}"
        )
    domain, shards = Counter(s.domain for s in _deal(_by_domain(slots))[: code.n]).most_common(1)[0]
    if code.secrecy and shards > code.secrecy:
        raise ValueError(
            f"{code.spec} hides the data from whoever sees up to {code.secrecy} of its shards, but "
            f"the domain {domain!r} would hold {shards}. Use nodes in more domains, raise `nodes=` "
            f"to {shards}, or give nodes that really are separate their own `domain=`"
        )


def place(code: Code, slots: Sequence[Slot], online: Collection[int], seed: bytes) -> Placement:
    """Spread the shards over the domains as evenly as can be, varying by `seed` where harmless."""
    check_fit(code, slots)
    domains = _by_domain(slots)
    available = _by_domain([slot for slot in slots if slot.id in online])
    if _counts(_deal(available)[: code.n]) == _counts(_deal(domains)[: code.n]):
        domains = available
    interchangeable = _is_threshold(code)
    # Moving the shards of any other code about would make more sets of lost nodes fatal.
    if interchangeable or len(slots) > code.n:
        chance = random.Random(seed)
        chance.shuffle(domains)
        for members in domains:
            chance.shuffle(members)
    ring = _deal(domains)
    if not interchangeable:
        chosen = sorted(_by_domain(ring[: code.n]), key=len, reverse=True)
        layout = _layout(code, tuple(map(len, chosen)))
        return Placement(tuple(chosen[domain].pop(0).id for domain in layout), 0)
    best = _counts(ring[: code.n])
    if any(_counts((ring * 2)[i : i + code.n]) != best for i in range(len(ring))):
        ring = ring[: code.n]
    return Placement(tuple(slot.id for slot in ring), 1)


def survival(code: Code, slots: Sequence[Slot]) -> Survival:
    """Losses count as survived only if half the slots are left to vote."""
    by_id = {slot.id: slot for slot in slots}
    placement = place(code, slots, by_id, b"")
    spare_voters = len(slots) // 2
    sizes = itertools.accumulate(_counts(slots))
    by_vote = sum(lost <= spare_voters for lost in sizes)
    by_code, _ = _domain_tolerance(code, [by_id[i].domain for i in placement.slots[: code.n]])
    return Survival(min(code.tolerance, spare_voters), min(by_code, by_vote))


def overexposure(
    code: Code, striping: Striping, segments: Iterable[int], slots: Sequence[Slot], domain: str
) -> str | None:
    """Why a domain may not hold its slots' shards of a secret, counting all it ever held."""
    seen = {
        slot.id
        for slot in slots
        if slot.domain == domain
        or any(past.domain == domain and striping.epoch < past.until_epoch for past in slot.past)
    }
    for segment in itertools.islice(segments, len(striping.slots) if code.secrecy else 0):
        shards = sum(striping.slot_of(segment, shard) in seen for shard in range(code.n))
        if shards > code.secrecy:
            return (
                f"the domain {domain!r} would have seen {shards} shards, "
                f"and {code.spec} keeps its secret from only {code.secrecy}"
            )
    return None


def _is_threshold(code: Code) -> bool:
    """Whether only the number of lost shards matters, not which they are."""
    return not code.decodes(range(code.tolerance + 1, code.n)) and code.tolerance >= code.n - code.k


def _by_domain(slots: Iterable[Slot]) -> list[list[Slot]]:
    domains: dict[str, list[Slot]] = {}
    for slot in slots:
        domains.setdefault(slot.domain, []).append(slot)
    return list(domains.values())


def _deal(piles: Iterable[Iterable[T]]) -> list[T]:
    """One from each pile in turn."""
    return [item for turn in itertools.zip_longest(*piles) for item in turn if item is not None]


def _counts(slots: Iterable[Slot]) -> list[int]:
    return sorted(Counter(slot.domain for slot in slots).values(), reverse=True)


@lru_cache(maxsize=64)
def _layout(code: Code, sizes: tuple[int, ...]) -> Sequence[int]:
    """For each shard, which of the domains of these sizes should hold it."""
    if sizes[0] == 1 or len(sizes) == 1:
        return _deal([domain] * size for domain, size in enumerate(sizes))
    return max(_layouts(code, sizes), key=lambda layout: _domain_tolerance(code, layout))


def _layouts(code: Code, sizes: tuple[int, ...]) -> Iterator[list[int]]:
    """Each group spread over the domains, each group kept in one, and some in between."""
    by_group = list(dict.fromkeys([*itertools.chain(*code.groups), *range(code.n)]))
    piles = [[domain] * size for domain, size in enumerate(sizes)]
    for order in (_deal(piles), list(itertools.chain(*piles))):
        layout = [domain for _, domain in sorted(zip(by_group, order, strict=True))]
        yield layout
    chance = random.Random(0)
    for _ in range(_SHUFFLES):
        yield chance.sample(layout, len(layout))


def _domain_tolerance(code: Code, domains: Sequence[object]) -> tuple[int, int]:
    """How many domains can always be lost, and how many of the next larger losses decode too."""
    sizes = Counter(domains)
    largest_first = [domain for domain, _ in sizes.most_common()]
    certain = sum(
        n <= code.tolerance for n in itertools.accumulate(map(sizes.__getitem__, largest_first))
    )
    if _is_threshold(code) or len(sizes) == len(domains):
        return certain, 0
    for lost in range(certain + 1, len(sizes)):
        patterns = list(itertools.islice(itertools.combinations(sizes, lost), _MAX_PATTERNS))
        survived = sum(
            code.decodes([shard for shard, domain in enumerate(domains) if domain not in gone])
            for gone in patterns
        )
        if survived < len(patterns) or len(patterns) == _MAX_PATTERNS:
            return lost - 1, survived
    return len(sizes) - 1, 0
