"""What every codec must do."""

from collections import Counter

import pytest

from ecstore.coding.registry import get_code, list_codecs
from ecstore.coding.secrecy import audit
from ecstore.testing.codecs import check_codec
from tests.coding.words import Word
from tests.plugins.catalogue import EXAMPLES, RECOMMENDED, SPECIALIST, spec_of


def test_every_codec_has_an_example_here_and_the_specialists_are_marked():
    codes = [codec for codec in list_codecs() if not codec.precode]
    assert {codec.example for codec in codes} <= set(map(spec_of, EXAMPLES))
    assert {c.example for c in codes if c.specialist} == set(map(spec_of, SPECIALIST))


@pytest.mark.parametrize("example", RECOMMENDED + SPECIALIST, ids=spec_of)
def test_it_conforms_and_gives_the_figures_of_its_paper(example):
    check_codec(example.spec, patterns=4)  # building it tests every loss, by rank
    code = get_code(example.spec)
    assert (code.n, code.alpha, len(code.message)) == example[1:4]
    assert code.losses.tolerance == (example.distance - 1, "enumerated")
    word = Word(code)
    assert Counter(len(word.repair(shard).inputs) for shard in range(code.n)) == example.repairs


@pytest.mark.parametrize("example", RECOMMENDED, ids=spec_of)
def test_secrecy_costs_a_recommended_code_one_shard_and_nothing_else(example):
    code = get_code(f"{example.spec}+secure:nodes=1")
    assert audit(code.solver) == (code.n, code.n, None)
    assert len(code.message) == example.data - example.alpha
    assert code.tolerance == example.distance - 1
    word = Word(code)
    assert word.decode_without(range(code.tolerance)) == word.data
    assert len(word.repair(0).inputs) == next(iter(example.repairs))


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ("pyramid:g=1", "either groups="),
        ("pyramid:groups=2,locality=0-2,g=1", "either groups="),
        ("pyramid:groups=2-0,g=1", "a data shard or more"),
        ("pyramid:locality=0-0,g=1", "a data shard or more"),
        ("pyramid:groups=20-20-20,g=5", "lose 6 of its 68 shards .* such as pyramid:groups=2-"),
        ("tamo-barg:n=12,k=6,r=5", "power of 2 or 3, 5"),
        ("tamo-barg:n=14,k=8,r=4", "multiple of a group's 5"),
        ("tamo-barg:n=15,k=13,r=4", "from 4 to 12"),
        ("mr:n=14,k=10,r=4", "groups of r\\+1"),
        ("mr:n=15,k=9,r=4", "from 10 to 12 here; gabidulin"),
        ("gabidulin:k=12,groups=4-4-3", "between k and 64"),
        ("piggyback:k=4,m=1", "use rs or clay"),
        ("clay:k=10,m=4,alpha=8", "one of 4, 16, 64, 256"),
        ("clay:k=10,m=4,d=12,alpha=3", "leave d out"),
        ("pm-rbt:k=10,m=4", "use clay"),
        ("pm-rbt:k=4,m=4,d=6", "from 2k-1"),
        ("pm-rbt:k=12,m=12", "too long to check; .* pm-rbt:k=6,m=6"),
        ("zigzag:k=10,m=4", "k up to 7 with m=2"),
        ("mbr:n=24,k=20", "at most 23"),
        ("fractional:side=4,k=3,copies=4", "only 3 sets of lines"),
        ("product:r=2,t=3", "too long to check"),
        ("wang:r=0,t=2", "at least 1"),
        ("multilayer:k=6,width=3,delta=1-2,g=1", "each delta at least 2"),
        ("multisymbol:k=8,r=4,bundle=3,t=2,g=2", "bundle must divide r"),
        ("sequential:k=6,r=4", "k=10 and above work"),
        ("hierarchical:sites=1,groups=1,r=3,g=2", "room for data"),
        ("local-msr:k=7,groups=3,r=3,delta=2", "delta must be at least 3"),
        ("local-mbr:groups=3,size=5,r=3,data=28", "from 9 to 27"),
    ],
)
def test_sizes_that_do_not_work_are_refused_with_some_that_do(spec, problem):
    with pytest.raises(ValueError, match=problem):
        get_code(spec)


@pytest.mark.parametrize("example", [e for e in EXAMPLES if ":" in e.spec], ids=spec_of)
def test_an_enormous_parameter_is_refused_at_once(example):
    name, options = example.spec.split(":")
    for option in options.split(","):
        huge = options.replace(option, f"{option.partition('=')[0]}=999999999")
        with pytest.raises(ValueError, match="bad code spec") as caught:
            get_code(f"{name}:{huge}")
        assert "broken" not in str(caught.value)
