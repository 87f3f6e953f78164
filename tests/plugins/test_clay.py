import random
from itertools import combinations

import pytest

from ecstore.coding.code import Code
from ecstore.coding.design import freeze
from ecstore.coding.registry import get_code
from ecstore_plugins.clay import clay
from tests.coding.words import Word, symbols


def ranges(code, reads):
    inputs = set(reads)
    return sum(symbol % code.alpha == 0 or symbol - 1 not in inputs for symbol in inputs)


@pytest.mark.parametrize(
    ("spec", "d", "alpha", "share", "ranges_per_helper"),
    [
        ("clay:k=4,m=2", 5, 8, 0.625, 1.7),
        ("clay:k=6,m=3", 8, 27, 0.444, 3.2),
        ("clay:k=10,m=4", 13, 256, 0.325, 9.4),
        ("clay:k=10,m=4,d=11", 11, 128, 0.55, 9.6),
    ],
)
def test_every_shard_repairs_at_the_cut_set_bound(spec, d, alpha, share, ranges_per_helper):
    code = get_code(spec)
    word = Word(code)
    plans = [word.repair(shard) for shard in range(code.n)]
    assert code.alpha == alpha
    assert {round(len(plan.inputs) / (code.k * alpha), 3) for plan in plans} == {share}
    assert {len(word.helpers(plan)) for plan in plans} == {d}
    assert (
        round(sum(ranges(code, plan.inputs) for plan in plans) / (code.n * d), 1)
        == ranges_per_helper
    )


def test_a_code_of_1024_planes_repairs_at_the_cut_set_bound():
    # Built without the registry's validation, which would double the time.
    code = Code(freeze(clay(k=16, m=4), "clay:k=16,m=4"))
    plan = Word(code).repair(9)
    assert (code.alpha, round(len(plan.inputs) / (16 * 1024), 3)) == (1024, 0.297)
    declared = [set().union(*code.scheme.reads_of(repair)) for repair in code.scheme.repairs]
    assert declared[9] == set(plan.inputs)
    assert round(sum(ranges(code, reads) for reads in declared) / (20 * 19), 1) == 51.4


@pytest.mark.parametrize(
    ("k", "m", "d"), [(k, m, d) for k in (1, 4) for m in (2, 3, 4) for d in range(k + 1, k + m)]
)
def test_every_shape_is_mds_and_repairs_from_d_helpers(k, m, d):
    word = Word(get_code(f"clay:k={k},m={m},d={d}"))
    assert word.code.losses.tolerance[0] == m
    patterns = list(combinations(range(k + m), m))
    for lost in random.Random(d).sample(patterns, min(4, len(patterns))):
        assert word.decode_without(lost) == word.data
    for shard in range(k + m):
        assert len(word.repair(shard).inputs) == d * word.code.alpha // (d - k + 1)


@pytest.fixture(scope="module")
def wide():
    return Word(get_code("clay:k=10,m=4"))


def test_a_degraded_range_read_fetches_a_few_sub_chunks(wide):
    lost = symbols(wide.code, [4])
    assert max(len(wide.plan([symbol], lost).inputs) for symbol in sorted(lost)[::7]) <= 19


def test_a_degraded_whole_read_fetches_k_shards(wide):
    assert len(wide.plan(wide.code.message, symbols(wide.code, [0, 4, 7, 11])).inputs) == 2560


def test_dear_requests_make_a_repair_read_whole_shards(wide):
    plan = wide.repair(0, request_price=1000)
    assert (len(plan.inputs), ranges(wide.code, plan.inputs)) == (2560, 10)


def test_rot_in_every_shard_at_different_offsets_still_reads(wide):
    rot = {shard * 256 + 17 * shard for shard in range(14)}
    assert len(wide.plan(wide.code.message, rot).inputs) < 2560 + 50


def test_five_lost_shards_leave_even_one_sub_chunk_undetermined(wide):
    assert wide.plan([300], symbols(wide.code, [0, 1, 5, 9, 12])) is None


def test_a_helper_that_fails_partway_leads_to_another_plan():
    word = Word(get_code("clay:k=6,m=3"))
    first = word.repair(0)
    held = frozenset(first.inputs[:13])
    failed = symbols(word.code, [2]) - held
    assert failed & set(first.inputs)
    assert len(set(word.repair(0, failed, held=held).inputs) - held) < 6 * 27


def test_with_a_spare_helper_a_repair_stays_cheap():
    word = Word(get_code("clay:k=5,m=3,d=6"))
    for gone in range(2, 8):
        assert len(word.repair(0, symbols(word.code, [gone])).inputs) == 6 * 16 // 2
    # The other shard of its section has no substitute.
    assert len(word.repair(0, symbols(word.code, [1])).inputs) == 5 * 16


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ("clay:k=4,m=1", "use rs"),
        ("clay:k=4,m=2,d=4", "here 5 to 5"),
        ("clay:k=4,m=2,d=6", "here 5 to 5"),
        ("clay:k=30,m=4", r"alpha = 4\^9 .* 4,096,.* Try clay:k=20,m=4 or rs:k=30,m=4"),
        ("clay:k=21,m=5", "Try clay:k=20,m=5 or"),
        ("clay:k=100,m=100", "Try rs:k=100,m=100"),
    ],
)
def test_parameters_that_do_not_work_are_refused_with_some_that_do(spec, problem):
    with pytest.raises(ValueError, match=problem):
        get_code(spec)
