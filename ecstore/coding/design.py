"""What a codec fills in: symbols, the checks between them, and cheap repairs."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Final, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ecstore.coding import scheme
from ecstore.coding.field import Matrix, elements, gf
from ecstore.coding.losses import MAX_PATTERNS, Losses, UncheckableError
from ecstore.coding.scheme import Repair, Scheme, describe
from ecstore.coding.solver import Solver

ZERO: Final = -1
"""Stands for a symbol that is always zero, such as one on a shortened node."""

_Key = TypeVar("_Key", bound=Hashable)


class Design:
    """A code of `n` shards of `alpha` sub-chunks, for `k` shards' worth of data.

    Symbols are numbers: `stored` gives those of the sub-chunks and `auxiliary` makes others.

    Attributes:
        message: The symbols that hold the data, in order. At first, the first k shards.
        random: The symbols that every encoding draws afresh.
        groups: Shards that repair one another, for placement.
        promised: The losses that it must be shown to survive, if `promise` was called.
        secrecy: How many shards may be seen with no leak.
        secret_repairs: How many shards' cheap repairs may be watched besides.
        key_subcode: Optional. Given how many shards and repairs are seen, builds a subcode that
            any such view determines and is no larger than, or gives None. The subcode's message
            must be a part of this one's. Without it, the secure precode searches for one.
    """

    MAX_SHARDS: Final = scheme.MAX_SHARDS
    MAX_ALPHA: Final = scheme.MAX_ALPHA
    MAX_STORED: Final = scheme.MAX_STORED
    MAX_COEFFICIENTS: Final = scheme.MAX_COEFFICIENTS

    def __init__(self, n: int, k: int, alpha: int = 1) -> None:
        if not 1 <= k <= n:
            raise ValueError(f"k must be from 1 to the number of shards ({n}), not {k}")
        if n > self.MAX_SHARDS:
            raise ValueError(f"{n} shards are too many; at most {self.MAX_SHARDS} work")
        largest = min(self.MAX_ALPHA, self.MAX_STORED // n)
        if not 1 <= alpha <= largest:
            raise ValueError(f"alpha must be from 1 to {largest:,} for {n} shards, not {alpha:,}")
        self.n, self.k, self.alpha = int(n), int(k), int(alpha)
        self.message = list(range(k * alpha))
        self.random: list[int] = []
        self.groups: list[Sequence[int]] = []
        self.promised: int | None = None
        self.secrecy = 0
        self.secret_repairs = 0
        self.key_subcode: Callable[[int, int], Design | None] | None = None
        self._symbols = self.n * self.alpha
        self._blocks: list[tuple[Matrix, list[int]]] = []
        self._repairs: list[tuple[int, int, dict[int, tuple[int, ...]]]] = []

    def stored(self, shard: int, sub_chunk: int = 0) -> int:
        """The symbol of one sub-chunk. With alpha = 1 it is the shard's own number."""
        if not (0 <= shard < self.n and 0 <= sub_chunk < self.alpha):
            raise ValueError(f"shard {shard} with a sub-chunk {sub_chunk} is not in the code")
        return shard * self.alpha + sub_chunk

    def shard(self, shard: int) -> list[int]:
        """All the symbols of one shard."""
        return [self.stored(shard, sub_chunk) for sub_chunk in range(self.alpha)]

    def auxiliary(self, count: int) -> list[int]:
        """New symbols that are not stored."""
        if not 0 <= count <= scheme.MAX_SYMBOLS - self._symbols:
            raise ValueError(f"a code may have up to {scheme.MAX_SYMBOLS:,} symbols")
        self._symbols += count
        return list(range(self._symbols - count, self._symbols))

    def check(self, matrix: ArrayLike, symbols: Iterable[int]) -> None:
        """Declare one block of checks: `matrix @ symbols == 0`. Small blocks solve fastest."""
        array, columns = elements(matrix), [int(symbol) for symbol in symbols]
        if array.ndim != 2 or array.shape[1] != len(columns):
            raise ValueError(f"a matrix of shape {array.shape} cannot check {len(columns)} symbols")
        self._blocks.append((array.copy(), columns))

    def define(self, targets: Iterable[int], matrix: ArrayLike, sources: Iterable[int]) -> None:
        """Declare one block of checks: `targets == matrix @ sources`."""
        array, symbols = elements(matrix), list(targets)
        if array.ndim != 2 or len(array) != len(symbols):
            raise ValueError(f"a matrix of shape {array.shape} cannot give {len(symbols)} targets")
        self.check(np.hstack([array, np.eye(len(array), dtype=np.uint8)]), [*sources, *symbols])

    def repair(
        self,
        shard: int,
        helpers: Iterable[int] | Mapping[int, Iterable[int]],
        need: int | None = None,
    ) -> None:
        """Declare a cheap way to rebuild a shard.

        `helpers` lists whole shards, or maps each to the sub-chunks that it gives. If only some
        are needed, `need` says how many; the earliest that can be read are used.
        """
        if not isinstance(helpers, Mapping):
            helpers = dict.fromkeys(helpers, range(self.alpha))
        reads = {int(helper): tuple(sorted(map(int, part))) for helper, part in helpers.items()}
        self._repairs.append((int(shard), len(reads) if need is None else int(need), reads))

    def promise(self, losses: int) -> None:
        """Have the spec refused unless every loss of this many shards is tested and survived.

        Call it early: it refuses at once a code with too many such losses to test.
        """
        if math.comb(self.n, losses) > MAX_PATTERNS:
            raise UncheckableError(self.n, losses)
        self.promised = losses

    def keeps_promise(self) -> bool:
        """Run that test now, to choose among constants."""
        return Losses(Solver(freeze(self, "unnamed"))).guarantees(self.promised or 0)

    def repair_reads(self) -> dict[int, list[int]]:
        """For each shard with a cheap repair, all the symbols that any such repair may read."""
        reads: dict[int, set[int]] = {}
        for shard, _, helpers in self._repairs:
            reads.setdefault(shard, set()).update(
                self.stored(helper, z) for helper, part in helpers.items() for z in part
            )
        return {shard: sorted(symbols) for shard, symbols in sorted(reads.items())}

    def embed(self, other: "Design", shards: Sequence[int] = ()) -> list[int]:
        """Copy in another code's checks on new auxiliary symbols; entry i stands for its i.

        Given a shard of this code for each of its own, it is stored on those, with its repairs.
        """
        if shards and (len(shards), self.alpha) != (other.n, other.alpha):
            raise ValueError(f"the embedded code needs {other.n} shards of alpha = {other.alpha}")
        renamed = [symbol for shard in shards for symbol in self.shard(shard)]
        renamed += self.auxiliary(other._symbols - len(renamed))
        for matrix, symbols in other._blocks:
            self._blocks.append((matrix, [ZERO if s == ZERO else renamed[s] for s in symbols]))
        for shard, need, reads in other._repairs if shards else ():
            self.repair(shards[shard], {shards[h]: part for h, part in reads.items()}, need)
        return renamed

    def generator(self) -> Matrix:
        """A row for each stored symbol, in terms of the message and then the random symbols."""
        frozen = freeze(self, "unnamed")
        identity = np.eye(len(frozen.free), dtype=np.uint8)
        return Solver(frozen).evaluate(identity, range(frozen.stored))


