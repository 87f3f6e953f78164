"""Times calls in turn, so that a machine's changing speed affects them all alike."""

import statistics
import time
from typing import NamedTuple


class Comparison(NamedTuple):
    """Median seconds per call, and the median of each round's ratio: above 1, ours is faster."""

    ours: float
    peer: float
    ratio: float


def in_turn(calls, *, rounds=9, seconds=0.02, before=lambda: None, clock=time.perf_counter):
    """For each call, its time in every round. A turn repeats its call for about `seconds`.

    `before` runs ahead of each turn, and is not timed.
    """
    # The first call pays for plans, imports and page faults.
    firsts = [_time(call, 1, before, clock) for call in calls]
    estimates = [
        first if first > 0.5 else _time(call, 1, before, clock)
        for call, first in zip(calls, firsts, strict=True)
    ]
    repeats = [max(1, round(seconds / max(estimate, 1e-6))) for estimate in estimates]
    times = [[] for _ in calls]
    turns = list(zip(calls, repeats, times, strict=True))
    for _ in range(rounds):
        for call, count, taken in turns:
            taken.append(_time(call, count, before, clock))
        turns.reverse()  # so that none always runs in the wake of another
    return times


def compare(ours, peer, **options):
    our_times, peer_times = in_turn([ours, peer], **options)
    ratios = [theirs / own for own, theirs in zip(our_times, peer_times, strict=True)]
    return Comparison(*map(statistics.median, (our_times, peer_times, ratios)))


def _time(call, count, before, clock):
    before()
    start = clock()
    for _ in range(count):
        call()
    return (clock() - start) / count
