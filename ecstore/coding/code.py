"""A code ready for use: encode, decode, plan reads, and say what it survives."""

import math
import operator
import warnings
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Any, Self

from blake3 import blake3

from ecstore.coding.encoder import Encoder, byte_view, new_buffer
from ecstore.coding.lazy import lazy
from ecstore.coding.losses import Losses
from ecstore.coding.planner import Plan, find_plan
from ecstore.coding.scheme import Scheme
from ecstore.coding.solver import Solver
from ecstore.errors import DataLossError

_NOTHING: frozenset[int] = frozenset()
_CACHED_SYMBOLS = 1 << 17  # a plan's size follows the code's, so large codes keep fewer
_MAX_MARGIN_PATTERNS = 100_000


class Code:
    """An erasure code. It holds no data, and threads may share it.

    Attributes:
        spec: The canonical spec that built it.
        n: The number of shards.
        k: How many shards' worth of data they hold. Under a precode, the inner code's.
        alpha: The sub-chunks in a shard. Stored symbol `shard * alpha + i` is the i-th of them.
        message: The symbol of each message row. One that is not stored is at least n * alpha.
        secrecy: How many shards may be seen with no leak.
        secret_repairs: How many shards' cheap repairs may be watched besides. If any, a repair
            must fetch exactly what its plan names.
        groups: Shards that repair one another.
    """

    def __init__(self, scheme: Scheme, tolerance: int | None = None) -> None:
        if tolerance is not None and not 0 <= tolerance <= scheme.n - scheme.fewest_shards:
            raise ValueError(f"{scheme.spec} cannot survive {tolerance} losses")
        self.scheme = scheme
        self.spec, self.n, self.k, self.alpha = scheme.spec, scheme.n, scheme.k, scheme.alpha
        self.message, self.groups = scheme.message, scheme.groups
        self.secrecy, self.secret_repairs = scheme.secrecy, scheme.secret_repairs
        self._tolerance = tolerance
        self._message = frozenset(scheme.message)
        self._shards = frozenset(range(scheme.n))
        plans = min(1024, max(8, _CACHED_SYMBOLS // scheme.stored))
        self._plan = lru_cache(maxsize=plans)(self._find_plan)
        self._decoding = lru_cache(maxsize=plans)(self._find_decoding)
        self._decodes = lru_cache(maxsize=4096)(self._find_decodes)
        self._survives = lru_cache(maxsize=4096)(self._find_survives)

    @classmethod
    def from_definition(cls, definition: bytes, tolerance: int | None = None) -> Self:
        """The code with this `definition`, with no plugin. A `tolerance` is taken on trust."""
        return cls(Scheme.from_bytes(bytes(definition)), tolerance)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_definition, (self.definition, self._tolerance)

    def __repr__(self) -> str:
        return f"<Code {self.spec}>"

    @lazy
    def definition(self) -> bytes:
        """All that is needed to read, write and repair, as canonical bytes."""
        return self.scheme.to_bytes()

    @lazy
    def fingerprint(self) -> str:
        return blake3(self.definition).hexdigest(16)

    @lazy
    def solver(self) -> Solver:
        return Solver(self.scheme)

    @lazy
    def losses(self) -> Losses:
        return Losses(self.solver)

    @lazy
    def _encoder(self) -> Encoder:
        return Encoder(self.solver)

    @property
    def tolerance(self) -> int:
        """How many lost shards it always survives. It warns if only a sample says so."""
        if self._tolerance is None:
            losses, method = self.losses.tolerance
            if method == "sampled":
                warnings.warn(
                    f"{self.spec} is too large to check in full: that it survives any {losses} "
                    "losses rests on a sample of them, which is not proof",
                    stacklevel=2,
                )
            self._tolerance = losses
        return self._tolerance

    def encode(self, data: Any, out: Any | None = None) -> list[memoryview]:
        """The n shards, as views of `data` where possible.

        `out` is a flat buffer for the shards that must be computed, of `out_size` bytes or more.
        """
        return self._encoder.encode(data, out)

    def out_size(self, size: int) -> int:
        """The bytes of `out` that encoding `size` bytes fills."""
        return self._encoder.computed_rows * -(-size // len(self.message))

    def decode(self, shards: Mapping[int, Any], size: int) -> memoryview:
        """The `size` bytes that these shards encode. It trusts them: check them first."""
        if size < 0:
            raise ValueError(f"size must be 0 or more, not {size}")
        width = -(-size // len(self.message))
        views = {shard: byte_view(buffer) for shard, buffer in shards.items()}
        present = self._shard_set(views)
        for shard, view in views.items():
            if len(view) != self.alpha * width:
                raise ValueError(
                    f"shard {shard} has {len(view):,} bytes, but {self.spec} gives "
                    f"{self.alpha * width:,} for a size of {size:,}"
                )
        decoding = self._decoding(present)
        if decoding is None:
            raise DataLossError(f"shards {sorted(present)} are not enough to decode {self.spec}")
        return decoding.run(views, width)[:size]

    def decodes(self, shards: Collection[int]) -> bool:
        """Whether these shards determine the message."""
        return self._decodes(self._shard_set(shards))

    def survives(self, shards: Collection[int], margin: int) -> bool:
        """Whether these shards still decode after any `margin` of them are lost.

        Where there are too many ways to lose them to try each one, the answer is no.
        """
        if margin < 0:
            raise ValueError(f"margin must be 0 or more, not {margin}")
        return self._survives(self._shard_set(shards), margin)

    def plan(
        self,
        wanted: frozenset[int],
        missing: frozenset[int],
        *,
        held: frozenset[int] = _NOTHING,
        avoid: frozenset[int] = _NOTHING,
        request_price: float = 0.0,
    ) -> Plan | None:
        """The cheapest way found to get the wanted symbols, or None if there is none at all.

        Args:
            wanted: Message or stored symbols.
            missing: Stored symbols that cannot be fetched.
            held: Stored symbols already fetched. They cost nothing, even if missing or avoided.
            avoid: Shards to read only if nothing else works.
            request_price: What one request costs, in sub-chunks.
        """
        if not (missing or avoid) and self._is_stored(wanted):
            return Plan(wanted, (), {})
        # Rounded to a power of two, so that a price which drifts still hits the cache.
        price = min(request_price, float(self.scheme.stored))
        price = 2.0 ** round(math.log2(price)) if price >= 1 / 16 else 0.0
        return self._plan(wanted, missing, held, avoid, price)

    def _is_stored(self, symbols: frozenset[int]) -> bool:
        return not symbols or (min(symbols) >= 0 and max(symbols) < self.scheme.stored)

    def _shard_set(self, shards: Iterable[int]) -> frozenset[int]:
        result = frozenset(shards)
        if not result <= self._shards:
            stray = next(iter(result - self._shards))
            raise ValueError(f"{self.spec} has shards 0 to {self.n - 1}, not {stray!r}")
        return result

    def _find_plan(
        self,
        wanted: frozenset[int],
        missing: frozenset[int],
        held: frozenset[int],
        avoid: frozenset[int],
        price: float,
    ) -> Plan | None:
        if not all(map(self._is_stored, (wanted - self._message, missing, held))):
            raise ValueError(f"{self.spec} stores symbols 0 to {self.scheme.stored - 1} only")
        return find_plan(self.solver, wanted, missing, held, self._shard_set(avoid), price)

    def _find_decoding(self, shards: frozenset[int]) -> "_Decoding | None":
        if len(shards) < self.scheme.fewest_shards:
            return None
        plan = self.plan(self._message, frozenset(self.scheme.symbols_of(self._shards - shards)))
        return None if plan is None else _Decoding(self.scheme, plan)

    def _find_decodes(self, shards: frozenset[int]) -> bool:
        if len(shards) < self.scheme.fewest_shards:
            return False
        known = frozenset(self.scheme.symbols_of(shards))
        return self._message <= known or self.solver.derive(self._message, known) is not None

    def _find_survives(self, shards: frozenset[int], margin: int) -> bool:
        left = len(shards) - margin
        if left < self.scheme.fewest_shards:
            return False
        if self.n - left <= self.tolerance:
            return True
        if math.comb(len(shards), margin) > _MAX_MARGIN_PATTERNS:
            return False
        lost = tuple(self._shards - shards)
        return all(self.losses.survived([lost + more for more in combinations(shards, margin)]))


class _Decoding:
    """A plan for the whole message, as runs of rows in the shards and in the result."""

    def __init__(self, scheme: Scheme, plan: Plan) -> None:
        alpha, rows = scheme.alpha, {symbol: row for row, symbol in enumerate(scheme.message)}
        self._plan, self._rows = plan, len(rows)
        self._sources = _runs([(s // alpha, s % alpha, s) for s in plan.inputs])
        self._copies = _runs([(s // alpha, s % alpha, rows[s]) for s in plan.inputs if s in rows])
        self._targets = _runs([(0, rows[s], rows[s]) for s in plan.outputs])

    def run(self, shards: Mapping[int, memoryview], width: int) -> memoryview:
        result = new_buffer(self._rows * width)
        if not width:
            return result
        for shard, first, row, count in self._copies:
            source = shards[shard][first * width : (first + count) * width]
            result[row * width : (row + count) * width] = source
        self._plan.run(
            [shards[shard][i * width : (i + n) * width] for shard, i, _, n in self._sources],
            [result[row * width : (row + n) * width] for _, row, _, n in self._targets],
            width,
        )
        return result


def _runs(places: list[tuple[int, int, int]]) -> list[tuple[int, int, int, int]]:
    """Join neighbours that differ by (0, 1, 1). Gives the first of each run, and its length."""
    steps = (tuple(map(operator.sub, after, before)) for before, after in pairwise(places))
    cuts = [0, *(i for i, step in enumerate(steps, 1) if step != (0, 1, 1)), len(places)]
    return [(*places[start], end - start) for start, end in pairwise(cuts) if end > start]
