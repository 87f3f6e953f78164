from itertools import combinations

import pytest

from ecstore.coding.registry import get_code
from ecstore.errors import DataLossError
from tests.coding.words import Word


def layout_allows(code, g, lost):
    """Each group mends one loss, and each global parity one more anywhere."""
    return len(lost) - sum(not set(group).isdisjoint(lost) for group in code.groups) <= g


@pytest.mark.parametrize(
    ("k", "decoded", "quadruples", "stride"),
    [(6, 180, 210, 3), (12, 1568, 1820, 1), (14, 2640, 3060, 53)],
)
def test_two_groups_decode_all_that_the_layout_allows(k, decoded, quadruples, stride):
    word = Word(get_code(f"lrc:k={k},l=2,g=2"))
    triples = list(combinations(range(k + 4), 3))
    assert {word.decode_without(lost) for lost in triples[::stride]} == {word.data}
    patterns = list(combinations(range(k + 4), 4))
    allowed = {lost for lost in patterns if layout_allows(word.code, 2, lost)}
    assert (len(allowed), len(patterns)) == (decoded, quadruples)
    assert word.code.tolerance == 3
    assert word.code.losses.survived(patterns) == [lost in allowed for lost in patterns]
    for lost in patterns[::stride]:
        if lost in allowed:
            assert word.decode_without(lost) == word.data
        else:
            with pytest.raises(DataLossError):
                word.decode_without(lost)
    assert {len(word.repair(shard).inputs) for shard in range(k)} == {k // 2}


@pytest.mark.parametrize(
    ("k", "groups", "g", "losses"),
    [(30, 2, 2, 4), (13, 3, 2, 5), (10, 4, 2, 6), (20, 1, 2, 3), (17, 17, 2, 4), (20, 3, 1, 3)],
)
def test_other_layouts_are_maximally_recoverable(k, groups, g, losses):
    code = get_code(f"lrc:k={k},l={groups},g={g}")
    patterns = list(combinations(range(code.n), losses))
    assert code.losses.survived(patterns) == [layout_allows(code, g, lost) for lost in patterns]


@pytest.mark.parametrize(("k", "groups", "g"), [(12, 2, 3), (9, 3, 4), (40, 2, 2), (36, 18, 2)])
def test_any_layout_survives_one_more_loss_than_its_global_parities(k, groups, g):
    assert get_code(f"lrc:k={k},l={groups},g={g}").losses.tolerance == (g + 1, "enumerated")


def test_one_loss_in_an_uneven_group_reads_only_that_group():
    word = Word(get_code("lrc:k=8,l=3,g=2"))
    assert word.code.groups == ((0, 1, 2, 8), (3, 4, 5, 9), (6, 7, 10))
    for group in word.code.groups:
        for shard in group:
            elsewhere = {other[0] for other in word.code.groups if other != group}
            assert set(word.repair(shard).inputs) == set(group) - {shard}
            assert set(word.repair(shard, elsewhere).inputs) == set(group) - {shard}


def test_a_degraded_whole_read_uses_the_local_parity():
    word = Word(get_code("lrc:k=6,l=2,g=2"))
    assert word.plan(range(6), {4}).inputs == (0, 1, 2, 3, 5, 7)


@pytest.mark.parametrize("spec", ["lrc:k=4,l=0,g=2", "lrc:k=4,l=5,g=2", "lrc:k=0,l=1,g=2"])
def test_impossible_groups_are_refused(spec):
    with pytest.raises(ValueError, match="l must be from 1 to k"):
        get_code(spec)
