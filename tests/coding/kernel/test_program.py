"""Every kernel that runs here, against galois."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ecstore.coding.kernel import MULTIPLY, Program, Step, available_kernels
from tests.coding.kernel import cases
from tests.support import isal

GUARD = 0xA5

every_kernel = pytest.mark.parametrize("kernel", available_kernels())


class Guarded:
    """A copy of some bytes, `offset` past the start of a cache line, between guard bytes."""

    def __init__(self, content, offset):
        self._whole = np.full(content.size + 768, GUARD, np.uint8)
        self._start = 320 + (offset - self._whole.ctypes.data) % 64
        self.bytes = self._whole[self._start : self._start + content.size]
        self.bytes[:] = content.ravel()

    def holds_only(self, content):
        expected = np.full_like(self._whole, GUARD)
        expected[self._start : self._start + content.size] = content.ravel()
        return np.array_equal(self._whole, expected)


def compile_case(case, kernel):
    return Program(case.steps, len(case.sources), len(case.expected), kernel)


def check(case, kernel, offsets):
    sources = [Guarded(row, next(offsets)) for row in case.sources]
    targets = [Guarded(~row, next(offsets)) for row in case.expected]
    compile_case(case, kernel).run(
        [row.bytes for row in sources], [row.bytes for row in targets], case.sources.shape[1]
    )
    assert all(map(Guarded.holds_only, targets, case.expected))
    assert all(map(Guarded.holds_only, sources, case.sources))


def random_offsets():
    random = np.random.default_rng(3)
    return iter(lambda: int(random.integers(64)), None)


def test_the_product_table_is_galois_s_and_cannot_be_changed():
    assert np.array_equal(MULTIPLY, cases.products())
    assert MULTIPLY.dtype == np.uint8
    assert not MULTIPLY.flags.writeable


@every_kernel
def test_every_product(kernel):
    check(cases.every_product(), kernel, random_offsets())


@every_kernel
def test_matrices_at_odd_widths_and_alignments(kernel):
    offsets = random_offsets()
    for case in cases.matrix_cases():
        check(case, kernel, offsets)


@every_kernel
def test_every_small_width(kernel):
    random, offsets = np.random.default_rng(4), random_offsets()
    for width in range(1, 330):
        matrix = cases.random_matrix(random, 1 + width % 5, 3)
        check(cases.one_step(matrix, cases.random_bytes(random, 3, width)), kernel, offsets)


@every_kernel
def test_random_programs(kernel):
    offsets = random_offsets()
    for case in cases.program_cases():
        check(case, kernel, offsets)


@pytest.fixture(scope="module")
def large_case():
    """Enough for outputs to bypass the cache, all but the one that is read again."""
    random = np.random.default_rng(5)
    steps = [
        Step((0, 1), (2, 3, 4), cases.random_bytes(random, 3, 2)),
        Step((0, 2), (5,), np.ones((1, 2), np.uint8)),
    ]
    return cases.solve(steps, cases.random_bytes(random, 2, (4 << 20) + 77), 4)


@every_kernel
@pytest.mark.parametrize("offsets", [[0] * 6, [17] * 6, [1, 2, 3, 32, 0, 63]])
def test_streamed_outputs(kernel, offsets, large_case):
    check(large_case, kernel, iter(offsets))


@every_kernel
def test_parity_equals_isal_s(kernel):
    data = cases.random_bytes(np.random.default_rng(6), 10, 5003)
    parity = bytearray(4 * 5003)
    step = Step(tuple(range(10)), (10, 11, 12, 13), isal.generator(10, 4)[10:])
    Program([step], 10, 4, kernel).run([data], [parity], 5003)
    assert parity == b"".join(isal.encode(10, 4, list(data)))


@every_kernel
def test_buffers_of_any_type_hold_any_number_of_rows(kernel):
    program = Program([Step((0, 1, 2), (5, 4, 3), np.eye(3, dtype=np.uint8))], 3, 3, kernel)
    first, rest = np.zeros(1, np.uint32), bytearray(8)
    program.run((b"aaaabbbb", b"", memoryview(b"cccc")), [first, bytearray(), rest], 4)
    assert first.tobytes() + rest == b"ccccbbbbaaaa"
    rest.clear()  # raises if the kernel still holds the buffer


@every_kernel
def test_programs_with_nothing_to_read_or_write(kernel):
    target = bytearray(b"x" * 100)
    zeros = Program([Step((), (0,), np.zeros((1, 0), np.uint8))], 0, 1, kernel)
    zeros.run([], [target], 0)
    Program([], 1, 0, kernel).run([target], [], 100)
    Program([], 0, 0, kernel).run([], [], 100)
    assert target == b"x" * 100
    zeros.run([], [target], 100)
    assert target == bytes(100)


@every_kernel
def test_a_program_keeps_its_own_copy_of_the_matrix(kernel):
    matrix, target = np.full((1, 1), 2, np.uint8), bytearray(1)
    program = Program([Step((0,), (1,), matrix)], 1, 1, kernel)
    matrix[:] = 3
    program.run([b"\x80"], [target], 1)
    assert target == b"\x1d"


@every_kernel
def test_threads_share_a_program(kernel):
    case = max(cases.program_cases(), key=lambda case: case.expected.size)
    program, together = compile_case(case, kernel), threading.Barrier(4)

    def agrees(shift):
        sources, target = np.roll(case.sources, shift, 1), np.empty_like(case.expected)
        together.wait()
        program.run([sources], [target], sources.shape[1])
        return np.array_equal(target, np.roll(case.expected, shift, 1))

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(agrees, range(8)))


def test_the_numpy_kernel_works_in_bounded_memory(large_case):
    program, target = compile_case(large_case, "numpy"), np.empty_like(large_case.expected)
    tracemalloc.start()
    try:
        program.run([large_case.sources], [target], target.shape[1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1 << 20
