import numpy as np
import pytest

from ecstore.coding.kernel import Program, Step
from ecstore.coding.kernel.listing import compile_steps

ONE = np.ones((1, 1), np.uint8)


def test_a_chain_reuses_its_scratch_and_stores_its_matrix_once():
    rows = [0, *range(2, 1000), 1]
    steps = [Step((rows[at],), (rows[at + 1],), ONE * 7) for at in range(len(rows) - 1)]
    listing = compile_steps(steps, 1, 1)
    assert listing.scratch == 2
    assert listing.coefficients == b"\x07"


def test_a_sweep_leaves_out_the_sources_that_it_does_not_need():
    step = Step(tuple(range(6)), tuple(range(6, 12)), np.eye(6, dtype=np.uint8))
    sweeps = compile_steps([step], 6, 6).sweeps()
    assert [sweep[:2] for sweep in sweeps] == [((0, 1, 2, 3), (6, 7, 8, 9)), ((4, 5), (10, 11))]


@pytest.mark.parametrize(
    ("steps", "problem"),
    [
        ([], "no step writes output row 1"),
        ([Step((2,), (1,), ONE)], "step 0 reads row 2"),
        ([Step((1,), (1,), ONE)], "step 0 reads row 1"),
        ([Step((-1,), (1,), ONE)], "step 0 reads row -1"),
        ([Step((0,), (0,), ONE)], "step 0 writes row 0"),
        ([Step((0,), (-1,), ONE)], "step 0 writes row -1"),
        ([Step((0,), (1,), ONE)] * 2, "step 1 writes row 1"),
        ([Step((0,), (1, 1), np.ones((2, 1), np.uint8))], "step 0 writes row 1"),
        ([Step((0,), (1,), np.ones((1, 2), np.uint8))], r"shape \(1, 1\)"),
        ([Step((0,), (1,), np.ones((1, 1), np.int64))], "uint8"),
        ([Step((0,), (1,), [[1]])], "uint8 array"),
    ],
)
def test_bad_steps_are_refused(steps, problem):
    with pytest.raises(ValueError, match=problem):
        Program(steps, 1, 1)


@pytest.mark.parametrize("counts", [(-1, 0), (0, -1)])
def test_negative_counts_are_refused(counts):
    with pytest.raises(ValueError, match="cannot have"):
        Program([], *counts)
