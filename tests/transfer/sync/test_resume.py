import asyncio
import os
import shutil

import pytest

import ecstore
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.runtime import Runtime
from ecstore.store.write.publish import Draft
from ecstore.util.files import try_lock
from ecstore.util.loop import run
from tests.support.pools import SMALL_SEGMENT, SMALL_SHARD, noise
from tests.support.trees import plant

URL = "ecstore://vault/t"
DATA = noise(6 * SMALL_SEGMENT + 5)
HOURS = 3600 * 10**9


@pytest.fixture
def src(tmp_path):
    return plant(tmp_path / "src", {"big": DATA})


@pytest.fixture(autouse=True)
def written(monkeypatch):
    """Each value that each shard key was sent. No key may ever get two."""
    values, write = {}, NodeClient.write

    async def spy(node, key, chunks, *args):
        if key.startswith("data/"):
            values.setdefault(key, []).append(b"".join(chunks))
        await write(node, key, chunks, *args)

    monkeypatch.setattr(NodeClient, "write", spy)
    yield values
    assert all(len(set(sent)) == 1 for sent in values.values())


def interrupt(disks, src, **options):
    """Store the first four segments, and fail. Returns the version's id."""
    place = Draft.place

    async def failing(draft, segment, put):
        if segment.index >= 4:
            raise ecstore.UnavailableError("cut off")
        return await place(draft, segment, put)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Draft, "place", failing)
        assert disks.client().sync(src, URL, **options).errors == {"big": "cut off"}
    return next((shard.parent.name for shard in disks.files("data/*/*")), None)


def finish(disks, src, **options):
    report = disks.client().sync(src, URL, **options)
    assert report.errors == {}
    assert disks.fs.cat_file("vault/t/big") == (src / "big").read_bytes()
    assert disks.fs.scrub("vault", deep=True).damage == []
    return report, disks.fs.info("vault/t/big")["version"]


@pytest.mark.parametrize("code", [None, "clay:k=4,m=2"])
def test_only_the_missing_shards_are_sent(disks, src, home, code):
    begun = interrupt(disks, src, code=code)
    disks.files("data/*/2.1")[0].unlink()
    disks.files("data/*/3.5")[0].write_bytes(b"short")
    report, version = finish(disks, src, code=code)
    assert (version, report.bytes_resumed) == (begun, 2 * SMALL_SEGMENT)
    assert 14 * SMALL_SHARD < report.bytes_written < 15 * SMALL_SHARD
    assert list(home.glob("resume/*")) == []


@pytest.mark.parametrize("segment", [0, 3, 4])
def test_other_bytes_of_the_same_size_and_time_start_afresh(disks, src, segment):
    begun = interrupt(disks, src)
    changed = bytearray(DATA)
    changed[segment * SMALL_SEGMENT] ^= 1
    report, version = finish(disks, plant(src, {"big": changed}))
    assert version != begun and report.bytes_resumed == 0


def copy_journal(journal, **_):
    shutil.copy(journal, journal.with_name("copy"))
    journal.with_name("copy").replace(journal)


def replace_node(disks, **_):
    disks.client().replace_node("vault", str(disks.nodes[0]), f"{disks.nodes[0]}-new")


def shift_clock(monkeypatch, hours):
    now_ns = Runtime.now_ns
    monkeypatch.setattr(Runtime, "now_ns", lambda runtime: now_ns(runtime) + hours * HOURS)


DOUBTS = {
    "touched": lambda src, **_: plant(src, {"big": DATA}, 12345),
    "rot": lambda journal, **_: journal.write_bytes(journal.read_bytes().replace(b"1", b"2")),
    "rolled back": lambda journal, **_: journal.write_bytes(journal.read_bytes()[: -5 * 32]),
    "copied": copy_journal,
    "too old": lambda monkeypatch, **_: shift_clock(monkeypatch, 43),
    "from the future": lambda monkeypatch, **_: shift_clock(monkeypatch, -1),
    "another code": lambda options, **_: options.update(code="clay:k=4,m=2"),
    "another node": replace_node,
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_any_doubt_starts_afresh(disks, src, home, monkeypatch, doubt):
    begun, options = interrupt(disks, src), {}
    (journal,) = home.glob("resume/*")
    DOUBTS[doubt](src=src, journal=journal, monkeypatch=monkeypatch, options=options, disks=disks)
    report, version = finish(disks, src, **options)
    assert version != begun and report.bytes_resumed == 0


def test_a_journal_in_use_is_left_to_its_owner(disks, src, home):
    begun = interrupt(disks, src)
    (journal,) = home.glob("resume/*")
    before = journal.read_bytes()
    with journal.open("r+b") as file:
        assert try_lock(file.fileno())
        assert finish(disks, src)[1] != begun
    assert journal.read_bytes() == before and len(disks.files(f"data/{begun}/*")) == 24


def test_of_two_runs_at_once_only_one_resumes(disks, src, written):
    begun = interrupt(disks, src)

    async def both():
        return await asyncio.gather(*(disks.client()._sync(src, URL) for _ in range(2)))

    assert sorted(report.bytes_resumed for report in run(both())) == [0, 4 * SMALL_SEGMENT]
    assert {len(sent) for key, sent in written.items() if begun in key} == {1}
    finish(disks, src)


def test_a_version_that_began_publishing_is_neither_resumed_nor_discarded(
    disks, src, home, monkeypatch
):
    write, journals = NodeClient.write, []

    async def dying(node, key, *args):
        if key.startswith("names/"):
            journals.extend(path.read_bytes() for path in home.glob("resume/*"))
            raise ecstore.UnavailableError("cut off")
        await write(node, key, *args)

    with monkeypatch.context() as patch:
        patch.setattr(NodeClient, "write", dying)
        assert list(disks.fs.sync(src, URL).errors) == ["big"]
    shards = disks.files("data/*/*")
    assert set(journals) == {b""} and len(shards) == 7 * 6
    assert finish(disks, src)[1] != shards[0].parent.name and all(s.exists() for s in shards)


def test_the_lease_counts_from_the_first_run(disks, src, monkeypatch):
    interrupt(disks, src)
    shift_clock(monkeypatch, 41)
    place, shifted = Draft.place, []

    async def slow(draft, segment, put):
        shifted or shifted.append(shift_clock(monkeypatch, 44))
        return await place(draft, segment, put)

    monkeypatch.setattr(Draft, "place", slow)
    assert "gave up after 85 hours" in disks.client().sync(src, URL).errors["big"]


def test_a_code_with_random_symbols_keeps_no_journal(disks, src, home):
    assert interrupt(disks, src, code="rs:k=2,m=1+secure:nodes=1") is None
    assert list(home.glob("resume/*")) == []


def test_an_upload_needs_no_journal(disks, src, home):
    (home / "resume").write_text("a file is in the way")
    assert finish(disks, src)[0].copied == ["big"]


def test_root_leaves_the_journal_folder_to_the_homes_owner(disks, src, home, monkeypatch):
    owner = (os.geteuid() or 4321, os.getegid() or 4322)
    os.chown(home, *owner)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    finish(disks, src)
    status = (home / "resume").stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (*owner, 0o700)
