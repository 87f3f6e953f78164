import json

import pytest

from ecstore.coding.advisor import traffic
from ecstore.coding.advisor.analysis import explain
from ecstore.coding.registry import get_code


def gaps(report):
    return {bound.name: bound.gap for bound in report.bounds}


def test_clay_meets_every_bound():
    report = explain(get_code("clay:k=4,m=2"))
    assert (report.overhead, report.capacity, report.tolerance) == (1.5, 4, 2)
    assert {(r.relative_to_rs, r.shards_read, r.helpers) for r in report.repairs} == {
        (0.625, 2.5, 5)
    }
    assert sorted(repair.requests for repair in report.repairs) == [5, 5, 5, 10, 10, 15]
    assert traffic.repair(get_code("clay:k=4,m=2"), price=0) == pytest.approx((2.5, 50 / 6))
    assert gaps(report) == {"Singleton": 0, "locality": 0, "cut-set": 0}
    assert json.loads(report.model_dump_json())["beyond"][0]["share"] == 0


def test_a_pyramid_meets_the_bound_for_unequal_locality():
    assert gaps(explain(get_code("pyramid:groups=2-2-3-4,g=3")))["unequal locality"] == 0


def test_rs_is_far_from_the_cut_set_bound():
    assert gaps(explain(get_code("rs:k=10,m=4")))["cut-set"] == 10 - 13 / 4


@pytest.mark.parametrize(("precode", "capacity"), [("", 12), ("+secure:nodes=2", 10)])
def test_lrc_trades_tolerance_for_locality(precode, capacity):
    report = explain(get_code(f"lrc:k=12,l=2,g=2{precode}"))
    assert (report.tolerance, report.overhead) == (3, 16 / capacity)
    assert [(b.losses, b.survived, b.tested) for b in report.beyond] == [
        (4, 1568, 1820),
        (5, 0, 4368),
    ]
    assert [repair.helpers for repair in report.repairs] == [6] * 14 + [12] * 2
    assert gaps(report) == {"Singleton": 1, "locality": 0}
    assert report.secrecy.nodes == 12 - capacity


def test_secrecy_names_the_repairs_that_it_covers():
    secrecy = explain(get_code("lrc:k=6,l=2,g=2+secure:nodes=1,repairs=1")).secrecy
    assert (secrecy.nodes, secrecy.repairs, secrecy.watchable) == (1, 1, list(range(8)))
    assert secrecy.views == secrecy.views_tested == 8 * 9


def test_a_code_with_no_redundancy_has_no_repairs():
    report = explain(get_code("rs:k=3,m=0"))
    assert (report.tolerance, report.repairs, gaps(report)) == (0, [], {"Singleton": 0})
