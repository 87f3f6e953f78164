"""A list of steps, checked once and run many times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecstore.coding.kernel.field import MULTIPLY
from ecstore.coding.kernel.step import Step


class Program:
    def __init__(
        self, steps: Sequence[Step], inputs: int, outputs: int, kernel: str | None = None
    ) -> None:
        self.steps, self.inputs, self.outputs = tuple(steps), inputs, outputs

    def run(self, sources: Sequence[Any], targets: Sequence[Any], width: int) -> None:
        if width == 0:
            return
        views = (np.frombuffer(buffer, np.uint8) for buffer in (*sources, *targets))
        rows = dict(enumerate(row for view in views for row in view.reshape(-1, width)))
        if len(rows) != self.inputs + self.outputs:
            raise ValueError(f"expected {self.inputs + self.outputs} rows, got {len(rows)}")
        for step in self.steps:
            for target, coefficients in zip(step.targets, step.matrix, strict=True):
                total = rows.setdefault(target, np.empty(width, np.uint8))
                total[:] = 0
                for source, coefficient in zip(step.sources, coefficients, strict=True):
                    total ^= MULTIPLY[coefficient].take(rows[source])
