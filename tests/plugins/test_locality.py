"""The locally repairable codes against their bounds. A distance is one more than a tolerance."""

from collections import Counter
from itertools import accumulate, combinations, product
from math import ceil

import pytest

from ecstore.coding.registry import get_code
from ecstore_plugins.pyramid import _greedy_groups
from tests.coding.words import Word


def locality_bound(n, k, r, delta=2):
    """Gopalan et al., and Prakash et al. for delta above 2."""
    return n - k + 1 - (ceil(k / r) - 1) * (delta - 1)


def localities(code, shards):
    word = Word(code)
    return Counter(len(word.helpers(word.repair(shard))) for shard in shards)


@pytest.mark.parametrize(
    ("spec", "profile"),
    [
        ("pyramid:groups=2-2-3-4,g=3", {2: 4, 3: 3, 4: 4}),
        ("pyramid:locality=0-3-3,g=2", {1: 1, 2: 2, 3: 3}),
        ("pyramid:locality=0-0-5-6,g=1", {1: 1, 3: 6, 4: 4}),
    ],
)
def test_pyramid_meets_the_unequal_locality_bound(spec, profile):
    code = get_code(spec)
    assert localities(code, range(code.k)) == profile
    groups = sum(ceil(count / r) for r, count in profile.items())
    assert code.tolerance + 1 == code.n - code.k + 2 - groups


def test_the_greedy_layout_has_the_fewest_groups_that_meet_a_requirement():
    for required in product(range(3), repeat=4):
        k, least = sum(required), list(accumulate(required))

        def meets(counts, k=k, least=least):
            served = list(accumulate(count * size for size, count in enumerate(counts, 1)))
            return served[-1] == k and all(map(int.__ge__, served, least))

        greedy = Counter(_greedy_groups(required))
        layouts = product(*(range(k // size + 1) for size in range(1, 5)))
        assert meets([greedy[size] for size in range(1, 5)])
        assert greedy.total() == min(map(sum, filter(meets, layouts)))


@pytest.mark.parametrize(
    ("spec", "n", "k", "r", "delta", "distance"),
    [
        ("pyramid:groups=6-6,g=2,delta=3", 18, 12, 6, 3, 5),
        ("pyramid:groups=2-2-1,g=1,delta=3", 12, 5, 2, 3, 4),
        ("tamo-barg:n=15,k=8,r=4", 15, 8, 4, 2, 7),
        ("tamo-barg:n=12,k=6,r=3", 12, 6, 3, 2, 6),
        ("tamo-barg:n=16,k=12,r=7", 16, 12, 7, 2, 4),
        ("tamo-barg:n=15,k=6,r=3,delta=3", 15, 6, 3, 3, 8),
        ("tamo-barg:n=15,k=7,r=3,delta=3", 15, 7, 3, 3, 5),
        ("tamo-barg:n=10,k=4,r=2,delta=4", 10, 4, 2, 4, 4),
        ("mr:n=15,k=10,r=4", 15, 10, 4, 2, 4),
        ("gabidulin:k=9,groups=4-4-3", 14, 9, 4, 2, 4),
        ("local-msr:k=7,groups=3,r=3,delta=3", 15, 7, 3, 3, 5),
    ],
)
def test_the_locality_bound_is_met(spec, n, k, r, delta, distance):
    code = get_code(spec)
    assert (code.n, code.k, code.tolerance + 1) == (n, k, distance)
    assert distance == locality_bound(n, k, r, delta)
    word, group = Word(code), code.groups[0]
    lost = code.scheme.symbols_of(group[: delta - 1])
    assert word.helpers(word.plan(lost, lost)) == set(group[delta - 1 :])
    assert len(group) == r + delta - 1


def test_xorbas_is_one_short_of_the_locality_bound():
    assert get_code("xorbas").tolerance + 1 == locality_bound(16, 10, 5) - 1


@pytest.mark.parametrize(
    ("spec", "losses", "decoded"),
    [
        ("pyramid:groups=2-2-3-4,g=3", 5, 8465),
        ("xorbas", 5, 4364),
    ],
)
def test_most_losses_beyond_the_tolerance_decode(spec, losses, decoded):
    assert get_code(spec).losses.tally(losses).survived == decoded


@pytest.mark.parametrize(
    ("spec", "counts"),
    [
        ("mr:n=15,k=10,r=4", {4: 1350, 5: 2250}),
        ("mr:n=16,k=12,r=7", {4: 1680}),
        ("mr:n=14,k=10,r=6", {4: 931}),
        ("gabidulin:k=9,groups=4-4-3", {4: 990, 5: 1500}),
        ("gabidulin:k=6,groups=4-4", {4: 200}),
        ("gabidulin:k=8,groups=2-2-3-4", {5: 3002}),
        ("gabidulin:k=15,groups=8-9", {4: 3540}),
    ],
)
def test_all_that_the_groups_allow_decodes(spec, counts):
    code = get_code(spec)
    for losses, count in counts.items():
        patterns = list(combinations(range(code.n), losses))
        allowed = [
            sum(min(len(set(group) - set(lost)), len(group) - 1) for group in code.groups) >= code.k
            for lost in patterns
        ]
        assert code.losses.survived(patterns) == allowed
        assert sum(allowed) == count


@pytest.mark.parametrize("spec", ["mr:n=15,k=10,r=4", "tamo-barg:n=15,k=8,r=4", "xorbas"])
def test_two_losses_in_one_group_read_no_more_than_k(spec):
    word = Word(get_code(spec))
    for lost in combinations(word.code.groups[0], 2):
        assert len(word.plan(lost, lost).inputs) <= word.code.k


def test_gabidulin_meets_the_bound_for_unequal_all_symbol_locality():
    code = get_code("gabidulin:k=8,groups=2-2-3-4")
    assert localities(code, range(code.n)) == {2: 6, 3: 4, 4: 5}
    # Three groups of locality below 4 hold 7 of the 8 dimensions.
    assert code.tolerance + 1 == code.n - code.k + 2 - 3 - ceil((8 - 7) / 4)


def test_hierarchical_meets_its_bound_and_mends_two_losses_inside_a_site():
    word = Word(get_code("hierarchical:sites=2,groups=3,r=3,g=2"))
    assert word.code.tolerance + 1 == 24 - 14 + 1 - (ceil(14 / 3) - 1) - (ceil(14 / 8) - 1)
    for site in (word.code.groups[:3], word.code.groups[3:]):
        shards = {shard for group in site for shard in group}
        for lost in combinations(shards, 2):
            plan = word.plan(lost, lost)
            assert len(plan.inputs) <= 8
            assert set(plan.inputs) <= shards


@pytest.mark.parametrize(("k", "r"), [(12, 4), (10, 4), (7, 3)])
def test_sequential_is_as_short_as_can_be_and_mends_two_losses_in_turn(k, r):
    code = get_code(f"sequential:k={k},r={r}")
    assert code.n == k + ceil(2 * k / r)
    assert max(map(len, code.groups)) == r + 1
    for pair in combinations(range(code.n), 2):
        assert any(len(set(group) & set(pair)) == 1 for group in code.groups)
    assert len(Word(code).plan({0, 1}, {0, 1}).inputs) <= 2 * r
