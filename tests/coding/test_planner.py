import random

import pytest

from ecstore.coding import Design
from ecstore.coding.code import Code
from ecstore.coding.design import freeze
from ecstore.coding.planner import fetch_cost
from ecstore.coding.registry import get_code
from tests.coding.words import Word, generator, rank, symbols


def tangled(seed):
    """Sparse checks with few distinct coefficients, on which peeling often stalls."""
    draw, design = random.Random(seed), Design(n=8, k=4, alpha=2)
    design.message = design.auxiliary(7) if seed % 2 else design.message
    known = list(design.message)
    for symbol in sorted(set(range(16)) - set(known)):
        sources = draw.sample(known, 4)
        design.define([symbol], [draw.choices([1, 1, 2, 3], k=4)], sources)
        known.append(symbol)
    return Code(freeze(design, f"tangled:seed={seed}"))


@pytest.mark.parametrize(
    "source",
    [
        "rs:k=4,m=3",
        "lrc:k=8,l=3,g=2",
        "clay:k=4,m=2",
        "clay:k=3,m=3,d=4",
        "rs:k=4,m=2+secure:nodes=2",
        "lrc:k=6,l=2,g=2+secure:nodes=1,repairs=1",
        "clay:k=3,m=2+secure:nodes=1",
        "clay:k=4,m=2+secure:nodes=1,repairs=1",
        *range(3),
    ],
)
def test_there_is_a_right_plan_exactly_when_rank_allows_one(source):
    code = get_code(source) if isinstance(source, str) else tangled(source)
    word, rows, draw = Word(code), generator(code), random.Random(source)
    stored, spare = range(code.scheme.stored), code.n - code.k
    outcomes = set()
    for _ in range(22):
        missing = symbols(code, draw.sample(range(code.n), draw.randint(0, spare)))
        missing |= set(draw.sample(stored, draw.randint(0, (spare + 1) * code.alpha)))
        wanted = draw.choice([code.message, draw.sample(sorted(rows), draw.randint(1, 3))])
        held = frozenset(draw.sample(stored, draw.choice([0, 0, 3])))
        avoid = frozenset(draw.sample(range(code.n), draw.choice([0, 0, 1, 3])))
        price = draw.choice([0, 0.3, 50])
        plan = word.plan(wanted, missing, held=held, avoid=avoid, request_price=price)
        known = [rows[symbol] for symbol in stored if symbol not in missing - held]
        assert (plan is not None) == (rank(known) == rank(known + [rows[s] for s in wanted]))
        outcomes.add(plan is not None)
    assert outcomes == {True, False}


@pytest.fixture
def rs():
    return Word(get_code("rs:k=4,m=3"))


def test_what_can_be_read_is_simply_read(rs):
    assert rs.plan({1, 2}, ()).inputs == (1, 2)
    assert rs.plan({1, 2}, {0}).inputs == (1, 2)
    assert rs.plan((), {0}).inputs == ()


def test_held_symbols_are_used_before_others(rs):
    assert rs.plan({0}, {0}, held=frozenset({3, 5, 6})).inputs == (1, 3, 5, 6)


def test_an_avoided_shard_is_computed_around(rs):
    plan = rs.plan({0, 1}, (), avoid=frozenset({0, 2}))
    assert (plan.inputs, plan.outputs) == ((1, 3, 4, 5), (0,))


def test_no_more_avoided_shards_are_read_than_needed(rs):
    plan = rs.plan({0, 1, 2, 3}, {6}, avoid=frozenset({0, 1, 2}))
    assert len(set(plan.inputs) & {0, 1, 2}) == 1


def test_what_is_held_of_an_avoided_shard_is_used(rs):
    assert rs.plan({0}, (), held=frozenset({0}), avoid=frozenset({0})).inputs == (0,)


def test_a_drifting_price_finds_the_cached_plan(rs):
    assert rs.plan({0}, {0}, request_price=3.9) is rs.plan({0}, {0}, request_price=4.2)
    assert len(rs.plan({0}, {0}, request_price=float("inf")).inputs) == 4


@pytest.mark.parametrize(("wanted", "missing"), [({7}, ()), ({-1}, ()), ({0}, {7})])
def test_symbols_outside_the_code_are_refused(rs, wanted, missing):
    with pytest.raises(ValueError, match="symbols 0 to 6"):
        rs.plan(wanted, missing)


def test_a_gap_costs_its_bytes_or_a_request_whichever_is_less():
    assert fetch_cost([0, 1, 3], alpha=8, price=2) == 3 + 2 + 1
    assert fetch_cost([0, 1, 7], alpha=8, price=2) == 3 + 2 + 2
    assert fetch_cost([7, 8], alpha=8, price=2) == 2 + 2 + 2
