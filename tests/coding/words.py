"""Real codewords to test plans against, and a rank oracle that shares nothing with the solver."""

import random

import numpy as np

from ecstore.coding.kernel import MULTIPLY

WIDTH = 5


def symbols(code, shards):
    return frozenset(code.scheme.symbols_of(shards))


class Word:
    """One encoding of seeded data."""

    def __init__(self, code):
        self.code = code
        self.data = random.Random(code.spec).randbytes(len(code.message) * WIDTH)
        self.shards = [bytes(shard) for shard in code.encode(self.data)]
        self.rows = dict(enumerate(_rows(b"".join(self.shards))))
        self.rows.update(zip(code.message, _rows(self.data), strict=True))

    def decode_without(self, lost):
        kept = {i: shard for i, shard in enumerate(self.shards) if i not in lost}
        return bytes(self.code.decode(kept, len(self.data)))

    def plan(self, wanted, missing, **options):
        """The plan, once it has been seen to give the right bytes from readable symbols alone."""
        wanted, missing = frozenset(wanted), frozenset(missing)
        plan = self.code.plan(wanted, missing, **options)
        if plan is None:
            return None
        assert not set(plan.inputs) & missing - options.get("held", set())
        assert plan.inputs == tuple(sorted(set(plan.inputs)))
        assert all(symbol < self.code.n * self.code.alpha for symbol in plan.inputs)
        assert plan.outputs == tuple(sorted(wanted - set(plan.inputs)))
        result = bytearray(len(plan.outputs) * WIDTH)
        plan.run([b"".join(self.rows[symbol] for symbol in plan.inputs)], [result], WIDTH)
        assert _rows(result) == [self.rows[symbol] for symbol in plan.outputs]
        return plan

    def repair(self, shard, also_missing=(), **options):
        lost = symbols(self.code, [shard])
        return self.plan(lost, lost | set(also_missing), **options)

    def helpers(self, plan):
        return {symbol // self.code.alpha for symbol in plan.inputs}


def generator(code):
    """Each stored and message symbol's row, over the message and then the random symbols."""
    free = np.eye(len(code.scheme.free), dtype=np.uint8)
    wanted = sorted({*range(code.scheme.stored), *code.message})
    return dict(zip(wanted, code.solver.evaluate(free, wanted), strict=True))


def rank(rows):
    """Fraction-free elimination."""
    work, found = np.array(list(rows), np.uint8), 0
    while work.any():
        row, column = np.argwhere(work)[0]
        work = MULTIPLY[work[row, column]][work] ^ MULTIPLY[work[:, column]][:, work[row]]
        found += 1
    return found


def _rows(data):
    return [bytes(data[start : start + WIDTH]) for start in range(0, len(data), WIDTH)]
