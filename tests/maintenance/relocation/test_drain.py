"""Draining, on real directories: what moves, what stays the same, and what stops it."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest

import ecstore
from ecstore.format.records import Manifest
from ecstore.maintenance.membership.drain import drain, why_needed
from ecstore.maintenance.relocation import relocator
from ecstore.maintenance.relocation.relocator import RelocationOptions
from ecstore.maintenance.relocation.sources import Sources
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.faulty import FaultyNode
from ecstore.util.loop import run
from tests.store.write.test_batch import contents, in_batch, small_client
from tests.support.pools import SMALL_SHARD, Disks, flip, noise
from tests.support.slots import retire, set_slots, shard_bytes
from tests.support.wrapped import over_quota, wrapped

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

BIG = noise(5 * SMALL_SHARD)
SECRET = "rs:k=2,m=1+secure:nodes=1"
SMALL = {f"d{i % 3}/f{i}": noise(3000, i) for i in range(12)}


def pool_of(tmp_path, count=5, code="rs:k=2,m=1", **options):
    """Node 0 is so heavy that it holds a shard of everything."""
    disks = Disks(tmp_path, count, code, **options)
    set_slots(disks, [0], weight=1000.0)
    return disks


@pytest.fixture
def disks(tmp_path):
    return pool_of(tmp_path)


def drained(disks, fs=None, slots=(0,), **options):
    set_slots(disks, slots, leaving=True)
    return run(drain((fs or disks.fs)._client.pool("vault"), RelocationOptions(**options)))


def assert_whole(disks, files):
    assert contents(disks.client()) == files
    report = disks.client().scrub("vault", deep=True)
    assert (report.damage, report.errors) == ([], {})


def data_ids(disks):
    return {file.parent.name for file in disks.files("data/*/*")}


@pytest.mark.parametrize("code", ["rs:k=2,m=2", "clay:k=2,m=2", "lrc:k=2,l=2,g=0"])
def test_only_the_leaving_slots_shards_move_and_the_old_room_comes_back(tmp_path, code):
    disks = pool_of(tmp_path, 6, code)
    disks.fs.pipe_file("vault/loose", BIG)
    in_batch(small_client(disks), SMALL | {"row": BIG})
    before, infos = shard_bytes(disks), disks.fs.find("vault", detail=True)
    report = drained(disks)
    assert (report.versions, report.packs) == (2, 1)
    assert report.bytes_moved == report.least_bytes == before[0]
    assert report.bytes_copied == sum(before[1:])
    assert report.bytes_read < 1.1 * before[0]
    assert (shard_bytes(disks)[0], sum(shard_bytes(disks))) == (0, sum(before))
    for path, info in disks.fs.find("vault", detail=True).items():
        assert info["version"] > infos[path]["version"]
        assert info | {"version": ""} == infos[path] | {"version": ""}
    retire(disks, 0)
    assert_whole(disks, SMALL | {"loose": BIG, "row": BIG})


def test_a_dry_run_changes_nothing_and_tells_the_same(disks):
    disks.fs.pipe_file("vault/a", BIG)
    in_batch(small_client(disks), SMALL)
    before = disks.snapshot()
    told = run(drain(disks.fs._client.pool("vault"), RelocationOptions(dry_run=True), [0]))
    assert disks.snapshot() == before
    done = drained(disks)
    fields = {"versions", "packs", "bytes_moved", "least_bytes", "bytes_copied"}
    assert told.model_dump(include=fields) == done.model_dump(include=fields)


def test_a_dead_nodes_shards_are_rebuilt(disks):
    disks.fs.pipe_file("vault/a", BIG)
    in_batch(small_client(disks), SMALL)
    disks.unplug(0)
    drained(disks)
    retire(disks, 0)
    assert_whole(disks, SMALL | {"a": BIG})


def test_damage_is_mended_on_the_way(tmp_path):
    disks = pool_of(tmp_path, 6, "rs:k=2,m=2")
    disks.fs.pipe_file("vault/a", BIG)
    flip(sorted(disks.nodes[0].glob("data/*/0.*"))[0], 100)
    next(x for x in disks.files("data/*/1.*") if disks.nodes[0] not in x.parents).unlink()
    next(x for x in disks.files("data/*/2.*") if disks.nodes[0] not in x.parents).write_bytes(b"x")
    drained(disks)
    assert_whole(disks, {"a": BIG})


def test_a_secret_is_coded_afresh(disks):
    disks.fs.pipe_file("vault/a", BIG, code=SECRET)
    disks.fs.pipe_file("vault/empty", b"", code=SECRET)
    in_batch(small_client(disks), SMALL, SECRET)
    old = {file.read_bytes()[:16] for file in disks.files("data/*/*")}
    drained(disks)
    assert shard_bytes(disks)[0] == 0
    assert old.isdisjoint(file.read_bytes()[:16] for file in disks.files("data/*/*"))
    assert_whole(disks, SMALL | {"a": BIG, "empty": b""})


def test_a_long_ring_of_format_1_is_cut_to_n_slots(tmp_path):
    disks = Disks(tmp_path, 5, "rs:k=2,m=1", format=1)
    files = {"long": noise(13 * SMALL_SHARD)} | {f"s{i}": noise(20_000, i) for i in range(8)}
    disks.fs.pipe({f"vault/{path}": content for path, content in files.items()})
    disks.fs.upgrade("vault")
    total = sum(shard_bytes(disks))
    drained(disks)
    assert (shard_bytes(disks)[0], sum(shard_bytes(disks))) == (0, total)
    assert len(disks.fs.describe("vault/long")["nodes"]) == 3
    retire(disks, 0)
    assert_whole(disks, files)


def test_kept_versions_move_and_keep_their_ids_and_times(tmp_path):
    disks = pool_of(tmp_path, keep_versions="30d")
    for content in (BIG, BIG[1:]):
        disks.fs.pipe_file("vault/a", content)
    in_batch(small_client(disks), SMALL)
    in_batch(small_client(disks), {"d0/f0": None})
    disks.fs.rm("vault/a")
    before = disks.fs.versions("vault/a")
    drained(disks)
    assert shard_bytes(disks)[0] == 0
    retire(disks, 0)
    fs = disks.fs
    assert [v.model_dump(exclude={"version"}) for v in fs.versions("vault/a")] == [
        v.model_dump(exclude={"version"}) for v in before
    ]
    assert [fs.cat_file("vault/a", version_id=v.version) for v in before[1:]] == [BIG[1:], BIG]
    assert disks.client(at=(before[1].written + before[0].written) / 2).cat("vault/a") == BIG[1:]
    fs.gc("vault")
    fs.restore("vault/d0/f0")
    assert_whole(disks, SMALL)


def test_an_open_file_and_an_append_carry_on(disks):
    disks.fs.pipe_file("vault/a", BIG)
    fs = disks.client()
    with fs.open("vault/a", cache_type="none") as reading, fs.open("vault/a", "ab") as appending:
        assert reading.read(10) == BIG[:10]
        drained(disks)
        assert reading.read() == BIG[10:]
        appending.write(b"more")
    assert_whole(disks, {"a": BIG + b"more"})


def test_a_relocated_file_is_copied_collected_and_deleted_like_any_other(disks):
    disks.fs.pipe({"vault/a": BIG, "vault/b": BIG, "vault/c": BIG})
    drained(disks)
    fs = disks.fs
    fs._client.runtime.now_ns = lambda now=fs._client.runtime.now_ns: now() + 30 * 86400 * 10**9
    for file in disks.files("data/*/*"):
        os.utime(file, (0, 0))
    assert fs.gc("vault").orphans == 0
    fs = disks.client()
    fs.cp_file("vault/a", "vault/copy")
    assert not sum(node["bytes_read"] for node in fs.stats()["nodes"].values()) > len(BIG) / 10
    fs.rm("vault/a")
    fs.pipe_file("vault/b", b"inline")
    in_batch(fs, {"c": None})
    assert len(data_ids(disks)) == 1
    assert_whole(disks, {"copy": BIG, "b": b"inline"})


@pytest.mark.parametrize("change", ["write", "delete"])
def test_a_change_made_meanwhile_wins(disks, change):
    disks.fs.pipe_file("vault/a", BIG)
    other, done = disks.client(), []

    async def interfere(operation, key):
        if operation == "copy" and not done:
            done.append(key)
            await (
                other._pipe_file("vault/a", b"new") if change == "write" else other._rm("vault/a")
            )

    fs = wrapped(disks.client(), disks.nodes, lambda node: FaultyNode(node, after=interfere))
    assert drained(disks, fs).versions == 0
    assert (done != [], data_ids(disks)) == (True, set())
    assert_whole(disks, {"a": b"new"} if change == "write" else {})


@pytest.mark.parametrize("step", ["copy data/", "write data/", "write index/", "delete data/"])
def test_it_goes_on_after_it_was_killed(disks, step):
    class KilledError(Exception):
        pass

    async def die(operation, key):
        if f"{operation} {key}".startswith(step) or dead:
            dead.append(key)
            raise KilledError

    disks.fs.pipe_file("vault/a", BIG)
    in_batch(small_client(disks), SMALL)
    dead = []
    fs = wrapped(disks.client(), disks.nodes, lambda node: FaultyNode(node, die))
    with pytest.raises(KilledError):
        drained(disks, fs)
    assert contents(disks.client()) == SMALL | {"a": BIG}
    drained(disks)
    retire(disks, 0)
    assert_whole(disks, SMALL | {"a": BIG})


def test_a_relocation_that_reached_one_node_is_finished(disks):
    disks.fs.pipe_file("vault/a", BIG)
    with pytest.raises(ecstore.UnavailableError):
        drained(disks, over_quota(disks, disks.nodes[:4], "index/"))
    assert len(disks.files("index/*")) == 1
    drained(disks)
    retire(disks, 0)
    disks.unplug(4)
    assert disks.client().cat("vault/a") == BIG


def test_a_full_node_is_passed_over(disks):
    files = {f"f{i}": noise(20_000, i) for i in range(10)}
    disks.fs.pipe({f"vault/{path}": content for path, content in files.items()})
    drained(disks, over_quota(disks, disks.nodes[1:2], "data/"))
    assert shard_bytes(disks)[0] == 0
    assert_whole(disks, files)


def test_a_nearly_full_pool_is_drained_in_small_rounds(tmp_path):
    disks = pool_of(tmp_path, 4)
    files = {f"f{i}": noise(20_000, i) for i in range(12)}
    for path, content in files.items():
        disks.fs.pipe_file(f"vault/{path}", content)

    def limited(node):
        """It has room for 15 shards, and will need 12."""
        held = {str(x.relative_to(node.name)) for x in Path(node.name).glob("data/*/*")}

        async def check(operation, key):
            if operation == "delete":
                held.discard(key)
            elif operation in ("write", "copy") and key.startswith("data/"):
                if len(held) >= 15:
                    raise NodeFullError("over its quota")
                held.add(key)

        return FaultyNode(node, check)

    drained(disks, wrapped(disks.client(), disks.nodes, limited))
    assert shard_bytes(disks)[0] == 0
    assert_whole(disks, files)


def test_nothing_is_published_less_whole_than_it_was(tmp_path):
    disks = pool_of(tmp_path, 5, "rs:k=2,m=2")
    disks.fs.pipe_file("vault/a", BIG)
    before = shard_bytes(disks)
    refusing = over_quota(disks, [disks.nodes[before.index(0)]], "data/")
    with pytest.raises(ecstore.UnavailableError, match=r"vault/a.*1 node is full") as caught:
        drained(disks, refusing)
    assert (caught.value.errno, shard_bytes(disks)) == (errno.EIO, before)
    assert not disks.files("index/*")


def test_what_a_later_release_put_in_a_manifest_is_not_dropped(disks):
    disks.fs.pipe_file("vault/a", BIG)
    for file in disks.manifests("a"):
        later = Manifest.decode(file.read_bytes()).model_copy(update={"colour": "red"})
        file.write_bytes(later.encode())
    with pytest.raises(ecstore.UnavailableError, match=r"vault/a.*upgrade ecstore"):
        drained(disks)


def test_a_pack_is_not_deleted_after_a_scan_that_may_have_missed_rows(disks, monkeypatch):
    """As when an index comes to light while the scan is halfway through its rows."""
    in_batch(small_client(disks), SMALL)
    scan = Sources.scan

    async def late(sources, path):
        monkeypatch.setattr(Sources, "scan", scan)
        async for found in scan(sources, path):
            sources.saw_one_state = False
            if not found.row.key.endswith("f0"):
                yield found

    monkeypatch.setattr(Sources, "scan", late)
    assert drained(disks).packs == 2
    retire(disks, 0)
    assert_whole(disks, SMALL)


def test_a_file_that_needs_a_dead_node_stops_it_unless_that_is_allowed(disks):
    disks.fs.pipe_file("vault/a", BIG)
    shutil.rmtree(
        next(x for x in disks.files("data/*/*") if disks.nodes[0] not in x.parents).parent
    )
    disks.unplug(0)
    with pytest.raises(ecstore.UnavailableError, match=r"vault/a.*--allow-stale"):
        drained(disks)
    assert drained(disks, disks.client(allow_stale=True)).unavailable == ["vault/a"]


def test_the_whole_files_of_a_damaged_pack_move_and_the_lost_ones_are_named(disks):
    fs = small_client(disks)
    in_batch(fs, SMALL)
    for file in disks.files("data/*/*"):
        flip(file, 10)
    report = drained(disks)
    whole = {path: SMALL[path] for path in SMALL if f"vault/{path}" not in report.lost}
    assert 0 < len(report.lost) < len(whole)
    retire(disks, 0)
    shutil.rmtree(disks.nodes[0])
    assert {path: disks.fs.cat_file(f"vault/{path}") for path in whole} == whole
    assert {fault.path for fault in disks.fs.scrub("vault").damage} <= report.lost.keys()


@pytest.mark.parametrize("why", ["mostly dead", "made secret"])
def test_a_pack_leaves_dead_bytes_behind_when_gc_would(disks, why):
    in_batch(small_client(disks), SMALL)
    gone = list(SMALL)[: 9 if why == "mostly dead" else 1]
    for path in gone:
        if why == "mostly dead":
            disks.fs.rm(f"vault/{path}")
        else:
            disks.fs.recode(f"vault/{path}", SECRET)
    drained(disks)
    stored = b"".join(file.read_bytes() for file in disks.files("data/*/*"))
    assert SMALL[gone[0]][:64] not in stored
    assert_whole(disks, {k: v for k, v in SMALL.items() if why != "mostly dead" or k not in gone})


def test_packs_wait_for_a_later_scan_when_their_rows_would_not_fit(disks, monkeypatch):
    monkeypatch.setattr(relocator, "_ROWS_IN_MEMORY", 1)
    files = {}
    for batch in range(3):
        files |= (some := {f"{path}-{batch}": content for path, content in SMALL.items()})
        in_batch(small_client(disks), some)
    assert drained(disks).packs == 3
    assert (shard_bytes(disks)[0], len(data_ids(disks))) == (0, 3)
    assert_whole(disks, files)


def test_packs_that_cannot_move_do_not_keep_the_others_waiting_for_ever(disks, monkeypatch):
    monkeypatch.setattr(relocator, "_ROWS_IN_MEMORY", 1)
    in_batch(small_client(disks), {f"{path}-lost": content for path, content in SMALL.items()})
    for shard in disks.files("data/*/*"):
        shard.unlink()
    in_batch(small_client(disks), {f"{path}-whole": content for path, content in SMALL.items()})
    report = drained(disks)
    assert (report.packs, len(report.lost), shard_bytes(disks)[0]) == (1, len(SMALL), 0)


def test_a_version_on_a_retired_slot_reads_and_repair_relocates_it(disks):
    disks.fs.pipe_file("vault/a", BIG)
    disks.fs.pipe_file("vault/secret", BIG, code=SECRET)
    in_batch(small_client(disks), SMALL)
    retire(disks, 0)
    files = SMALL | {"a": BIG, "secret": BIG}
    assert contents(disks.fs) == files
    report = disks.fs.scrub("vault")
    assert set(report.degraded) == {f"vault/{path}" for path in files}
    assert {fault.kind for fault in report.damage} == {"missing"}
    assert disks.fs.repair("vault/d0").exit_status == 0
    assert disks.fs.scrub("vault").degraded == ["vault/a", "vault/secret"]
    report = disks.fs.repair("vault")
    assert (report.exit_status, report.repaired) == (0, ["vault/a", "vault/secret"])
    assert_whole(disks, files)


@pytest.mark.parametrize(
    ("domains", "default", "other", "expected"),
    [
        ("abcd", "rs:k=2,m=1", None, None),
        ("abc", "rs:k=2,m=1", None, "needs 3 nodes, and only 2 would be left.*node add.*config"),
        ("abcd", "rs:k=2,m=1", "rs:k=2,m=2", "needs 4 nodes.*vault/other is stored.*recode"),
        ("abbc", "rs:k=2,m=1", None, "survives the loss of 1 domain, and would survive 0"),
        ("abbc", "rs:k=1,m=1", SECRET, "keeps its secret only while.*vault/other"),
    ],
)
def test_it_says_why_a_node_is_needed(tmp_path, domains, default, other, expected):
    disks = Disks(tmp_path, len(domains), default)
    for slot, domain in enumerate(domains):
        set_slots(disks, [slot], domain=domain)
    if other:
        disks.fs.pipe_file("vault/other", BIG, code=other)
    why = run(why_needed(disks.fs._client.pool("vault"), [0]))
    assert re.search(expected, why) if expected else why is None
    if other:
        disks.fs.rm("vault/other")
        assert run(why_needed(disks.fs._client.pool("vault"), [0])) is None
