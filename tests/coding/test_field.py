from itertools import combinations

import numpy as np
import pytest

from ecstore.coding import gf
from tests.coding.words import rank
from tests.support import isal


def test_every_element_but_zero_has_a_reciprocal():
    assert (gf.multiply(range(1, 256), gf.invert(range(1, 256))) == 1).all()
    with pytest.raises(ZeroDivisionError):
        gf.invert([1, 0])


def test_two_generates_the_field():
    assert {int(gf.power(2, exponent)) for exponent in range(255)} == set(range(1, 256))
    assert gf.power(2, 8) == 0x1D


@pytest.mark.parametrize("values", [[256], [-1], [1.5], ["a"]])
def test_values_outside_the_field_are_refused(values):
    with pytest.raises(ValueError, match="0 to 255"):
        gf.multiply(values, 1)


def test_reducing_inverts_a_matrix_as_isal_does():
    matrix = gf.seeded("square", 9, 9)
    reduced, leads = gf.reduce(np.hstack([matrix, np.eye(9, dtype=np.uint8)]))
    assert leads == list(range(9))
    assert (reduced[:, 9:] == isal.invert(matrix)).all()
    assert (gf.matmul(matrix, reduced[:, 9:]) == np.eye(9)).all()


@pytest.mark.parametrize(("count", "height"), [(60, 5), (1, 300)])
def test_pivots_are_the_columns_that_raise_the_rank(count, height):
    stack = gf.seeded("stack", count, height, 7) % 3
    stack[:, :, 3] = stack[:, :, 0] ^ gf.multiply(stack[:, :, 1], 77)
    for matrix, pivots in zip(stack, gf.pivots(stack), strict=True):
        assert pivots.cumsum().tolist() == [rank(matrix[:, : end + 1]) for end in range(7)]
        assert np.flatnonzero(pivots).tolist() == gf.reduce(matrix)[1]


@pytest.mark.parametrize("matrix", [gf.cauchy(range(3), range(3, 10)), gf.vandermonde(range(7), 3)])
def test_any_three_columns_of_an_mds_matrix_are_independent(matrix):
    assert {rank(matrix[:, columns]) for columns in combinations(range(7), 3)} == {3}


def test_seeded_elements_never_change():
    assert gf.seeded("", 2, 2).tobytes().hex() == "7f9c2ba4"
