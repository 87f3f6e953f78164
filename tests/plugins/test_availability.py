from itertools import combinations
from math import ceil, prod

import pytest

from ecstore.coding.registry import get_code
from tests.coding.words import Word, symbols


def sets_in_turn(word, wanted, count):
    """As the hedged reader asks: the wanted shards are late, and then one shard of each set."""
    late, sets = set(wanted), []
    for _ in range(count):
        plan = word.plan(symbols(word.code, wanted), symbols(word.code, late))
        avoiding = word.plan(symbols(word.code, wanted), (), avoid=frozenset(late))
        assert avoiding.inputs == plan.inputs
        sets.append(word.helpers(plan))
        late.add(max(sets[-1]))
    return sets


@pytest.mark.parametrize(
    ("spec", "shards", "sizes"),
    [
        ("product:r=3,t=2", 16, [3, 3]),
        ("wang:r=3,t=2", 10, [3, 3]),
        ("wang:r=3,t=3", 20, [3, 3, 3]),
        ("multilayer:k=6,width=3,delta=3-2,g=3", 6, [2, 3]),
        ("multilayer:k=9,width=3,delta=2-2-2,g=0", 9, [3, 3, 3]),
        ("sequential:k=12,r=4", 12, [4, 4]),
        ("fractional:side=3,k=3,copies=3", 9, [3, 3]),
    ],
)
def test_plans_use_each_disjoint_recovery_set_in_turn(spec, shards, sizes):
    word = Word(get_code(spec))
    for shard in range(shards):
        sets = sets_in_turn(word, [shard], len(sizes))
        assert [len(helpers) for helpers in sets] == sizes
        assert len(set().union(*sets)) == sum(sizes)


def test_each_recovery_set_of_a_bundle_gives_all_of_it():
    word = Word(get_code("multisymbol:k=8,r=4,bundle=2,t=2,g=2"))
    for first in range(0, 8, 2):
        one, other = sets_in_turn(word, [first, first + 1], 2)
        assert (len(one), len(other), one & other) == (4, 4, set())


def test_with_a_larger_delta_any_r_of_a_tamo_barg_group_are_a_recovery_set():
    word = Word(get_code("tamo-barg:n=10,k=4,r=2,delta=4"))
    for group in map(set, word.code.groups):
        for shard, *fastest in ((s, *p) for s in group for p in combinations(group - {s}, 2)):
            plan = word.plan([shard], (), avoid=frozenset(group - set(fastest)))
            assert set(plan.inputs) == set(fastest)


@pytest.mark.parametrize(
    ("name", "r", "t", "figures"),
    [
        ("product", 2, 2, (9, 4, 4)),
        ("product", 3, 2, (16, 9, 4)),
        ("product", 4, 2, (25, 16, 4)),
        ("wang", 2, 2, (6, 3, 3)),
        ("wang", 3, 2, (10, 6, 3)),
        ("wang", 4, 2, (15, 10, 3)),
        ("wang", 3, 3, (20, 10, 4)),
    ],
)
def test_all_symbol_availability_stays_within_the_bounds_of_tamo_and_barg(name, r, t, figures):
    code = get_code(f"{name}:r={r},t={t}")
    assert (code.n, code.k, code.tolerance + 1) == figures
    assert code.k / code.n <= 1 / prod(1 + 1 / (j * r) for j in range(1, t + 1))
    assert code.tolerance + 1 <= code.n - sum((code.k - 1) // r**i for i in range(t + 1))


@pytest.mark.parametrize(
    ("spec", "layers", "figures"),
    [
        ("multilayer:k=5,width=3,delta=3-2,g=2", [(3, 3), (2, 2)], (14, 5, 6)),
        ("multilayer:k=6,width=3,delta=3-2,g=3", [(3, 3), (2, 2)], (16, 6, 7)),
        ("multilayer:k=9,width=3,delta=2-2,g=1", [(3, 2), (3, 2)], (16, 9, 4)),
        ("multisymbol:k=8,r=4,bundle=2,t=2,g=2", [(4, 3), (4, 3)], (18, 8, 7)),
    ],
)
def test_layered_codes_meet_their_bound(spec, layers, figures):
    code = get_code(spec)
    assert (code.n, code.k, code.tolerance + 1) == figures
    penalty = sum((ceil(code.k / r) - 1) * (delta - 1) for r, delta in layers)
    assert code.tolerance == code.n - code.k - penalty
