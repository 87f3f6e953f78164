"""Writes the test cases, with galois's answers, to standard output for driver.c."""

import struct
import sys

from ecstore.coding.kernel.listing import compile_steps
from tests.coding.kernel import cases

if __name__ == "__main__":
    for case in [cases.every_product(), *cases.matrix_cases(), *cases.program_cases()]:
        words, coefficients, *counts = compile_steps(
            case.steps, len(case.sources), len(case.expected)
        )
        sizes = len(words) // 4, len(coefficients), *counts, case.sources.shape[1]
        parts = struct.pack("6I", *sizes), words, coefficients, case.sources, case.expected
        sys.stdout.buffer.write(b"".join(map(bytes, parts)))
