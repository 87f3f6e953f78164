"""What a code's usual operations fetch, by the plans that a pool would follow."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.coding.planner import fetch_cost

_SAMPLED_ROWS = 6


class Traffic(NamedTuple):
    amplification: float  # bytes fetched for each byte wanted
    requests: float


def whole_read(code: Code, price: float) -> Traffic:
    """Reading one segment with nothing lost. A request costs `price` sub-chunks."""
    return _traffic(code, code.message, (), price)


def repair(code: Code, price: float) -> Traffic:
    """Rebuilding one shard, averaged over the shards."""
    # Planning is slow for a large code, and shards whose repairs have one shape are alike.
    offers: list[set[tuple[float, ...]]] = [set() for _ in range(code.n)]
    for way in code.scheme.repairs:
        reads = [symbol for part in code.scheme.reads_of(way)[: way.need] for symbol in part]
        # At these prices, the costs tell the bytes, the ranges, and the gaps worth reading.
        offers[way.shard].add(tuple(fetch_cost(reads, code.alpha, p) for p in (0, 1, price)))
    kinds = [frozenset(offer) for offer in offers]
    alike = Counter(map(kinds.index, kinds))
    lost = [code.scheme.symbols_of([shard]) for shard in alike]
    costs = [_traffic(code, symbols, symbols, price) for symbols in lost]
    return Traffic(*(fmean(column, list(alike.values())) for column in zip(*costs, strict=True)))


def degraded_read(code: Code) -> float:
    """The blocks fetched to read one whose shard is lost, averaged over a few places."""
    counts = []
    for place in range(_SAMPLED_ROWS):
        # The second term moves each sample to another sub-chunk of its shard.
        row = place * len(code.message) // _SAMPLED_ROWS + place * code.alpha // _SAMPLED_ROWS
        wanted = [code.message[row % len(code.message)]]
        home = _inputs(code, wanted, (), 0)[-1] // code.alpha
        counts.append(len(_inputs(code, wanted, code.scheme.symbols_of([home]), 0)))
    return fmean(counts)


def _traffic(code: Code, wanted: Sequence[int], missing: Sequence[int], price: float) -> Traffic:
    """Like the reader, it reads across any gap that is cheaper than another request."""
    inputs = _inputs(code, wanted, missing, price)
    gaps = [b - a - 1 for a, b in pairwise(inputs) if a // code.alpha == b // code.alpha]
    bridged = [gap for gap in gaps if gap <= price]
    return Traffic((len(inputs) + sum(bridged)) / len(wanted), len(inputs) - len(bridged))


def _inputs(
    code: Code, wanted: Sequence[int], missing: Sequence[int], price: float
) -> tuple[int, ...]:
    plan = code.plan(frozenset(wanted), frozenset(missing), request_price=price)
    if plan is None:
        raise ValueError(f"{code.spec} does not survive the loss of one shard")
    return plan.inputs
