import random
from itertools import combinations

import pytest

from ecstore.coding import Design, gf
from ecstore.coding.code import Code
from ecstore.coding.design import freeze
from ecstore.coding.registry import build_code, get_code
from tests.coding.words import generator, rank


def systematic(parity, alpha=1):
    m, k = parity.shape
    design = Design(k + m, k, alpha)
    for z in range(alpha):
        row = [design.stored(shard, z) for shard in range(k + m)]
        design.define(row[k:], parity, row[:k])
    return Code(freeze(design, "systematic"))


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("rs:k=3,m=0", (0, "proved")),
        ("rs:k=10,m=10", (10, "proved")),
        ("rs:k=200,m=56", (56, "proved")),
        ("rs:k=40,m=20+secure:nodes=9", (20, "proved")),
        ("clay:k=6,m=3", (3, "enumerated")),
        ("lrc:k=12,l=3,g=3", (4, "enumerated")),
        # No sample of six losses is likely to fall inside one group.
        ("lrc:k=100,l=10,g=4", (5, "sampled")),
    ],
)
def test_tolerance_says_how_it_is_known(spec, expected):
    assert get_code(spec).losses.tolerance == expected


@pytest.mark.parametrize("seed", range(24))
def test_tolerance_and_tallies_equal_those_of_plain_rank(seed):
    draw = random.Random(seed)
    parity = gf.cauchy(range(4, 7), range(4))
    if seed % 3 == 0:
        parity = gf.seeded(str(seed), 3, 4) % 6
    elif seed % 3 == 1:
        parity[:, 3] = gf.multiply(parity[:, draw.randrange(3)], draw.randrange(256))
    else:
        parity[draw.randrange(3), draw.randrange(4)] = draw.randrange(256)
    code = systematic(parity)
    rows = generator(code)
    whole = []
    for losses in range(4):
        decoded = [rank(rows[s] for s in kept) == 4 for kept in combinations(range(7), 7 - losses)]
        assert code.losses.tally(losses) == (len(decoded), len(decoded), sum(decoded))
        whole.append(all(decoded))
    assert code.tolerance == sum(whole) - 1


def test_an_identity_over_a_vandermonde_matrix_is_not_taken_for_mds():
    assert systematic(gf.vandermonde(range(1, 7), 4)).tolerance < 4


def test_a_large_code_that_does_not_peel_is_left_to_the_solver():
    parity = gf.cauchy([3, 4], range(3))
    parity[:, 2] = parity[:, 1]
    code = systematic(parity, alpha=110)
    assert code.losses.tolerance == (1, "enumerated")
    assert code.losses.tally(2) == (10, 10, 9)


def test_a_tolerance_that_rests_on_a_sample_warns():
    with pytest.warns(UserWarning, match="any 5 losses rests on a sample"):
        assert build_code("lrc:k=100,l=10,g=4").tolerance == 5
