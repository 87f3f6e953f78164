"""A list of steps, compiled once and run many times."""

from collections.abc import Sequence

from ecstore.coding.kernel.choice import runner
from ecstore.coding.kernel.listing import compile_steps
from ecstore.coding.kernel.step import Buffer, Step


class Program:
    """Steps over numbered rows: first the inputs, then the outputs, and any higher is scratch.

    Every row but the inputs is written by exactly one step, before any step reads it. Steps run
    in the order given, and a scratch row takes memory only from its step to its last reader.
    """

    def __init__(
        self, steps: Sequence[Step], inputs: int, outputs: int, kernel: str | None = None
    ) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self._run = runner(compile_steps(steps, inputs, outputs), kernel)

    def run(self, sources: Sequence[Buffer], targets: Sequence[Buffer], width: int) -> None:
        """Fills `targets` with the outputs. Any number of threads may call this at once.

        Each buffer is contiguous and holds a whole number of consecutive rows of `width` bytes.
        No target may overlap another buffer.
        """
        self._run(sources, targets, width)
