"""Requests and bytes as a proxy counts them, and servers that answer badly."""

import itertools
import random

import pytest

import ecstore
from ecstore.maintenance.membership import paxos
from ecstore.nodes.s3 import bucket
from tests.support.pools import new_fs, noise
from tests.support.proxy import Cut, Hang, Response
from tests.support.wired import wired_pool

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

MIB = noise(2**20)


@pytest.fixture
def wired(busy_server, prefix):
    with wired_pool([busy_server.endpoint] * 6, prefix) as pool:
        yield pool


@pytest.fixture
def unhedged(monkeypatch):
    """A busy test machine makes requests late, and counts must not depend on that."""
    monkeypatch.setattr("ecstore.nodes.client.latency.Latency.patience", lambda *args: 60.0)
    monkeypatch.setattr("ecstore.store.cluster.health._NEAR_SECONDS", 60.0)
    monkeypatch.setattr("ecstore.store.write.publish.TRUST_SECONDS", 60.0)


def test_requests_for_each_call(wired, unhedged):
    """Each lookup lists the indexes too, on three nodes."""
    fs = wired.fs
    fs.pipe_file("vault/warm", MIB)
    for data, to_write, to_read in ((MIB[:4096], 12, 7), (MIB, 18, 11)):
        path = f"vault/d/{len(data)}"
        with wired.counting() as requests:
            fs.pipe_file(path, data)
        assert len(requests) == to_write
        with wired.counting() as requests:
            assert fs.cat_file(path) == data
        assert len(requests) == to_read
        with wired.counting() as requests:
            assert fs.cat_file(path) == data
        assert len(requests) == to_read - (data == MIB)  # a striped file's manifest is known
    chance = random.Random(0)
    with fs.open(path) as file:
        for start in (chance.randrange(2**20 - 4096) for _ in range(20)):
            with wired.counting() as requests:
                file.seek(start)
                assert file.read(4096) == MIB[start : start + 4096]
            assert len(requests) == 1 + (start >> 18 != (start + 4095) >> 18)
            assert sum(request.response_bytes for request in requests) < 128 * 1024
    for call in (fs.ls, fs.find):
        with wired.counting() as requests:
            assert len(call("vault/d")) == 2
        assert len(requests) == 9
        assert sum(len(proxy.log) for proxy in wired.proxies) <= 6 + 9
    with wired.counting() as requests:
        assert not fs.exists("vault/d/missing")
    assert len(requests) == 9


@pytest.mark.parametrize(
    ("spec", "megabytes", "share"),
    [
        ("clay:k=4,m=2", 8, 0.625),
        ("clay:k=4,m=2+secure:nodes=1", 6, 0.625),
        ("clay:k=10,m=4", 40, 0.325),
        ("lrc:k=6,l=2,g=2", 12, 0.5),
    ],
)
def test_replacing_a_node_reads_what_theory_says(
    busy_server, prefix, monkeypatch, spec, megabytes, share
):
    monkeypatch.setattr(paxos, "TRUST_SECONDS", 0)  # no other client is connected
    code = ecstore.get_code(spec)
    with wired_pool([busy_server.endpoint] * code.n, prefix, spec) as wired:
        wired.fs.pipe_file("vault/a", noise(megabytes * 2**20))
        ((old, dead),) = (
            (url, proxy)
            for url, proxy in zip(wired.urls, wired.proxies, strict=True)
            if any(request.path.endswith("/0.1") for request in proxy.log)
        )
        dead.close()  # or its shards would be copied, and not rebuilt
        with wired.counting() as requests:
            report = wired.fs.replace_node("vault", old, busy_server.url("shared", prefix + "-new"))
        assert (report.repaired, report.exit_status) == (["vault/a"], 0)
    plain_rs = code.k * megabytes * 2**20 * code.alpha / len(code.message)
    shards = sum(r.response_bytes for r in requests if "/data/" in r.path)
    assert shards / plain_rs == pytest.approx(share, rel=0.04)
    assert sum(r.response_bytes for r in requests) - shards < code.n * 24 * 1024  # the listings


