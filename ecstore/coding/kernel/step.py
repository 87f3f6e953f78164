"""The one instruction of a program."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Step(NamedTuple):
    """Rows `targets` = `matrix` @ rows `sources`. With no sources the targets are zeros."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]
    matrix: NDArray[np.uint8]
