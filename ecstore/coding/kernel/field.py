"""The product table of GF(2^8) with the polynomial 0x11D."""

import numpy as np
from numpy.typing import NDArray

POLYNOMIAL = 0x11D


def _products() -> NDArray[np.uint8]:
    table = np.zeros((256, 256), np.uint8)
    multiples = np.arange(256, dtype=np.uint16)
    for bit in range(8):
        # Multiplying is linear: row (2^bit + a) is row a plus every element times 2^bit.
        table[1 << bit : 2 << bit] = table[: 1 << bit] ^ multiples.astype(np.uint8)
        multiples = (multiples << 1) ^ (multiples >> 7) * POLYNOMIAL
    table.flags.writeable = False
    return table


MULTIPLY = _products()
