"""Random programs, and their answers by galois."""

import functools
from typing import NamedTuple

import numpy as np

from ecstore.coding.kernel import Step

# Either side of every vector, line, unrolled span and tile.
EDGES = (16, 32, 64, 128, 256, 320, 1024, 32768, 32768 + 64)
WIDTHS = sorted({1, 2, 7, 777, 70001} | {edge + off for edge in EDGES for off in (-1, 0, 1)})


class Case(NamedTuple):
    steps: list[Step]
    sources: np.ndarray
    expected: np.ndarray


@functools.cache
def products():
    """Every product, by galois. Its pure Python mode is quicker than waiting for its JIT."""
    import galois  # slow to load, above all under a sanitizer

    field = galois.GF(
        2**8, irreducible_poly=0x11D, primitive_element=2, verify=False, compile="python-calculate"
    )
    return np.array(np.multiply.outer(field.elements, field.elements), np.uint8)


def solve(steps, sources, outputs):
    rows = dict(enumerate(sources))
    for step in steps:
        for target, coefficients in zip(step.targets, step.matrix, strict=True):
            rows[target] = np.zeros(sources.shape[1], np.uint8)
            for source, coefficient in zip(step.sources, coefficients, strict=True):
                rows[target] ^= products()[coefficient][rows[source]]
    return Case(steps, sources, np.array([rows[len(sources) + row] for row in range(outputs)]))


def random_bytes(random, *shape):
    return random.integers(0, 256, shape, np.uint8)


def random_matrix(random, height, columns):
    """Dense, sparse, or all zeros and ones."""
    matrix = random_bytes(random, height, columns)
    trivial = random.random(matrix.shape) < random.choice([0, 0.3, 0.8, 1])
    return np.where(trivial, matrix & 1, matrix)


def one_step(matrix, sources):
    height, columns = matrix.shape
    step = Step(tuple(range(columns)), tuple(range(columns, columns + height)), matrix)
    return solve([step], sources, height)


@functools.cache
def every_product():
    coefficients = np.arange(256, dtype=np.uint8)
    return one_step(coefficients[:, None], np.resize(coefficients, (1, 256 + 255)))


@functools.cache
def matrix_cases():
    random = np.random.default_rng(1)
    return [
        one_step(random_matrix(random, height, columns), random_bytes(random, columns, width))
        for width in WIDTHS
        for height, columns in [(1, 3), (2, 4), (3, 1), (4, 10), (7, 5)]
    ]


def random_steps(random, step_count):
    """Has repeated sources, empty steps, unread scratch and outputs that later steps read."""
    inputs = int(random.integers(1, 8))
    heights = [*random.choice([0, 1, 1, 2, 2, 2, 3, 4, 5, 9], step_count).tolist(), 1]
    outputs = int(random.integers(1, sum(heights) + 1))
    scratch = [inputs + outputs + 3 * row for row in range(sum(heights) - outputs)]
    unwritten = random.permutation([*range(inputs, inputs + outputs), *scratch]).tolist()
    known, steps = list(range(inputs)), []
    for height in heights:
        sources = random.choice(known, random.choice([0, 1, 2, 2, 2, 5, 12])).tolist()
        targets = [unwritten.pop() for _ in range(height)]
        matrix = random_matrix(random, height, len(sources))
        steps.append(Step(tuple(sources), tuple(targets), matrix))
        known += targets
    return steps, inputs, outputs


def random_program(random, width, step_count):
    steps, inputs, outputs = random_steps(random, step_count)
    return solve(steps, random_bytes(random, inputs, width), outputs)


@functools.cache
def program_cases():
    random = np.random.default_rng(2)
    short = [random_program(random, width, int(random.integers(1, 12))) for width in WIDTHS]
    return short + [random_program(random, width, 400) for width in (3, 100, 8192 + 65)]
