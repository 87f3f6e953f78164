import os
from itertools import combinations

import pytest

from ecstore.coding import gf
from ecstore.coding.certify import certify
from ecstore.coding.code import Code
from ecstore.coding.design import freeze
from ecstore.coding.registry import get_code
from ecstore.coding.secrecy import audit
from ecstore_plugins.clay import clay
from ecstore_plugins.rs import rs
from ecstore_plugins.secure import secure
from tests.coding.words import Word, generator, rank, symbols


def leaking_views(code, nodes, downloads=((),)):
    """The rank test on every view, by other means than the product's."""
    rows, keys = generator(code), slice(len(code.message), None)
    views = (
        [rows[symbol] for symbol in symbols(code, seen).union(download)]
        for download in downloads
        for seen in combinations(range(code.n), nodes)
    )
    return sum(rank(view) != rank(row[keys] for row in view) for view in views)


@pytest.mark.parametrize(
    ("inner", "nodes"),
    [
        *[("rs:k=4,m=2", nodes) for nodes in (1, 2, 3)],
        ("rs:k=10,m=4", 3),
        ("clay:k=2,m=2", 1),
        ("clay:k=3,m=2", 2),
        *[("clay:k=4,m=2", nodes) for nodes in (1, 3)],
        ("clay:k=4,m=3", 1),
        ("clay:k=6,m=3", 2),
        ("clay:k=5,m=3,d=6", 2),
        *[("lrc:k=6,l=2,g=2", nodes) for nodes in (1, 4)],
        ("lrc:k=12,l=2,g=2", 3),
    ],
)
def test_no_view_leaks_and_only_capacity_is_paid(inner, nodes):
    plain, code = get_code(inner), get_code(f"{inner}+secure:nodes={nodes}")
    assert leaking_views(code, nodes) == 0
    assert len(code.message) == (plain.k - nodes) * plain.alpha
    for name in ("n", "k", "alpha", "groups", "tolerance"):
        assert getattr(code, name) == getattr(plain, name)
    word = Word(code)
    assert word.decode_without(range(code.tolerance)) == word.data
    for shard in range(code.n):
        lost = symbols(code, [shard])
        assert len(word.repair(shard).inputs) == len(plain.plan(lost, lost).inputs)


def test_secure_clay_10_4_is_certified_in_full_and_repairs_as_before():
    word = Word(get_code("clay:k=10,m=4+secure:nodes=1"))
    assert {len(word.repair(shard).inputs) for shard in (0, 5, 13)} == {13 * 64}
    certificate = certify(word.code)
    assert (certificate.exhaustive, certificate.views_tested) == (True, 14)


@pytest.mark.parametrize(
    ("inner", "nodes", "repairs", "capacity"),
    [
        ("clay:k=4,m=2", 0, 1, 3 * (1 - 1 / 2)),
        ("clay:k=4,m=2", 1, 1, 2 * (1 - 1 / 2)),
        ("clay:k=3,m=3", 1, 1, 1 * (1 - 1 / 3)),
        ("clay:k=2,m=3", 0, 1, 1 * (1 - 1 / 3)),
        ("clay:k=4,m=3,d=5", 0, 1, 3 * (1 - 1 / 2)),
        ("clay:k=3,m=3", 0, 2, 1 * (1 - 2 / 3)),
        ("lrc:k=6,l=2,g=2", 1, 1, 6 - 1 - 3),
        ("lrc:k=9,l=3,g=2", 0, 2, 9 - 2 * 3),
    ],
)
def test_watched_repairs_leak_nothing(inner, nodes, repairs, capacity):
    code = get_code(f"{inner}+secure:nodes={nodes},repairs={repairs}")
    assert len(code.message) / code.alpha == pytest.approx(capacity)
    word = Word(code)
    assert word.decode_without(range(code.tolerance)) == word.data
    # Neither a price nor a slow helper may tempt the planner into a repair that shows more.
    reads = [
        word.repair(shard, request_price=1000, avoid=frozenset([shard ^ 1]) & set(range(code.n)))
        for shard in {repair.shard for repair in code.scheme.repairs}
    ]
    downloads = [
        {s for plan in plans for s in plan.inputs} for plans in combinations(reads, repairs)
    ]
    assert leaking_views(code, nodes, downloads) == 0


