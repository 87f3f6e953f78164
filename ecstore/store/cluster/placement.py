"""Chooses the slots for a version's shards, and works out what that survives. No I/O."""

import itertools
import random
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from ecstore.coding.code import Code
from ecstore.format.records import Slot, Striping
from ecstore.store.cluster import weights

T = TypeVar("T")

_SHUFFLES = 24
_MAX_PATTERNS = 500
_LAST_RESORT = 1e-36  # far below the ratio of any two weights


class Placement(NamedTuple):
    slots: tuple[int, ...]
    rotation: int


class Survival(NamedTuple):
    """How many nodes, and how many whole domains, can always be lost with everything readable."""

    nodes: int
    domains: int


def check_fit(code: Code, slots: Sequence[Slot]) -> None:
    """Refuse a code that these slots cannot hold safely."""
    slots = [slot for slot in slots if not slot.leaving]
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
    """Spread the shards over the domains as evenly as can be, varying by `seed` where harmless.

    This is format 1's way, in which a version's segments go round all the slots.
    """
    check_fit(code, slots)
    slots = [slot for slot in slots if not slot.leaving]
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
        return _lay_out(code, ring[: code.n])
    best = _counts(ring[: code.n])
    if any(_counts((ring * 2)[i : i + code.n]) != best for i in range(len(ring))):
        ring = ring[: code.n]
    return Placement(tuple(slot.id for slot in ring), 1)


def place_by_weight(
    code: Code, slots: Sequence[Slot], unfit: Mapping[int, int], seed: bytes
) -> Placement:
    """Choose exactly n of these slots, spread as `place` spreads them.

    An `unfit` slot is taken only if the rule on domains leaves no other that ranks lower.
    """
    check_fit(code, slots)
    domains, chance, interchangeable = _by_domain(slots), random.Random(seed), _is_threshold(code)
    if len(slots) > code.n:
        places = weights.draw(_weights(domains, unfit), code.n, chance)
        domains = [[each[i] for i in chosen] for each, chosen in zip(domains, places, strict=True)]
    if interchangeable or len(slots) > code.n:
        domains = [chance.sample(each, len(each)) for each in chance.sample(domains, len(domains))]
    ring = _deal(domains)
    return Placement(tuple(s.id for s in ring), 1) if interchangeable else _lay_out(code, ring)


def shares(n: int, slots: Sequence[Slot]) -> dict[int, float]:
    """By slot id, how much of what is stored under a code of n shards each should hold."""
    domains, n = _by_domain(slots), min(n, len(slots))
    likely = itertools.chain(*weights.chances(_weights(domains, {}), n))
    return {s.id: p / n for s, p in zip(itertools.chain(*domains), likely, strict=True)}


def crowding(code: Code, domains: Sequence[object], segments: int = 1) -> tuple[int, ...]:
    """How much losing whole domains would cost a ring of slots in these domains. Less is better."""
    starts = range(min(segments, len(domains)) if len(domains) > code.n else 1)
    names = list(dict.fromkeys(domains))
    ring = [names.index(domain) for domain in domains] * 2
    return max(_crowding(code, tuple(ring[start : start + code.n])) for start in starts)


def survival(code: Code, slots: Sequence[Slot], voters: Iterable[Collection[int]] = ()) -> Survival:
    """Losses count as survived only if half of each set of voters is left. By default all vote."""
    vote = vote_survival(slots, voters or [[slot.id for slot in slots]])
    return Survival(*map(min, shard_survival(code, slots), vote))


def shard_survival(code: Code, slots: Sequence[Slot]) -> Survival:
    by_id = {slot.id: slot for slot in slots}
    placed = place(code, slots, by_id, b"").slots[: code.n]
    return Survival(code.tolerance, _domain_tolerance(code, [by_id[i].domain for i in placed])[0])


def vote_survival(slots: Sequence[Slot], voters: Iterable[Collection[int]]) -> Survival:
    def of_set(ids: Collection[int]) -> Survival:
        spare, sizes = len(ids) // 2, _counts(slot for slot in slots if slot.id in ids)
        return Survival(spare, sum(lost <= spare for lost in itertools.accumulate(sizes)))

    return Survival(*map(min, zip(*map(of_set, voters), strict=True)))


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


@lru_cache(maxsize=4096)
def _crowding(code: Code, domains: tuple[int, ...]) -> tuple[int, ...]:
    return -_domain_tolerance(code, domains)[0], *sorted(Counter(domains).values(), reverse=True)


def _weights(domains: Iterable[Iterable[Slot]], unfit: Mapping[int, int]) -> weights.Domains:
    return tuple(
        tuple(slot.weight * _LAST_RESORT ** unfit.get(slot.id, 0) for slot in each)
        for each in domains
    )


def _lay_out(code: Code, slots: Iterable[Slot]) -> Placement:
    """For a code whose shards are not interchangeable, on exactly these slots."""
    chosen = sorted(_by_domain(slots), key=len, reverse=True)
    layout = _layout(code, tuple(map(len, chosen)))
    return Placement(tuple(chosen[domain].pop(0).id for domain in layout), 0)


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
