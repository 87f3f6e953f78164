"""What programs are made of, and what they run over."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Anything with the buffer protocol. Before Python 3.12 no type says so and also admits arrays.
Buffer: TypeAlias = Any


class Step(NamedTuple):
    """Rows `targets` = `matrix` @ rows `sources`. With no sources the targets are zeros."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]
    matrix: NDArray[np.uint8]
