"""What a code costs and what it survives, all worked out from its checks."""

from collections import Counter
from itertools import pairwise

from pydantic import BaseModel

from ecstore.coding.code import Code
from ecstore.coding.losses import Method
from ecstore.coding.secrecy import audit, repair_reads

_LEVELS_BEYOND = 4


class Survival(BaseModel, frozen=True):
    """Of the ways to lose this many shards, those that decode. A sample if tested < patterns."""

    losses: int
    patterns: int
    tested: int
    survived: int
    share: float


class ShardRepair(BaseModel, frozen=True):
    """Rebuilding one shard with the fewest bytes, while all the others are there."""

    shard: int
    sub_chunks: int
    shards_read: float  # the bytes, in shard sizes
    relative_to_rs: float  # over what Reed-Solomon reads: all the data
    helpers: int
    requests: int  # one for each contiguous range


class Secrecy(BaseModel, frozen=True):
    """What may be seen with no leak, by the rank test on `views_tested` of the `views`."""

    nodes: int
    repairs: int
    watchable: list[int]  # the shards whose repairs `repairs` covers
    views: int
    views_tested: int
    leak: str | None  # a view that refutes the code's claim; nodes and repairs are then 0


class Bound(BaseModel, frozen=True):
    """How far the code is from the best possible. A gap of 0 meets the bound."""

    name: str
    measure: str
    limit: float
    actual: float
    gap: float


class Explanation(BaseModel, frozen=True):
    spec: str
    fingerprint: str
    n: int
    k: int
    alpha: int
    capacity: float  # the data that it holds, in shards
    overhead: float  # bytes stored for each byte of data
    groups: list[list[int]]
    tolerance: int
    tolerance_method: Method
    beyond: list[Survival]
    repairs: list[ShardRepair]  # of each shard that can be rebuilt
    secrecy: Secrecy
    bounds: list[Bound]


def explain(code: Code) -> Explanation:
    tolerance, method = code.losses.tolerance
    repairs = [repair for shard in range(code.n) if (repair := _repair(code, shard))]
    return Explanation(
        spec=code.spec,
        fingerprint=code.fingerprint,
        n=code.n,
        k=code.k,
        alpha=code.alpha,
        capacity=len(code.message) / code.alpha,
        overhead=code.scheme.stored / len(code.message),
        groups=[list(group) for group in code.groups],
        tolerance=tolerance,
        tolerance_method=method,
        beyond=_beyond(code, tolerance),
        repairs=repairs,
        secrecy=_secrecy(code),
        bounds=_bounds(code, tolerance, repairs),
    )


def _beyond(code: Code, tolerance: int) -> list[Survival]:
    levels = []
    for losses in range(tolerance + 1, min(code.n, tolerance + _LEVELS_BEYOND) + 1):
        if code.scheme.fewest_shards <= code.n - losses < code.k:
            break  # fewer than k shards, which only a slow search could show to be hopeless
        tally = code.losses.tally(losses)
        share = tally.survived / tally.tested
        levels.append(Survival(losses=losses, share=share, **tally._asdict()))
        if not share:
            break
    return levels


def _repair(code: Code, shard: int) -> ShardRepair | None:
    lost = frozenset(code.scheme.symbols_of([shard]))
    plan = code.plan(lost, lost)
    if plan is None:
        return None
    reads = [divmod(symbol, code.alpha) for symbol in plan.inputs]
    joined = sum(after == (helper, z + 1) for (helper, z), after in pairwise(reads))
    return ShardRepair(
        shard=shard,
        sub_chunks=len(reads),
        shards_read=len(reads) / code.alpha,
        relative_to_rs=len(reads) / len(code.scheme.free),
        helpers=len({helper for helper, _ in reads}),
        requests=len(reads) - joined,
    )


def _secrecy(code: Code) -> Secrecy:
    views, tested, leak = audit(code.solver)
    repairs = 0 if leak else code.secret_repairs
    return Secrecy(
        nodes=0 if leak else code.secrecy,
        repairs=repairs,
        watchable=list(repair_reads(code.scheme)) if repairs else [],
        views=views,
        views_tested=tested,
        leak=str(leak) if leak else None,
    )


def _bounds(code: Code, tolerance: int, repairs: list[ShardRepair]) -> list[Bound]:
    n, k = code.n, -(-len(code.scheme.free) // code.alpha)
    bounds = [_bound("Singleton", "losses always survived", n - k, tolerance)]
    if len(repairs) < n:
        return bounds
    # The code's locality: the fewest helpers with which enough shards to decode can be repaired.
    counts = sorted({max(1, repair.helpers) for repair in repairs})
    r = min(
        k, next(c for c in counts if code.decodes([x.shard for x in repairs if x.helpers <= c]))
    )
    measure = f"losses always survived, when data is repaired from {r} shards"
    bounds.append(_bound("locality", measure, n - k + 1 - -(-k // r), tolerance))
    profile = Counter(max(1, x.helpers) for x in repairs if x.shard in code.message)
    if code.alpha == 1 and profile.total() == k and len(profile) > 1:
        measure = "losses always survived, when data shards differ in how many repair them"
        groups = sum(-(-count // helpers) for helpers, count in profile.items())
        bounds.append(_bound("unequal locality", measure, n - k + 1 - groups, tolerance))
    # The cut-set bound is for MDS codes: a local repair can undercut it by giving up tolerance.
    if tolerance == n - k and len(code.scheme.free) == k * code.alpha:
        read = sum(repair.shards_read for repair in repairs) / n
        helpers = max(repair.helpers for repair in repairs)
        d = helpers if helpers > k else n - 1
        measure = f"shards read by a repair from up to {d} helpers"
        bounds.append(_bound("cut-set", measure, d / (d - k + 1), read))
    return bounds


def _bound(name: str, measure: str, limit: float, actual: float) -> Bound:
    gap = round(abs(limit - actual), 9)
    return Bound(name=name, measure=measure, limit=limit, actual=actual, gap=gap)