def test_clay_repair_takes_another_plan_when_a_helper_fails_on_its_second_range(wired):
    code = ecstore.get_code("clay:k=4,m=2")

    def gaps(shard):
        rows = frozenset(range(shard * code.alpha, (shard + 1) * code.alpha))
        inputs = code.plan(rows, rows).inputs
        return sum(b - a > 1 and b // 8 == a // 8 for a, b in itertools.pairwise(inputs))

    lost = max(range(6), key=gaps)
    for proxy in wired.proxies:  # whichever node gets that shard only pretends to store it
        proxy.rule = lambda r: Response(200) if r.path.endswith(f"/0.{lost}") else None
    wired.fs.pipe_file("vault/a", MIB * 2, code=code.spec)
    helper, seen = f"/0.{(lost + 3) % 6}", itertools.count()

    def fail_after_one_range(request):
        if request.path.endswith(helper) and is_long(request):
            return Response.error(403, "AccessDenied") if next(seen) else None
        return None

    for proxy in wired.proxies:
        proxy.rule = fail_after_one_range
    assert wired.fs.repair("vault").repaired == ["vault/a"]
    assert next(seen) > 1
    for proxy in wired.proxies:
        proxy.rule = None
    assert wired.fs.scrub("vault", deep=True).damage == []


def is_long(request):
    start, end = map(int, request.range.removeprefix("bytes=").split("-"))
    return end - start > 1000


@pytest.mark.parametrize(
    ("action", "cause"),
    [(Response.error(403, "AccessDenied"), "403"), (Response.error(503, "SlowDown"), "503")],
)
def test_a_bucket_that_refuses_is_named(wired, action, cause):
    fs = new_fs(request_timeout=3, straggler_timeout=0.5)
    wired.proxies[0].rule = lambda request: action
    with pytest.warns(ecstore.DegradedWriteWarning, match=wired.proxies[0].endpoint[7:]):
        fs.pipe_file("vault/a", MIB)
    wired.proxies[1].rule = lambda request: action
    with pytest.raises(ecstore.UnavailableError, match=cause):
        fs.pipe_file("vault/a", MIB[::-1])
    assert new_fs().cat_file("vault/a") == MIB


def test_throttling_and_cut_bodies_are_retried(wired):
    turns = itertools.count()

    def flaky(request):
        action = Cut(1000) if "/data/" in request.path and request.method == "GET" else None
        return (action or Response.error(503, "SlowDown")) if next(turns) % 2 else None

    wired.proxies[2].rule = flaky
    wired.fs.pipe_file("vault/a", MIB)
    assert wired.fs.scrub("vault", deep=True).damage == []


def test_a_failing_second_page_gives_the_full_list_or_an_error(wired, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE_KEYS", 10)
    paths = [f"vault/d/{index:02}" for index in range(25)]
    for path in paths:  # one at a time, so that each has a key in the listing
        wired.fs.pipe_file(path, b"")

    def first_page_only(request):
        later = "continuation-token" in request.query
        return Response.error(403, "AccessDenied") if later else None

    for proxy in wired.proxies[:3]:
        proxy.rule = first_page_only
    assert wired.fs.find("vault") == wired.fs.ls("vault/d", detail=False) == paths
    wired.proxies[3].rule = first_page_only
    for call in (wired.fs.find, wired.fs.ls):
        with pytest.raises(ecstore.UnavailableError):
            call("vault/d")


@pytest.mark.timeout(120)
@pytest.mark.parametrize("code", ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=3,l=2,g=1"])
def test_a_shard_that_never_comes_is_hedged_once_and_then_avoided(wired, code):
    fs = new_fs(request_timeout=3600)
    fs.pipe_file("vault/a", MIB, code=code)
    for proxy in wired.proxies:
        proxy.rule = lambda request: Hang() if request.path.endswith("/0.0") else None
    with wired.counting() as requests:
        for _ in range(3):
            assert fs.cat_file("vault/a") == MIB
    assert sum(request.path.endswith("/0.0") for request in requests) == 1
    assert fs.stats()["hedges"] >= 1