def test_clay_6_3_meets_the_bound_for_one_watched_repair_and_not_for_two():
    one, two = (get_code(f"clay:k=6,m=3+secure:nodes=0,repairs={r}") for r in (1, 2))
    assert (len(one.message), len(two.message)) == (5 * 18, 4 * 9)
    assert audit(one.solver) == (9, 9, None)


@pytest.mark.parametrize("build", [rs, clay])
def test_the_rank_test_fails_on_a_precode_broken_on_purpose(build):
    inner = build(k=4, m=2)
    # Two keys, but the last data shard is masked with the same mix of them as the one before.
    subcode = type(inner)(6, 2, inner.alpha)
    for z in range(inner.alpha):
        row = [subcode.stored(shard, z) for shard in range(6)]
        subcode.define(row[2:], gf.cauchy([2, 2, 4, 5], [0, 1]), row[:2])
    inner.key_subcode = lambda nodes, repairs: subcode
    code = Code(freeze(secure(inner, nodes=2), "broken"))
    word = Word(code)
    assert word.decode_without({0, 1}) == word.data
    assert leaking_views(code, 2) > 0
    with pytest.raises(ValueError, match="not secure"):
        certify(code)


@pytest.mark.parametrize("inner", ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=6,l=2,g=2"])
def test_two_writes_of_the_same_bytes_share_no_shard(inner):
    code = get_code(f"{inner}+secure:nodes=1")
    first, second = (set(map(bytes, code.encode(bytes(1000)))) for _ in range(2))
    assert not first & second


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_draws_other_keys():
    code = get_code("rs:k=2,m=1+secure:nodes=1")
    code.encode(bytes(32))
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.write(writer, code.encode(bytes(32))[0])
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader, "rb") as pipe:
        theirs = pipe.read()
    assert len(theirs) == 32
    assert theirs != code.encode(bytes(32))[0]


@pytest.mark.parametrize("inner", ["rs:k=6,m=3", "lrc:k=6,l=2,g=2"])
def test_a_healthy_range_read_touches_the_keys_and_one_more_shard(inner):
    word = Word(get_code(f"{inner}+secure:nodes=2"))
    for row, symbol in enumerate(word.code.message):
        assert word.plan([symbol], ()).inputs == (0, 1, 2 + row)


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ("rs:k=4,m=2+secure:nodes=0", "hides nothing"),
        ("rs:k=4,m=2+secure:nodes=4", "nodes=3 is the most"),
        ("rs:k=1,m=2+secure:nodes=1", "k=2 is the least"),
        ("rs:k=4,m=2+secure:nodes=1,repairs=1", "use repairs=0"),
        ("rs:k=4,m=2+secure:nodes=1+secure:nodes=1", "already has a precode"),
        ("lrc:k=6,l=2,g=2+secure:nodes=0,repairs=2", "shows all the data"),
        ("lrc:k=12,l=2,g=2+secure:nodes=5", r"\+secure:nodes=4 works"),
        ("clay:k=8,m=4+secure:nodes=1,repairs=2", r"\+secure:nodes=1 works"),
        ("clay:k=10,m=4+secure:nodes=9", r"over 2,048; try \+secure:nodes=8"),
    ],
)
def test_what_cannot_be_hidden_is_refused(spec, problem):
    with pytest.raises(ValueError, match=problem):
        get_code(spec)


def test_the_search_reaches_the_most_that_a_refusal_names():
    assert audit(get_code("lrc:k=12,l=2,g=2+secure:nodes=4").solver) == (1820, 1820, None)