def freeze(design: Design, spec: str) -> Scheme:
    """The design as checked, immutable data, with equal matrices and selections kept once."""
    matrices: dict[tuple[str, ...], int] = {}
    selections: dict[tuple[int, ...], int] = {}
    blocks = []
    for matrix, symbols in design._blocks:
        if ZERO in symbols:
            matrix = matrix[:, [symbol != ZERO for symbol in symbols]]
            symbols = [symbol for symbol in symbols if symbol != ZERO]
        if len(matrix) > len(symbols):
            matrix = gf.reduce(matrix)[0]
        if rows := _hex_rows(matrix):
            blocks.append((_intern(matrices, rows), tuple(symbols)))
    repairs = [
        (shard, need, tuple((h, _intern(selections, part)) for h, part in reads.items()))
        for shard, need, reads in design._repairs
    ]
    try:
        return Scheme(
            format=1,
            spec=spec,
            n=design.n,
            k=design.k,
            alpha=design.alpha,
            symbols=design._symbols,
            message=_integers(design.message),
            random=_integers(design.random),
            matrices=tuple(matrices),
            blocks=tuple(blocks),
            selections=tuple(selections),
            repairs=tuple(Repair(shard=s, need=need, helpers=h) for s, need, h in repairs),
            groups=tuple(map(_integers, design.groups)),
            secrecy=design.secrecy,
            secret_repairs=design.secret_repairs,
        )
    except ValueError as error:
        raise ValueError(describe(error)) from None


def _hex_rows(matrix: Matrix) -> tuple[str, ...]:
    text, length = matrix.tobytes().hex(), 2 * matrix.shape[1]
    rows = (text[row * length : (row + 1) * length] for row in range(len(matrix)))
    return tuple(row for row in rows if row.strip("0"))


def _intern(table: dict[_Key, int], key: _Key) -> int:
    return table.setdefault(key, len(table))


def _integers(values: Iterable[Any]) -> tuple[int, ...]:
    return tuple(map(int, values))
