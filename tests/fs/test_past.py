"""The option `at`, and `at=` for the source of a transfer."""

import errno
import pickle
import time
from datetime import UTC, datetime, timedelta

import fsspec
import pytest

from ecstore import NotKeptError
from ecstore.util.times import parse_time
from tests.store.write.test_batch import in_batch
from tests.support.pools import Disks, noise
from tests.support.trees import contents, plant_whole, stored, survey

DAY = 86400 * 10**9
LONG = "x" * 300
BEFORE = {"a": b"one", "d/big": noise(90_000), "d/e/gone": b"g", "moved": b"m", f"l/{LONG}": b"l"}
AFTER = {"a": b"two", "d/big": None, "d/e/gone": None, f"l/{LONG}": None, "new/n": b"n"}


def now():
    time.sleep(0.001)
    return datetime.now(UTC)


def change(fs, files, batched):
    if batched:
        assert not in_batch(fs, files)
    for path, data in () if batched else files.items():
        fs.rm_file(f"vault/{path}") if data is None else fs.pipe_file(f"vault/{path}", data)


def set_clock(fs, days):
    fs._client.runtime.now_ns = lambda: time.time_ns() + int(days * DAY)
    return fs


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3, keep_versions="30d")


@pytest.fixture
def then(disks):
    change(disks.fs, BEFORE, batched=True)
    then = now()
    change(disks.fs, AFTER, batched=True)
    return then


@pytest.mark.parametrize(
    ("format", "rows_before", "rows_after"), [(1, 0, 0), (2, 1, 1), (2, 1, 0), (2, 0, 1)]
)
def test_a_pool_is_shown_as_it_was(tmp_path, format, rows_before, rows_after):
    disks = Disks(tmp_path, 3, keep_versions="30d", format=format)
    empty = now()
    change(disks.fs, BEFORE, rows_before)
    then = now()
    change(disks.fs, AFTER, rows_after)
    disks.fs.mv("vault/moved", "vault/new/moved")
    past = disks.client(at=then)
    assert stored(past, "vault") == BEFORE
    assert past.ls("vault", detail=False) == ["vault/a", "vault/d", "vault/l", "vault/moved"]
    assert past.isdir("vault/d/e") and not past.exists("vault/new")
    assert past.du("vault") == sum(map(len, BEFORE.values()))
    with past.open("vault/d/big") as file:
        assert file.read() == BEFORE["d/big"]
    with pytest.raises(FileNotFoundError):
        past.cat_file("vault/new/n")
    assert disks.client(at=empty).ls("vault") == []
    assert stored(disks.client(at="0s"), "vault") == stored(disks.fs, "vault")


def test_a_recode_keeps_its_sources_time(disks):
    disks.fs.pipe_file("vault/f", noise(90_000))
    then = now()
    assert disks.fs.recode("vault/f", "rs:k=1,m=2").recoded
    assert disks.client(at=then).info("vault/f") == disks.fs.info("vault/f")


def test_links_and_folders_come_out_as_they_were(disks, tmp_path):
    source = plant_whole(tmp_path / "source")
    disks.fs.sync(source, "ecstore://vault/t")
    then = now()
    disks.fs.rm("vault/t", recursive=True)
    assert not disks.client(at=then).sync("ecstore://vault/t", tmp_path / "one").errors
    disks.fs.get("vault/t", str(tmp_path / "two"), archive=True, at=then)
    assert survey(tmp_path / "one") == survey(tmp_path / "two") == survey(source)


def test_at_applies_to_the_source_alone(disks, then, tmp_path):
    fs = disks.fs
    fs.copy("vault/d", "vault/copy", recursive=True, at=then)
    assert stored(fs, "vault/copy") == {"big": BEFORE["d/big"], "e/gone": b"g"}
    report = fs.sync("ecstore://vault", "ecstore://vault", delete=True, at=then)
    assert (report.errors, stored(fs, "vault")) == ({}, BEFORE)
    fs.pipe_file("vault/a", b"three")
    fs.copy("vault/a", "vault/a", at=then)
    assert fs.cat_file("vault/a") == b"one"
    fs.sync("ecstore://vault/d", tmp_path / "out", at=then)
    assert contents(tmp_path / "out").keys() == {"big", "e/gone"}
    with pytest.raises(ValueError, match="only a pool has a past"):
        fs.sync(tmp_path / "out", "ecstore://vault/d", at=then)
    with pytest.raises(ValueError, match="does not take 'at'"):
        fs.cat_file("vault/a", at=then)


