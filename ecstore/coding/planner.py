"""Chooses what to fetch: the cheapest of the few ways worth trying, by bytes and requests."""

from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import pairwise
from typing import Any

from ecstore.coding.compiler import compile_rules
from ecstore.coding.kernel import Program
from ecstore.coding.lazy import lazy
from ecstore.coding.rules import Rules
from ecstore.coding.scheme import Repair, Scheme
from ecstore.coding.solver import Solver


class Plan:
    """What to fetch, and how to compute the rest from it.

    Attributes:
        inputs: The stored symbols to fetch, in order, with the wanted ones that are simply read.
        outputs: The wanted symbols that are computed, in order.
    """

    def __init__(self, inputs: Iterable[int], outputs: Iterable[int], rules: Rules) -> None:
        self.inputs = tuple(sorted(inputs))
        self.outputs = tuple(sorted(outputs))
        self._rules = rules

    def run(self, sources: Sequence[Any], targets: Sequence[Any], width: int) -> None:
        """Fill the outputs from the inputs. Each buffer holds whole rows of `width` bytes."""
        if self.outputs:
            self.program.run(sources, targets, width)

    @lazy
    def program(self) -> Program:
        return compile_rules(self._rules, self.inputs, self.outputs)


def find_plan(
    solver: Solver,
    wanted: frozenset[int],
    missing: frozenset[int],
    held: frozenset[int],
    avoid: frozenset[int],
    price: float,
) -> Plan | None:
    scheme = solver.scheme
    readable = frozenset(range(scheme.stored)) - missing | held

    def without(shards: Iterable[int], only_declared: bool = False) -> Plan | None:
        usable = readable.difference(scheme.symbols_of(shards)) | held
        return _cheapest(solver, wanted, usable, held, price, only_declared)

    # Any other repair would show a watcher more than the code allows for, so it comes last.
    if scheme.secret_repairs and (plan := without(avoid, True) or without((), True)):
        return plan
    plan = without(avoid)
    if plan is not None or not avoid:
        return plan
    # Some of the avoided shards must be read. Do without each one that can be spared.
    plan, spared = without(()), set[int]()
    for shard in sorted(avoid) if plan is not None and len(avoid) > 1 else ():
        if leaner := without(spared | {shard}):
            plan = leaner
            spared.add(shard)
    return plan


def fetch_cost(symbols: Iterable[int], alpha: int, price: float) -> float:
    """Sub-chunks plus requests, reading across any gap that is cheaper than a new request."""
    ordered = sorted(symbols)
    cost = len(ordered) + price * bool(ordered)
    for before, after in pairwise(ordered) if price else ():
        cost += min(after - before - 1, price) if before // alpha == after // alpha else price
    return cost


def _cheapest(
    solver: Solver,
    wanted: frozenset[int],
    usable: frozenset[int],
    held: frozenset[int],
    price: float,
    only_declared: bool,
) -> Plan | None:
    """Solve from each declared repair, from k whole shards, and from all there is."""
    scheme = solver.scheme
    read, outputs = wanted & usable, wanted - usable
    if not outputs:
        return Plan(read, (), {})
    free = read | held

    def cost(symbols: Set[int]) -> float:
        return fetch_cost((symbols | read) - held, scheme.alpha, price)

    declared = [reads | free for reads in _declared(scheme, outputs, usable, free)]
    others = [] if only_declared else [_whole_shards(scheme, usable, free), usable]
    in_full = len(outputs) == scheme.alpha * len({symbol // scheme.alpha for symbol in outputs})
    plans = []
    for known in sorted(dict.fromkeys(declared + others), key=cost):
        derived = solver.derive(outputs, known, free & known)
        if derived is None:
            continue
        rules, leaves = derived
        work = sum(len(rule.sources) for rule in rules.values())
        plans.append((cost(leaves), work, Plan(leaves | read, outputs, rules)))
        # Solving is slow for a large code, so stop where the rest cannot be expected to win.
        if in_full and (known in declared or len(leaves - free) <= len(outputs)):
            break
    return min(plans, key=lambda entry: entry[:2])[2] if plans else None


def _whole_shards(scheme: Scheme, usable: frozenset[int], free: frozenset[int]) -> frozenset[int]:
    def preference(shard: int) -> tuple[int, int]:
        symbols = scheme.symbols_of([shard])
        return -len(usable.intersection(symbols)), -len(free.intersection(symbols))

    shards = sorted(range(scheme.n), key=preference)[: scheme.k]
    return usable.intersection(scheme.symbols_of(shards))


def _declared(
    scheme: Scheme, outputs: frozenset[int], usable: frozenset[int], free: frozenset[int]
) -> Iterator[frozenset[int]]:
    """Each repair of the one lost shard, or else the first repair of each lost shard together."""
    lost = {symbol // scheme.alpha for symbol in outputs}
    ways: dict[int, list[frozenset[int]]] = {}
    for repair in scheme.repairs:
        if repair.shard in lost and (reads := _helpers(scheme, repair, usable)):
            ways.setdefault(repair.shard, []).append(reads)
    if len(ways) < len(lost):
        return
    if len(lost) == 1:
        yield from ways[min(lost)]
    else:
        yield frozenset().union(*(min(way, key=lambda r: len(r - free)) for way in ways.values()))


def _helpers(scheme: Scheme, repair: Repair, usable: frozenset[int]) -> frozenset[int] | None:
    present = [reads for reads in scheme.reads_of(repair) if usable.issuperset(reads)]
    return frozenset().union(*present[: repair.need]) if len(present) >= repair.need else None
