"""Compiles steps into the flat listing that every kernel runs. `listing.h` gives its layout."""

from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecstore.coding.kernel.step import Step

MAX_TARGETS = 4  # of one sweep, as in path.h
HEADER_WORDS = 4


class Listing(NamedTuple):
    """Sweeps: steps cut down to a few targets each, over scratch rows that are reused."""

    words: bytes
    coefficients: bytes
    inputs: int
    outputs: int
    scratch: int

    def sweeps(self) -> Iterator[Step]:
        words = array("I", self.words)
        coefficients = np.frombuffer(self.coefficients, np.uint8)
        at = 0
        while at < len(words):
            columns, height, first, _sparse = words[at : at + HEADER_WORDS]
            at += HEADER_WORDS
            rows = tuple(words[at : at + columns + height])
            matrix = coefficients[first : first + columns * height].reshape(columns, height).T
            yield Step(rows[:columns], rows[columns:], matrix)
            at += len(rows)


def compile_steps(steps: Sequence[Step], inputs: int, outputs: int) -> Listing:
    _check(steps, inputs, outputs)
    given = inputs + outputs
    last_use = {row: at for at, step in enumerate(steps) for row in (*step.targets, *step.sources)}
    place = {row: row for row in range(given)}
    free: list[int] = []  # a stack: the row freed last is the likeliest to be in the cache
    rows = given
    bands = _Bands()
    words: list[int] = []
    for at, (sources, targets, matrix) in enumerate(steps):
        for row in targets:
            if row >= given and free:
                place[row] = free.pop()
            elif row >= given:
                place[row], rows = rows, rows + 1
        for header, columns, band in bands.of(matrix):
            words += header
            words += [place[sources[column]] for column in columns]
            words += [place[row] for row in targets[band]]
        for row in (*targets, *sources):
            if row >= given and last_use[row] == at and row in place:
                free.append(place.pop(row))
    listed = array("I", words).tobytes()
    return Listing(listed, bytes(bands.coefficients), inputs, outputs, rows - given)


class _Band(NamedTuple):
    """Up to MAX_TARGETS rows of a matrix, less the columns that are zero in all of them."""

    header: tuple[int, int, int, bool]
    columns: list[int]
    rows: slice


class _Bands:
    """Cuts up and stores each distinct matrix once, however many steps have it."""

    def __init__(self) -> None:
        self.coefficients = bytearray()
        self._known: dict[tuple[int, bytes], list[_Band]] = {}

    def of(self, matrix: NDArray[np.uint8]) -> list[_Band]:
        key = len(matrix), matrix.tobytes()
        if key not in self._known:
            tops = range(0, len(matrix), MAX_TARGETS)
            self._known[key] = [self._add(matrix, slice(top, top + MAX_TARGETS)) for top in tops]
        return self._known[key]

    def _add(self, matrix: NDArray[np.uint8], rows: slice) -> _Band:
        band = matrix[rows]
        columns = np.flatnonzero(band.any(axis=0))
        cells = band.T[columns].tobytes()
        sparse = 8 * (cells.count(0) + cells.count(1)) > len(cells)
        header = len(columns), len(band), len(self.coefficients), sparse
        self.coefficients += cells
        return _Band(header, columns.tolist(), rows)


def _check(steps: Sequence[Step], inputs: int, outputs: int) -> None:
    if inputs < 0 or outputs < 0:
        raise ValueError(f"a program cannot have {inputs} inputs and {outputs} outputs")
    known = set(range(inputs))
    for at, (sources, targets, matrix) in enumerate(steps):
        shape = len(targets), len(sources)
        if not isinstance(matrix, np.ndarray) or matrix.dtype != np.uint8 or matrix.shape != shape:
            raise ValueError(f"step {at} needs a uint8 array of shape {shape} as its matrix")
        if not known.issuperset(sources):
            raise ValueError(f"step {at} reads row {min(set(sources) - known)}, not yet written")
        for row in targets:
            if row < inputs or row in known:
                raise ValueError(f"step {at} writes row {row}, an input or already written")
            known.add(row)
    if missing := set(range(inputs, inputs + outputs)) - known:
        raise ValueError(f"no step writes output row {min(missing)}")
