"""Linear algebra in GF(2^8), polynomial 0x11D, on small numpy matrices. Addition is XOR."""

import hashlib
import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecstore.coding.kernel import MULTIPLY

Matrix: TypeAlias = NDArray[np.uint8]

_PRODUCTS = MULTIPLY.ravel()
_INVERSES = np.argmax(MULTIPLY == 1, axis=1).astype(np.uint8)


def elements(values: ArrayLike) -> Matrix:
    """The values as field elements; a cast would silently wrap those out of range."""
    array = np.asarray(values)
    if array.dtype == np.uint8:
        return array
    if array.size and (array.dtype.kind not in "biu" or array.min() < 0 or array.max() > 255):
        raise ValueError("field elements must be whole numbers from 0 to 255")
    return array.astype(np.uint8)


class Field:
    """Everything is built on `multiply` and `invert`, which certification replaces."""

    def multiply(self, left: ArrayLike, right: ArrayLike) -> Matrix:
        """The product, element by element, with numpy's broadcasting."""
        return np.asarray(_PRODUCTS.take(elements(left).astype(np.uint16) << 8 | elements(right)))

    def invert(self, values: ArrayLike) -> Matrix:
        """The reciprocal of each element."""
        array = elements(values)
        if not array.all():
            raise ZeroDivisionError("0 has no reciprocal")
        return np.asarray(_INVERSES.take(array))

    def power(self, values: ArrayLike, exponent: int) -> Matrix:
        """Each element to a power of 0 or more."""
        base = elements(values)
        result = np.ones_like(base)
        for bit in f"{exponent:b}":
            result = self.multiply(result, result)
            if bit == "1":
                result = self.multiply(result, base)
        return result

    def outer(self, column: Matrix, row: Matrix) -> Matrix:
        """The row times each element of the column."""
        if len(column) <= 256:
            return self.multiply(column[:, None], row)
        return self.multiply(np.arange(256, dtype=np.uint8)[:, None], row)[column]

    def matmul(self, left: ArrayLike, right: ArrayLike) -> Matrix:
        first, second = elements(left), elements(right)
        result = np.zeros((len(first), second.shape[1]), np.uint8)
        for column, row in zip(first.T, second, strict=True):
            result ^= self.outer(column, row)
        return result

    def cauchy(self, rows: Iterable[int], columns: Iterable[int]) -> Matrix:
        """1/(row + column) for distinct points. Every square part of it is invertible."""
        return self.invert(elements(list(rows))[:, None] ^ elements(list(columns)))

    def vandermonde(self, points: Iterable[int], rows: int) -> Matrix:
        """Row i holds the points to the power i. Any `rows` of its columns are independent."""
        base = elements(list(points))
        result = np.ones((rows, len(base)), np.uint8)
        for row in range(1, rows):
            result[row] = self.multiply(result[row - 1], base)
        return result

    def seeded(self, seed: str, *shape: int) -> Matrix:
        """Arbitrary elements that are the same on every machine and release. Not for keys."""
        stream = hashlib.shake_128(seed.encode()).digest(math.prod(shape))
        return np.frombuffer(stream, np.uint8).reshape(shape).copy()

    def reduce(self, matrix: ArrayLike) -> tuple[Matrix, list[int]]:
        """The reduced row echelon form without its zero rows, and each row's leading column."""
        work = elements(matrix).copy()
        leads: list[int] = []
        for column in range(work.shape[1]):
            top = len(leads)
            if top == len(work):
                break
            below = np.flatnonzero(work[top:, column])
            if not below.size:
                continue
            found = top + below[0]
            row = self.multiply(self.invert(work[found, column]), work[found, column:])
            work[found], work[top] = work[top], 0
            others = np.flatnonzero(work[:, column])
            work[others, column:] ^= self.outer(work[others, column], row)
            work[top, column:] = row
            leads.append(column)
        return work[: len(leads)], leads

    def pivots(self, stack: ArrayLike) -> NDArray[np.bool_]:
        """For each matrix of a stack, which columns are independent of those before them."""
        work = elements(stack).copy()
        count, height, width = work.shape
        result = np.zeros((count, width), np.bool_)
        each = np.arange(count)
        for column in range(width if height else 0):
            rows = work[each, work[:, :, column].argmax(axis=1), column:]
            result[:, column] = rows[:, 0] != 0
            rows = self.multiply(self.invert(np.maximum(rows[:, :1], 1)), rows)
            # This clears the pivot's own row too, so that it is never chosen again.
            matrices, others = np.nonzero(work[:, :, column])
            factors = work[matrices, others, column]
            work[matrices, others, column:] ^= (
                self.outer(factors, rows[0])
                if count == 1
                else self.multiply(factors[:, None], rows[matrices])
            )
        return result

    def rank(self, matrix: ArrayLike) -> int:
        return len(self.reduce(matrix)[1])


gf = Field()
