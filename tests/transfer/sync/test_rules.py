"""The parts of a sync that need no pool."""

import pickle

import pytest

from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.rate_limit import Pace, parse_rate
from ecstore.transfer.sync.diff import loosely, make_plan
from ecstore.transfer.sync.excludes import Excludes
from ecstore.transfer.sync.inventory import Inventory
from tests.support.trees import plant


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("*.tmp", ["a.tmp", "d/.tmp", "d.tmp/x", "a\nb.tmp"], ["a.tmpx", "a.TMP"]),
        ("cache/", ["cache/x", "d/cache/e/x"], ["cache", "caches/x"]),
        ("/top", ["top", "top/x"], ["d/top"]),
        ("./top", ["top"], ["d/top"]),
        ("d/*.o", ["d/x.o"], ["d/e/x.o", "e/d/x.o"]),
        ("d/**/*.o", ["d/x.o", "d/e/f/x.o"], ["x.o"]),
        ("[ab]?", ["a1", "d/b2"], ["c1", "a"]),
    ],
)
def test_excludes(pattern, covered, spared):
    assert list(filter(Excludes([pattern]).covers, covered + spared)) == covered


def listing(*names):
    return Inventory(files=dict.fromkeys(names, OnDisk(1, 1, 1)))


def test_a_disk_that_ignores_case_loses_nothing():
    source = listing("README", "Dir/x", "caf\u00e9", "twin", "TWIN", "F", "f/x")
    target = listing("readme", "dir/X", "cafe\u0301", "Twin", "old")
    plan = make_plan(source, target, to_disk=True, fold=loosely)
    assert plan.extra == ["old"] and set(plan.refused) == {"twin", "TWIN", "F"}
    assert [name for name, found in plan.pairs.items() if found] == ["Dir/x", "README", "caf\u00e9"]


def test_files_share_one_rate_and_a_pause_earns_one_second():
    pace = Pace(100)
    assert [pace.delay(50, now=10) for _ in range(3)] == [0.5, 1.0, 1.5]
    assert pace.delay(100, now=11.5) == 1.0
    assert [pace.delay(100, now=1000) for _ in range(3)] == [0, 1, 2]
    assert Pace(None).delay(10**12, now=0) == 0


def test_a_worker_keeps_one_pace_for_all_its_batches():
    sent = pickle.dumps(Pace(100))
    assert [pickle.loads(sent).delay(100, now=0) for _ in range(2)] == [1, 2]
    assert pickle.loads(pickle.dumps(Pace(100))).delay(100, now=0) == 1


def test_every_direction_books_its_bytes(disks, tmp_path, monkeypatch):
    booked = []
    monkeypatch.setattr(Pace, "delay", lambda pace, count, now: booked.append(count / pace.rate))
    src, url = plant(tmp_path / "src", {"a": bytes(2**19), "b": bytes(1024)}), "ecstore://vault/t"
    disks.fs.sync(src, url, limit_rate="1K")
    disks.fs.sync(url, tmp_path / "back", limit_rate="1K/s")
    disks.fs.sync(url, "ecstore://vault/u", limit_rate=1024, code="rs:k=2,m=2")
    assert sum(booked) == 3 * 513 and parse_rate("50M") == 50 * 2**20