def test_every_change_is_refused_before_a_node_is_asked(disks, tmp_path):
    disks.unplug(0, 1, 2)
    fs, local = disks.client(at="1h"), str(tmp_path)
    for call in [
        *(lambda mode=mode: fs.open("vault/a", mode) for mode in ("wb", "ab", "x")),
        *(lambda f=f: f("vault/a") for f in (fs.rm, fs.rm_file, fs.touch, fs.mkdir, fs.rmdir)),
        *(lambda f=f: f("vault/a", "vault/b") for f in (fs.mv, fs.cp, fs.copy, fs.rename)),
        *(lambda f=f: f("vault") for f in (fs.gc, fs.repair, fs.scrub, fs.upgrade, fs.restore)),
        lambda: fs.pipe({"vault/a": b"", "vault/b": b""}),
        lambda: fs.write_bytes("vault/a", b""),
        lambda: fs.put(local, "vault/a", recursive=True),
        lambda: fs.sync(local, "ecstore://vault/a"),
        lambda: fs.recode("vault", "rs:k=1,m=2"),
        lambda: fs.get_mapper("vault/z").setitems({"k": b"v"}),
        lambda: fs.get_mapper("vault/z").delitems(["k"]),
        lambda: fs.get_mapper("vault/z").clear(),
    ]:
        with pytest.raises(OSError, match=r"read-only|changes and maintains nothing") as caught:
            call()
        assert caught.value.errno == errno.EROFS


def test_a_duration_is_fixed_once_and_never_taken_from_the_cache(disks):
    disks.fs.pipe_file("vault/a", b"one")
    first = fsspec.filesystem("ecstore", at="0s")
    sent = pickle.dumps(first), first.to_json()
    disks.fs.pipe_file("vault/a", b"two")
    for fs in first, pickle.loads(sent[0]), fsspec.AbstractFileSystem.from_json(sent[1]):
        assert fs.cat_file("vault/a") == b"one"
    assert fsspec.filesystem("ecstore", at="0s").cat_file("vault/a") == b"two"


def test_a_time_that_is_not_kept_is_refused_with_one_that_is(disks, then):
    for call in "ls", "find", "exists", "isdir", "info", "cat_file", "open":
        with pytest.raises(NotKeptError, match="versions stay for 30 days") as caught:
            getattr(disks.client(at="30d"), call)("vault/a")
    assert disks.client(at=str(caught.value).split()[-1]).ls("vault") == []


def test_a_pool_that_keeps_nothing_has_no_past(tmp_path):
    with pytest.raises(NotKeptError, match="keeps no versions"):
        Disks(tmp_path, 3).client(at="1s").ls("vault")


def test_a_filesystem_that_ages_past_its_time_shows_nothing(disks, then):
    past = disks.client(at=then)
    assert stored(set_clock(past, 29), "vault") == BEFORE
    with pytest.raises(NotKeptError):
        set_clock(past, 30).find("vault")


def test_a_listing_that_ages_past_its_time_fails(disks, then):
    past = set_clock(disks.client(at=then), 29.9)
    indexes = past._client.pool("vault").catalog.indexes
    pages = indexes.pages

    async def slow_pages(*arguments):
        set_clock(past, 30)
        return await pages(*arguments)

    indexes.pages = slow_pages
    with pytest.raises(NotKeptError):
        past.find("vault")


def test_gc_keeps_what_a_stamp_from_a_fast_clock_still_shows(tmp_path):
    disks = Disks(tmp_path, 3, keep_versions="1s")
    disks.fs.pipe_file("vault/a", b"one")
    set_clock(disks.client(), 1).pipe_file("vault/a", b"fast")
    disks.fs.pipe_file("vault/a", b"stamped above that")
    time.sleep(2.1)  # a node's clock may count in seconds
    disks.fs.gc("vault")
    past = disks.client(at="0s")
    past._client.runtime.now_ns = lambda: past._options.at
    assert past.cat_file("vault/a") == b"one"


@pytest.mark.parametrize(
    "when",
    [
        *("2026-03-01", "20260301", " 2026-03-01 00:00 ", "2026-03-01t05:00z", "3d", "72H ago"),
        *("2026-03-01 06:00:00+01:00", "2026-03-01 05:00:00 UTC", "2026-03-01T00:00:00,000"),
        *(datetime(2026, 3, 1), datetime(2026, 3, 1).date(), timedelta(3), 1772341200),
    ],
)
def test_a_time_with_no_zone_is_local(when, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        parsed = parse_time(when, 1772341200 * 10**9 + 3 * DAY)
    time.tzset()
    assert parsed == 1772341200 * 10**9


@pytest.mark.parametrize(
    "when", ["", "3", "-3d", "01/02/2026", "2026-02-30", "2026-03", "99999y", True, float("nan")]
)
def test_what_is_no_time_is_refused(when):
    with pytest.raises(ValueError, match="is not a time such as"):
        fsspec.filesystem("ecstore", at=when)


def test_the_future_is_refused():
    with pytest.raises(ValueError, match="is in the future"):
        fsspec.filesystem("ecstore", at="2999-01-01")
