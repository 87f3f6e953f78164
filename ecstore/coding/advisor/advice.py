"""Ranks the codes that the codecs suggest for a pool, by what the store would do with them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import StrEnum
from fractions import Fraction
from typing import Protocol

from pydantic import BaseModel

from ecstore.coding.advisor import traffic
from ecstore.coding.advisor.needs import DEFAULT_OBJECT_SIZE, Needs
from ecstore.coding.advisor.traffic import Traffic
from ecstore.coding.code import Code
from ecstore.coding.registry import get_code, suggestions
from ecstore.coding.scheme import MAX_SHARDS

_USUAL_WIDEST = 20  # more shards save little space, and add requests to every read and write
_TB, _GB = 10**12, 10**9


class Store(Protocol):
    """The rules of the layers above, for the pool in question."""

    inline_size: int

    def segment_size(self, code: Code) -> int: ...

    def request_bytes(self, code: Code, width: int) -> int:
        """How many bytes the reader would rather fetch than make one more request."""

    def domains_survived(self, code: Code) -> int: ...

    def write_margin(self, code: Code) -> int: ...


class Ranking(StrEnum):
    COST = "cost"
    OVERHEAD = "overhead"
    REPAIR = "repair"
    REQUESTS = "requests"
    DEGRADED = "degraded"
    DURABILITY = "durability"


class Option(BaseModel, frozen=True):
    spec: str
    overhead: float  # bytes stored for each byte
    survives_domains: int  # lost, with everything still readable
    writable_without: int  # domains that may be down while writes go on
    repair_bytes: float  # read for each byte rebuilt
    repair_requests: float  # for each shard rebuilt
    degraded_blocks: float  # fetched to read one block of a lost shard
    nines: float
    yearly_cost: float  # of a TB


class Advice(BaseModel, frozen=True):
    options: list[Option]  # the best first
    object_size: int  # that the figures are for
    inline: bool  # whether the usual object is too small to be coded at all
    assumptions: list[str]


_MEASURES: dict[Ranking, Callable[[Option], float]] = {
    Ranking.COST: lambda option: option.yearly_cost,
    Ranking.OVERHEAD: lambda option: option.overhead,
    Ranking.REPAIR: lambda option: option.repair_bytes,
    Ranking.REQUESTS: lambda option: option.repair_requests,
    Ranking.DEGRADED: lambda option: option.degraded_blocks,
    Ranking.DURABILITY: lambda option: -option.nines,
}


def advise(needs: Needs, store: Store, ranking: Ranking = Ranking.COST) -> Advice:
    """Ties are settled by the other measures, in the order of `Ranking`."""
    inline = needs.object_size <= store.inline_size and not needs.secure
    if inline:
        needs = replace(needs, object_size=DEFAULT_OBJECT_SIZE)
    options = [_assess(code, needs, store) for code in _candidates(needs)]
    options = [option for option in options if option.survives_domains >= needs.tolerate]
    if not options:
        raise ValueError("no installed codec has a code for this; ask for fewer losses or secrets")
    options.sort(key=lambda option: [round(_MEASURES[m](option), 6) for m in (ranking, *Ranking)])
    return Advice(
        options=options,
        object_size=needs.object_size,
        inline=inline,
        assumptions=_assumptions(needs),
    )


def _candidates(needs: Needs) -> Iterator[Code]:
    for n in _widths(needs):
        losses, secrecy = needs.held_by(needs.tolerate, n), needs.held_by(needs.secure, n)
        precode = f"+secure:nodes={secrecy}" if secrecy else ""
        for spec in suggestions(n, losses, secrecy):
            try:
                code = get_code(spec + precode)
            except ValueError:  # such as a search that finds nothing at this size
                continue
            if code.n == n and code.losses.tolerance.method != "sampled":
                yield code


def _widths(needs: Needs) -> list[int]:
    """The numbers of shards to try, judged by what an MDS code would cost.

    They are the fewest and the most that take the least space, the cheapest of all, and the
    cheapest of up to half the fewest.
    """
    widest = max(_USUAL_WIDEST, 3 * (needs.tolerate + needs.secure))

    def data(n: int) -> int:
        return n - needs.held_by(needs.tolerate, n) - needs.held_by(needs.secure, n)

    def cost(n: int) -> tuple[float, float]:
        k = n - needs.held_by(needs.tolerate, n)
        reads = Traffic(k / data(n), k), Traffic(k, k)
        return _yearly_cost(needs, n, n / data(n), 1, *reads), n / data(n)

    widths = [n for n in range(2, min(needs.nodes, widest, MAX_SHARDS) + 1) if data(n) > 0]
    if not widths:
        return []
    least = min(Fraction(n, data(n)) for n in widths)
    leanest = [n for n in widths if Fraction(n, data(n)) == least]
    halves = sorted((n for n in widths if n <= (leanest[0] + 1) // 2), key=cost)
    return sorted({leanest[0], leanest[-1], min(widths, key=cost), *halves[:1]})


def _assess(code: Code, needs: Needs, store: Store) -> Option:
    segment = min(needs.object_size, store.segment_size(code))
    width = -(-segment // len(code.message))
    price = store.request_bytes(code, width) / width
    overhead = code.scheme.stored / len(code.message)
    read, repair = traffic.whole_read(code, price), traffic.repair(code, price)
    segments = math.ceil(needs.object_size / segment)
    survives = store.domains_survived(code)
    return Option(
        spec=code.spec,
        overhead=overhead,
        survives_domains=survives,
        writable_without=_writable_without(code, needs, store.write_margin(code)),
        repair_bytes=repair.amplification,
        repair_requests=repair.requests,
        degraded_blocks=traffic.degraded_read(code),
        nines=needs.nines(survives, _next_share(code, needs)),
        yearly_cost=_yearly_cost(needs, code.n, overhead, segments, read, repair),
    )


def _writable_without(code: Code, needs: Needs, margin: int) -> int:
    """A write needs a majority of the nodes, and shards that survive `margin` more losses."""
    return sum(
        2 * needs.held_by(down, needs.nodes) < needs.nodes
        and needs.held_by(down, code.n) <= code.tolerance - margin
        for down in range(1, needs.domains)
    )


def _next_share(code: Code, needs: Needs) -> float:
    """With spare nodes, placement varies, so every set of them is the worst for some object."""
    if not code.n == needs.nodes == needs.domains or code.tolerance >= needs.nodes // 2:
        return 0.0
    _, tested, survived = code.losses.tally(code.tolerance + 1)
    return survived / tested


def _yearly_cost(
    needs: Needs, n: int, overhead: float, segments: int, read: Traffic, repair: Traffic
) -> float:
    """Of a TB that is written once, read once, kept for a year and repaired as nodes fail."""
    prices, rate = needs.prices, needs.failure_rate
    fetched = read.amplification + rate * overhead * repair.amplification
    gets = segments * (read.requests + rate * n * repair.requests)
    puts = (segments * n + needs.nodes) * (1 + rate)  # every node takes the manifest
    by_size = (12 * overhead * prices.storage + fetched * prices.egress) * _TB / _GB
    return by_size + (gets * prices.get + puts * prices.put) / 1e6 * _TB / needs.object_size


def _assumptions(needs: Needs) -> list[str]:
    unit, prices = needs.unit, needs.prices
    return [
        f"Each {unit} fails for good at a rate of {needs.failure_rate * 100:g}% a year, "
        f"independently, and is replaced and refilled in {needs.repair_days:g} days with any code.",
        "N nines is a chance of 10^-N a year that something in the pool becomes unreadable, as "
        "too few shards are left or fewer than half the nodes can vote.",
        "Shared causes, unnoticed rot, degraded writes and mistakes are left out, and are likelier "
        "than that: use nines only to compare codes.",
        "The cost is of a TB written once, read once, kept a year and repaired, at "
        f"{prices.storage:g} a GB-month, {prices.egress:g} a GB read, {prices.get:g} a million "
        f"GETs and {prices.put:g} a million PUTs. Processor time is left out.",
    ]
