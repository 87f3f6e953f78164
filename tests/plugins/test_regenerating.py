"""The codes that repair from parts of shards, against the cut-set bound."""

from itertools import accumulate
from statistics import mean

import pytest

from ecstore.coding.advisor.analysis import explain
from ecstore.coding.registry import get_code
from ecstore_plugins import clay
from tests.coding.words import Word, symbols


def cut_set(k, d, alpha, beta):
    """The most data that k shards can hold, if any d helpers repair with beta each."""
    return sum(min(alpha, (d - i) * beta) for i in range(k))


@pytest.mark.parametrize(
    ("spec", "d", "alpha"),
    [
        ("pm-rbt:k=6,m=6", 11, 6),
        ("pm-rbt:k=4,m=4", 7, 4),
        ("pm-rbt:k=2,m=4", 5, 4),
        ("pm-rbt:k=3,m=4,d=5", 5, 3),
        ("zigzag:k=3,m=2", 4, 8),
        ("zigzag:k=4,m=2", 5, 16),
        ("zigzag:k=3,m=3", 5, 27),
    ],
)
def test_data_shards_of_an_msr_code_repair_at_the_cut_set_bound(spec, d, alpha):
    code = get_code(spec)
    assert (code.alpha, code.tolerance) == (alpha, code.n - code.k)
    word = Word(code)
    for shard in range(code.k):
        plan = word.repair(shard)
        assert (len(word.helpers(plan)), len(plan.inputs)) == (d, d * alpha / (d - code.k + 1))


def test_pm_rbt_repairs_from_any_d_helpers():
    word = Word(get_code("pm-rbt:k=3,m=4,d=5"))
    assert {len(word.repair(0, symbols(word.code, [gone])).inputs) for gone in range(1, 7)} == {5}


@pytest.mark.parametrize(
    ("spec", "shards", "share", "ranges_per_helper"),
    [
        ("piggyback:k=10,m=4", 10, 0.65, 1),
        ("piggyback:k=6,m=3", 6, 0.694, 1),
        ("clay:k=10,m=4,alpha=4", 14, 0.518, 1),
        ("clay:k=10,m=4,alpha=16", 14, 0.389, 4),
        ("clay:k=6,m=3,alpha=3", 9, 0.667, 1),
        ("clay:k=6,m=3,alpha=9", 9, 0.519, 3),
    ],
)
def test_few_sub_chunks_buy_a_part_of_the_saving(spec, shards, share, ranges_per_helper):
    report = explain(get_code(spec))
    n, k, repairs = report.n, report.k, report.repairs[:shards]
    assert report.tolerance == n - k
    assert round(mean(repair.relative_to_rs for repair in repairs), 3) == share
    assert all((n - 1) / (n - k) <= repair.shards_read < k for repair in repairs)
    assert all(repair.requests <= ranges_per_helper * repair.helpers for repair in repairs)


def test_a_coupling_that_is_not_mds_is_passed_over_or_refused(monkeypatch):
    monkeypatch.setattr(clay, "_KNOWN_COUPLINGS", {(10, 4, 4): 2})
    assert not clay.clay(10, 4, alpha=4).keeps_promise()
    monkeypatch.setattr(clay, "_KNOWN_COUPLINGS", {})
    assert clay.clay(10, 4, alpha=4).keeps_promise()
    monkeypatch.setattr(clay, "_SEARCH_BUDGET", 0)
    with pytest.raises(ValueError, match=r"no constants .* try clay:k=10,m=4,alpha=4"):
        clay.clay(10, 4, alpha=4)


def test_the_full_alpha_is_plain_clay():
    full, plain = get_code("clay:k=4,m=2,alpha=8"), get_code("clay:k=4,m=2")
    assert full.scheme.blocks == plain.scheme.blocks


@pytest.mark.parametrize(("n", "k", "data"), [(5, 3, 9), (7, 5, 20), (4, 3, 6)])
def test_mbr_meets_the_cut_set_bound_and_repairs_by_copying(n, k, data):
    word = Word(get_code(f"mbr:n={n},k={k}"))
    assert len(word.code.message) == data == cut_set(k, n - 1, n - 1, 1)
    assert word.code.tolerance == n - k
    for shard in range(n):
        plan = word.repair(shard)
        assert sorted(map(word.rows.get, plan.inputs)) == sorted(map(word.rows.get, plan.outputs))


def test_fixed_helpers_let_fractional_repetition_hold_more_than_the_cut_set_bound():
    assert len(get_code("fractional:side=3,k=3").message) == cut_set(3, 3, 3, 1) + 1


def test_local_mbr_meets_the_bound_of_its_rank_profile():
    code = get_code("local-mbr:groups=3,size=5,r=3,data=20")
    ranks = accumulate([4, 3, 2, 0, 0] * 3)
    assert code.tolerance == code.n - next(i for i, rank in enumerate(ranks, 1) if rank >= 20)


def test_local_msr_repairs_inside_a_group_at_the_cut_set_bound():
    word = Word(get_code("local-msr:k=7,groups=3,r=3,delta=3"))
    for group in word.code.groups:
        plan = word.repair(group[-1])
        assert (word.helpers(plan), len(plan.inputs)) == (set(group[:-1]), 4 * 8 / (4 - 3 + 1))
