"""Nothing that Python passes makes a kernel touch memory that it was not given."""

from array import array

import numpy as np
import pytest

from ecstore.coding.kernel import Program, Step, _native, available_kernels
from ecstore.coding.kernel.listing import compile_steps
from tests.coding.kernel import cases


@pytest.fixture(params=available_kernels())
def program(request):
    return Program(
        [Step((0, 1), (2, 3), np.array([[1, 1], [0, 1]], np.uint8))], 2, 2, request.param
    )


@pytest.mark.parametrize(
    ("sources", "target", "width", "problem"),
    [
        ([bytes(4)], bytearray(8), 4, "expected 2 source rows, got 1"),
        ([bytes(8), bytes(400)], bytearray(8), 4, "expected 2 source rows, got 102"),
        ([], bytearray(8), 4, "expected 2 source rows, got 0"),
        ([bytes(8)], bytearray(4), 4, "expected 2 target rows, got 1"),
        ([bytes(8)], bytearray(12), 4, "expected 2 target rows, got 3"),
        ([bytes(4), bytes(5)], bytearray(8), 4, "source 1 has 5 bytes"),
        ([bytes(8)], bytearray(9), 4, "target 0 has 9 bytes"),
        ([bytes(8)], bytearray(8), 2**31 - 1, "source 0 has 8 bytes"),
        ([bytes(8)], bytearray(8), -4, "width is negative"),
        ([bytes(8)], bytes(8), 4, "target 0 is read-only"),
        ([bytes(8)], np.frombuffer(bytes(8), np.uint8), 4, "target 0 is read-only"),
        ([memoryview(bytes(16))[::2]], bytearray(8), 4, "source 0 is not contiguous"),
        ([bytes(8)], np.zeros(8, np.uint8)[::-1], 4, "target 0 is not contiguous"),
        ([bytes(8)], np.zeros((4, 2), np.uint8).T, 4, "target 0 is not contiguous"),
    ],
)
def test_bad_buffers_are_refused(program, sources, target, width, problem):
    with pytest.raises(ValueError, match=problem):
        program.run(sources, [target], width)


@pytest.mark.parametrize(
    "arguments",
    [
        (None, [bytearray(8)], 4),
        (["abcdefgh"], [bytearray(8)], 4),
        (bytes(8), [bytearray(8)], 4),
        ([bytes(8)], [bytearray(4), None], 4),
        ([bytes(8)], [bytearray(8)], 4.0),
    ],
)
def test_wrong_types_are_refused(program, arguments):
    with pytest.raises(TypeError):
        program.run(*arguments)


def test_a_call_is_refused_exactly_when_a_target_overlaps(program):
    random = np.random.default_rng(7)
    outcomes = set()
    for starts in random.integers(0, 20, (300, 4)).tolist():
        memory = memoryview(bytearray(range(24)))
        rows = [memory[start : start + 4] for start in starts]
        overlap = any(abs(starts[t] - starts[other]) < 4 for t in (2, 3) for other in range(t))
        outcomes.add(overlap)
        if overlap:
            with pytest.raises(ValueError, match="overlaps"):
                program.run(rows[:2], rows[2:], 4)
            assert memory == bytes(range(24))
        else:
            program.run([*rows[:2], rows[2][1:1]], [rows[0][1:1], *rows[2:]], 4)
            assert rows[3] == rows[1]
    assert outcomes == {True, False}


def load(words, coefficients=b"\x02", counts=(1, 1, 1), path="portable"):
    return _native.load(path, array("I", words).tobytes(), coefficients, *counts)


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ([], "never written"),
        ([1, 1, 0], "cut short"),
        ([1, 1, 0, 0, 0], "cut short"),
        ([2**32 - 1, 2, 0, 0, 0, 1], "cut short"),
        ([1, 0, 0, 0, 0], "too few or too many"),
        ([0, 5, 0, 0, 1, 2, 1, 2, 1], "too few or too many"),
        ([1, 1, 1, 0, 0, 1], "past the coefficients"),
        ([1, 1, 2**32 - 1, 0, 0, 1], "past the coefficients"),
        ([1, 1, 0, 0, 2, 1], "holds nothing"),
        ([1, 1, 0, 0, 3, 1], "holds nothing"),
        ([1, 1, 0, 0, 0, 0], "neither output nor scratch"),
        ([1, 1, 0, 0, 0, 3], "neither output nor scratch"),
        ([0, 2, 0, 0, 1, 1], "already uses"),
        ([0, 1, 0, 0, 1, 1, 1, 0, 0, 1, 1], "already uses"),
    ],
)
def test_the_extension_refuses_a_bad_listing(words, problem):
    with pytest.raises(ValueError, match=problem):
        load(words)


def test_the_extension_refuses_bad_counts_paths_and_handles():
    for counts in [(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 2**30)]:
        with pytest.raises(ValueError, match="count of rows"):
            load([], counts=counts)
    with pytest.raises(ValueError, match="cannot run here"):
        load([], path="mmx")
    with pytest.raises(ValueError, match="word is cut short"):
        _native.load("portable", b"abc", b"", 0, 0, 0)
    with pytest.raises(ValueError, match="PyCapsule"):
        _native.run(object(), [], [], 1)


def test_a_damaged_listing_is_refused_or_stays_in_bounds():
    """AddressSanitizer, in .ci/kernel, sees what the guard rows cannot."""
    random = np.random.default_rng(8)
    ran = 0
    for _ in range(100):
        listing = compile_steps(*cases.random_steps(random, 4))
        data = cases.random_bytes(random, listing.inputs, random.choice([5, 100, 300]))
        for value in [*random.integers(0, 12, 20), 2**31, 2**32 - 1]:
            words = array("I", listing.words)
            words[random.integers(len(words))] = value
            try:
                loaded = load(words, listing.coefficients, listing[2:], _native.paths()[0])
            except ValueError:
                continue
            sources = data.copy()
            rows = np.full((listing.outputs + 2, sources.shape[1]), 9, np.uint8)
            _native.run(loaded, [sources], [rows[1:-1]], sources.shape[1])
            assert (rows[[0, -1]] == 9).all()
            assert np.array_equal(sources, data)
            ran += 1
    assert ran > 100
