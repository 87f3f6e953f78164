"""The coset precode: what is stored is the message plus a random word of a key subcode.

A view of the shards leaks nothing exactly when it has the same rank on the keys as on everything.
The form is systematic: the inner code's first symbols are the keys themselves, and each of the
others is a message symbol plus the key word's symbol there.
"""

import math
from itertools import combinations

import numpy as np

from ecstore.coding import Design, Matrix, gf, precode

_MAX_KEYS = 2048  # beyond this, even one view is too slow to certify
_MAX_VIEWS = 2000  # a try passes with a chance of about exp(-views / 256)
_MAX_TRIES = 20_000
_MAX_WORK = 10**9  # field multiplications
_VIEWS_AT_ONCE = 64


@precode(example="clay:k=4,m=2+secure:nodes=1")
def secure(inner: Design, nodes: int, repairs: int = 0) -> Design:
    """Secrecy with no keys to keep: any `nodes` shards show nothing of the content."""
    if inner.random:
        raise ValueError("the inner code already has a precode")
    if not nodes + repairs:
        raise ValueError("nodes=0 hides nothing; use nodes=1 or leave +secure out")
    if nodes + repairs >= inner.k:
        most = f"nodes={inner.k - 1} is the most" if inner.k > 1 else "k=2 is the least"
        raise ValueError(f"{inner.k} shards hold everything, so no room is left; {most} that works")
    _require_few_keys((nodes + repairs) * inner.alpha, inner.alpha)
    if inner.key_subcode and (subcode := inner.key_subcode(nodes, repairs)):
        _require_few_keys(len(subcode.message), inner.alpha)
        _use_subcode(inner, subcode)
    else:
        _use_matrix(inner, _search(inner, nodes, repairs))
    inner.secrecy, inner.secret_repairs, inner.key_subcode = nodes, repairs, None
    return inner


def _require_few_keys(keys: int, alpha: int) -> None:
    if keys > _MAX_KEYS:
        most = _MAX_KEYS // alpha
        advice = f"+secure:nodes={most}" if most else "clay:k=10,m=4+secure:nodes=1"
        raise ValueError(f"it needs {keys:,} random sub-chunks, over {_MAX_KEYS:,}; try {advice}")


def _use_subcode(design: Design, subcode: Design) -> None:
    key_word, keys = design.embed(subcode), set(subcode.message)
    if not keys < set(design.message) or max(design.message) >= design.n * design.alpha:
        raise ValueError("the message of a key subcode must be part of a stored message")
    masked = [symbol for symbol in design.message if symbol not in keys]
    design.random, design.message = sorted(keys), design.auxiliary(len(masked))
    for key in design.random:
        design.define([key_word[key]], [[1]], [key])
    for symbol, plain in zip(masked, design.message, strict=True):
        design.define([symbol], [[1, 1]], [plain, key_word[symbol]])


def _use_matrix(design: Design, masks: Matrix) -> None:
    keys = masks.shape[1]
    design.random, masked = design.message[:keys], design.message[keys:]
    design.message = design.auxiliary(len(masked))
    for symbol, plain, row in zip(masked, design.message, masks, strict=True):
        design.define([symbol], [[1, *row]], [plain, *design.random])


def _search(inner: Design, nodes: int, repairs: int) -> Matrix:
    """Each masked symbol's mix of the keys, such that the rank test passes for every view."""
    if repairs > len(inner.repair_reads()):
        raise ValueError("watching a repair of this code shows all the data; use repairs=0")
    if not _affordable(inner, nodes, repairs):
        raise ValueError(f"the search for a key subcode would be too long; {_advice(inner, nodes)}")
    generator = inner.generator()
    bases = [gf.reduce(generator[view])[0] for view in _views(inner, nodes, repairs)]
    ranks = np.array([len(basis) for basis in bases])
    keys, total = int(ranks.max()), len(inner.message)
    if keys == total:
        raise ValueError("one such view shows all the data; use fewer nodes or repairs")
    views = np.array([np.pad(basis, ((0, keys - len(basis)), (0, 0))) for basis in bases])
    together = min(64, math.ceil(math.exp(len(views) / 256) / 4))
    for attempt in range(_MAX_TRIES // together):
        tries = gf.seeded(f"secure {attempt}", together, total - keys, keys)
        for start in range(0, len(views), _VIEWS_AT_ONCE):
            batch = slice(start, start + _VIEWS_AT_ONCE)
            if len(tries):
                tries = tries[(_key_ranks(views[batch], tries) == ranks[batch]).all(axis=1)]
        if len(tries):
            return np.asarray(tries[0])
    raise ValueError(f"the search found no key subcode; {_advice(inner, nodes - 1)}")


def _views(inner: Design, nodes: int, repairs: int) -> list[list[int]]:
    reads = inner.repair_reads()
    return [
        sorted(set().union(*map(reads.__getitem__, watched), *map(inner.shard, seen)))
        for watched in combinations(reads, repairs)
        for seen in combinations([s for s in range(inner.n) if s not in watched], nodes)
    ]


def _key_ranks(views: Matrix, tries: Matrix) -> np.ndarray:
    """For each try at the masks, each view's rank on the keys alone."""
    count, masked, keys = tries.shape
    mixed = gf.matmul(views[:, :, keys:].reshape(-1, masked), np.hstack(list(tries)))
    stack = views[:, :, :keys] ^ np.moveaxis(mixed.reshape(-1, keys, count, keys), 2, 0)
    return np.asarray(gf.pivots(stack.reshape(-1, keys, keys)).sum(axis=1)).reshape(count, -1)


def _affordable(inner: Design, nodes: int, repairs: int) -> bool:
    reads, total = inner.repair_reads(), len(inner.message)
    views = math.comb(len(reads), repairs) * math.comb(inner.n - repairs, nodes)
    keys = min(total, nodes * inner.alpha + repairs * max(map(len, reads.values()), default=0))
    if views > _MAX_VIEWS or keys > _MAX_KEYS:
        return False
    tests = views + math.exp(views / 256) * min(views, 256)
    return (tests * keys + inner.n * inner.alpha / keys) * keys * total <= _MAX_WORK


def _advice(inner: Design, nodes: int) -> str:
    for fewer in range(max(nodes, 1), 0, -1):
        if inner.key_subcode or _affordable(inner, fewer, 0):
            return f"+secure:nodes={fewer} works on this code"
    return "try a smaller code, or clay:k=10,m=4+secure:nodes=1"
