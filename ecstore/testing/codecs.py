"""The conformance kit for codecs: call `check_codec("mycodec:k=4")` from a test."""

import math
import random
from collections.abc import Iterable, Sequence
from itertools import combinations

from ecstore.coding.code import Code
from ecstore.coding.registry import build_code
from ecstore.coding.secrecy import audit
from ecstore.errors import DataLossError

_WIDTH = 67  # more than one vector, and odd
_PATTERN_SYMBOLS = 20_000  # a larger code is given fewer patterns


def check_codec(spec: str, *, patterns: int = 40) -> None:
    """Put an installed codec through real bytes, and raise `AssertionError` if it misbehaves.

    Each kind of loss is tried in up to `patterns` ways. A spec that does not build at all raises
    `ValueError`.
    """
    built = build_code(spec)
    _require(
        build_code(built.spec).definition == built.definition,
        f"{built.spec} builds a different code each time",
    )
    # Everything runs on the stored definition, as it would once the plugin has gone.
    trial = _Trial(Code.from_definition(built.definition), patterns)
    trial.check_sizes()
    trial.check_losses()
    trial.check_range_reads()
    trial.check_repairs()
    trial.check_groups()
    trial.check_secrecy()


class _Trial:
    def __init__(self, code: Code, patterns: int) -> None:
        self.code = code
        self.draw = random.Random(code.spec)
        self.count = min(patterns, max(2, _PATTERN_SYMBOLS // code.scheme.symbols))
        self.data = self.draw.randbytes(len(code.message) * _WIDTH)
        self.shards = code.encode(self.data)
        self.rows = dict(enumerate(_rows(b"".join(self.shards))))
        self.rows.update(zip(code.message, _rows(self.data), strict=True))

    def check_sizes(self) -> None:
        code, rows = self.code, len(self.code.message)
        for size in (0, 1, rows - 1, rows, rows + 1, 130 * rows - 1):
            data = self.draw.randbytes(size)
            kept = dict(enumerate(code.encode(data)[code.tolerance :], code.tolerance))
            self._require(code.decode(kept, size) == data, f"changes data of {size} bytes")

    def check_losses(self) -> None:
        """Within its tolerance it decodes. Beyond, it gives the data or an error."""
        code = self.code
        for losses in (code.tolerance, code.tolerance + 1):
            for lost in self._patterns(losses):
                kept = {i: shard for i, shard in enumerate(self.shards) if i not in lost}
                try:
                    right = code.decode(kept, len(self.data)) == self.data
                except DataLossError:
                    right = losses > code.tolerance and not code.decodes(kept)
                self._require(right, f"does not decode without shards {sorted(lost)}")

    def check_range_reads(self) -> None:
        for lost in self._patterns(self.code.tolerance):
            symbol = self.draw.choice(self.code.message)
            missing = self.code.scheme.symbols_of(lost)
            self._require(
                self._rebuilds([symbol], missing),
                f"cannot read symbol {symbol} without shards {sorted(lost)}",
            )

    def check_repairs(self) -> None:
        scheme = self.code.scheme
        for shard in self.draw.sample(range(scheme.n), min(scheme.n, self.count)):
            lost = scheme.symbols_of([shard])
            if self.code.tolerance:
                self._require(self._rebuilds(lost, lost), f"cannot rebuild shard {shard}")
        for repair in scheme.repairs:
            reads = [symbol for part in scheme.reads_of(repair)[: repair.need] for symbol in part]
            self._require(
                self._rebuilds_from(repair.shard, reads),
                f"declares a repair of shard {repair.shard} that does not rebuild it",
            )

    def check_groups(self) -> None:
        for group in self.code.groups:
            for shard in group:
                self._require(
                    self._rebuilds_from(shard, self.code.scheme.symbols_of(set(group) - {shard})),
                    f"declares a group {list(group)} that cannot rebuild its shard {shard}",
                )

    def check_secrecy(self) -> None:
        leak = audit(self.code.solver).leak
        self._require(leak is None, f"leaks the data from {leak}")

    def _patterns(self, losses: int) -> Iterable[Sequence[int]]:
        shards = range(self.code.n)
        if math.comb(len(shards), losses) <= self.count:
            return combinations(shards, losses)
        return [self.draw.sample(shards, losses) for _ in range(self.count)]

    def _rebuilds_from(self, shard: int, reads: Iterable[int]) -> bool:
        scheme = self.code.scheme
        return self._rebuilds(scheme.symbols_of([shard]), set(range(scheme.stored)) - set(reads))

    def _rebuilds(self, wanted: Iterable[int], missing: Iterable[int]) -> bool:
        plan = self.code.plan(frozenset(wanted), frozenset(missing))
        if plan is None:
            return False
        result = bytearray(len(plan.outputs) * _WIDTH)
        plan.run([b"".join(self.rows[symbol] for symbol in plan.inputs)], [result], _WIDTH)
        return _rows(bytes(result)) == [self.rows[symbol] for symbol in plan.outputs]

    def _require(self, condition: bool, problem: str) -> None:
        _require(condition, f"{self.code.spec} {problem}")


def _rows(data: bytes) -> list[bytes]:
    return [data[start : start + _WIDTH] for start in range(0, len(data), _WIDTH)]


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)
