"""A code as plain data, and the bytes that a pool stores for it. `docs/format.md` has its form."""

import json
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ecstore.coding.field import Matrix
from ecstore.coding.lazy import lazy

MAX_SHARDS = 256
MAX_ALPHA = 4096
MAX_STORED = 1 << 17
MAX_SYMBOLS = 1 << 20
MAX_BLOCK_SYMBOLS = 4096
MAX_COEFFICIENTS = 1 << 20  # over all the blocks: the solver's work follows this
MAX_SPEC_LENGTH = 256
MAX_DEFINITION_BYTES = 16 << 20

Index = Annotated[int, Field(ge=0, lt=MAX_SYMBOLS)]
Indexes = Annotated[tuple[Index, ...], Field(min_length=1)]
HexRow = Annotated[str, Field(pattern=r"^([0-9a-f]{2})+$", max_length=2 * MAX_BLOCK_SYMBOLS)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", ignored_types=(lazy,))


class Repair(_Record):
    """A cheap way to rebuild a shard: read from the first `need` helpers that are there."""

    shard: Index
    need: Annotated[int, Field(ge=1)]
    helpers: tuple[tuple[Index, Index], ...]  # a shard, and an index into `Scheme.selections`


class Scheme(_Record):
    """Blocks of checks over numbered symbols. Symbols below n * alpha are the stored ones."""

    format: Literal[1]
    spec: Annotated[str, Field(pattern=r"^[!-~]+$", max_length=MAX_SPEC_LENGTH)]
    n: Annotated[int, Field(ge=1, le=MAX_SHARDS)]
    k: Annotated[int, Field(ge=1)]
    alpha: Annotated[int, Field(ge=1, le=MAX_ALPHA)]
    symbols: Annotated[int, Field(le=MAX_SYMBOLS)]
    message: Indexes
    random: tuple[Index, ...]
    matrices: tuple[Annotated[tuple[HexRow, ...], Field(min_length=1)], ...]
    blocks: tuple[tuple[Index, Indexes], ...]  # an index into `matrices`, and its columns' symbols
    selections: tuple[Indexes, ...]
    repairs: tuple[Repair, ...]
    groups: tuple[Indexes, ...]
    secrecy: Index
    secret_repairs: Index

    @property
    def stored(self) -> int:
        return self.n * self.alpha

    @property
    def free(self) -> tuple[int, ...]:
        """The symbols that an encoder is given."""
        return self.message + self.random

    @property
    def fewest_shards(self) -> int:
        """Fewer cannot decode: the shards that show nothing leave the rest to hold it all."""
        return -(-len(self.message) // self.alpha) + self.secrecy

    @lazy
    def arrays(self) -> tuple[Matrix, ...]:
        return tuple(
            np.frombuffer(bytes.fromhex("".join(rows)), np.uint8).reshape(len(rows), -1)
            for rows in self.matrices
        )

    def symbols_of(self, shards: Iterable[int]) -> list[int]:
        alpha = self.alpha
        return [symbol for shard in shards for symbol in range(shard * alpha, (shard + 1) * alpha)]

    def reads_of(self, repair: Repair) -> list[list[int]]:
        """The stored symbols that each helper of a repair gives."""
        return [
            [shard * self.alpha + sub_chunk for sub_chunk in self.selections[selection]]
            for shard, selection in repair.helpers
        ]

    def to_bytes(self) -> bytes:
        text = json.dumps(self.model_dump(), separators=(",", ":"))
        _require(len(text) <= MAX_DEFINITION_BYTES, _TOO_LARGE)
        return text.encode()

    @classmethod
    def from_bytes(cls, definition: bytes) -> Self:
        try:
            _require(len(definition) <= MAX_DEFINITION_BYTES, _TOO_LARGE)
            scheme = cls.model_validate_json(definition)
            _require(scheme.to_bytes() == definition, "it is not in canonical form")
        except ValueError as error:
            raise ValueError(f"not a usable code definition: {describe(error)}") from None
        return scheme

    @model_validator(mode="after")
    def _validate(self) -> Self:
        _require(self.k <= self.n, "k exceeds n")
        _require(self.stored <= MAX_STORED, f"n * alpha exceeds {MAX_STORED:,}")
        _require(self.stored <= self.symbols, "there are fewer symbols than sub-chunks")
        _require(len(self.free) <= self.k * self.alpha, "the message does not fit in k shards")
        _require(self.fewest_shards <= self.n, "the secrecy leaves no room for the message")
        _require(self.secret_repairs <= self.n, "secret_repairs exceeds n")
        _require(
            bool(self.random) or not (self.secrecy or self.secret_repairs),
            "secrecy needs random symbols",
        )
        _require_distinct(self.free, self.symbols, "the message and random symbols")
        for group in self.groups:
            _require_distinct(group, self.n, "the shards of a group")
        self._validate_blocks()
        self._validate_repairs()
        return self

    def _validate_blocks(self) -> None:
        for rows in self.matrices:
            _require(len(set(map(len, rows))) == 1, "a matrix has rows of different lengths")
            _require(2 * len(rows) <= len(rows[0]), "a matrix has more rows than columns")
        for matrix, symbols in self.blocks:
            _require(matrix < len(self.matrices), "a block names a matrix that is not there")
            _require(2 * len(symbols) == len(self.matrices[matrix][0]), "a block is misshapen")
            _require_distinct(symbols, self.symbols, "the symbols of a block")
        total = sum(len(self.matrices[matrix]) * len(symbols) for matrix, symbols in self.blocks)
        _require(total <= MAX_COEFFICIENTS, f"its checks exceed {MAX_COEFFICIENTS:,} coefficients")

    def _validate_repairs(self) -> None:
        for selection in self.selections:
            _require_distinct(selection, self.alpha, "the sub-chunks that a helper gives")
        for repair in self.repairs:
            _require(repair.need <= len(repair.helpers), "a repair needs more helpers than it has")
            shards, selections = zip(*repair.helpers, strict=True)
            _require_distinct((repair.shard, *shards), self.n, "a repair's shard and helpers")
            _require(max(selections) < len(self.selections), "a selection is not there")


_TOO_LARGE = f"the definition exceeds {MAX_DEFINITION_BYTES >> 20} MiB"


def describe(error: ValueError) -> str:
    """The first problem, on one line."""
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors(include_input=False)[0]
    place = ".".join(map(str, first["loc"]))
    problem = first["msg"].removeprefix("Value error, ")
    return f"{place}: {problem}" if place else problem


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _require_distinct(values: Sequence[int], limit: int, what: str) -> None:
    if len(set(values)) != len(values) or max(values) >= limit:
        raise ValueError(f"{what} must be distinct and below {limit}")
