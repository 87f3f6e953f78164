"""gc on packs and indexes."""

import errno
import shutil
from functools import partial

import pytest

import ecstore
from ecstore.maintenance.gc import dead_rows
from ecstore.nodes.local import disk
from ecstore.store.write import merging, settling
from ecstore.store.write.index_upload import IndexUpload
from ecstore.store.write.reclaim import LooseUnderRows
from ecstore.util.loop import run
from tests.maintenance.gc.test_gc import OLD, age, counts, days_ago
from tests.store.write.test_batch import contents, in_batch, small_client
from tests.support.pools import Disks, flip, noise
from tests.support.wrapped import CutListings, over_quota, wrapped

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

FILES = {f"d/{i:02}": noise(2000, i) for i in range(20)}
SECURE = "rs:k=4,m=2+secure:nodes=1"


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(LooseUnderRows, "WAIT_SECONDS", 0.05)


def delete(fs, paths):
    assert not in_batch(fs, dict.fromkeys(paths))


def without(paths):
    return {path: content for path, content in FILES.items() if path not in paths}


def rows(disks):
    return sorted(int(head.suffix[1:]) for head in disks.nodes[0].glob("index/*"))


def packs(disks):
    return {shard.parent.name for shard in disks.files("data/*/*")}


def on_the_nodes(disks, content):
    """A file may be cut between two shards."""
    return any(content[:32] in data or content[-32:] in data for data in disks.snapshot().values())


def test_old_packs_that_are_wanted_stay(disks):
    in_batch(days_ago(disks, 30), FILES | {"large": noise(3_000_000)})
    age(disks.files(), 30)
    before = disks.snapshot()
    report = disks.fs.gc("vault", purge=True)
    assert (counts(report), report.packs, report.foreign) == ((0, 0, 0), 0, {})
    assert disks.snapshot() == before


def test_a_deleted_tree_frees_its_pack_at_once_and_its_tombstones_start_anew(disks):
    past = days_ago(disks, 30)
    in_batch(past, FILES)
    delete(past, FILES)
    age(disks.files(), 30)
    before = disks.snapshot()
    planned = disks.fs.gc("vault", dry_run=True)
    assert disks.snapshot() == before
    done = disks.fs.gc("vault")
    assert (counts(planned), planned.packs) == (counts(done), done.packs) == ((20, 0, 0), 1)
    assert planned.bytes_freed == done.bytes_freed > 60_000
    assert (packs(disks), rows(disks)) == (set(), [20])
    assert counts(disks.fs.gc("vault")) == (0, 0, 0)
    assert counts(days_ago(disks, -30).gc("vault")) == (0, 0, 0)  # the nodes' clocks disagree
    assert disks.client().find("vault") == []


def test_a_tombstone_row_goes_once_it_is_alone_and_old(disks):
    past = days_ago(disks, 30)
    past.pipe_file("vault/a", b"x")
    delete(past, ["a"])
    for manifest in disks.manifests("a"):
        manifest.unlink()
    assert counts(disks.fs.gc("vault")) == (0, 1, 0)
    assert disks.files("index/*") == []


def test_a_manifest_under_an_old_tombstone_row_goes_after_its_renewal(disks):
    past = days_ago(disks, 30)
    past.pipe_file("vault/a", OLD)
    delete(past, ["a"])
    assert counts(disks.fs.gc("vault")) == (1, 0, 0)
    assert (disks.files("names/**/*"), rows(disks)) == ([], [1, 1])
    for _ in range(2):
        assert counts(disks.fs.gc("vault")) == (0, 0, 0)
    assert rows(disks) == [1]


def test_a_row_under_a_loose_tombstone_waits_for_the_grace_but_its_bytes_do_not(disks):
    past = days_ago(disks, 30)
    in_batch(past, {"a": b"packed"})
    past.rm_file("vault/a")
    head = disks.files("index/*")
    assert disks.fs.gc("vault").packs == 1
    assert disks.files("index/*") == head
    age(disks.files(), 30)
    assert counts(disks.fs.gc("vault")) == (1, 0, 0)
    disks.fs.gc("vault")
    assert (disks.files("names/**/*"), rows(disks)) == ([], [1])
    assert not disks.client().exists("vault/a")


def test_an_expired_row_is_listed_only_while_it_has_its_bytes(tmp_path):
    disks = Disks(tmp_path, keep_versions="1d")
    past = days_ago(disks, 30)
    in_batch(past, {"a": b"packed"})
    past.pipe_file("vault/a", b"loose")
    assert len(disks.fs.versions("vault/a")) == 2
    age(disks.files("names/**/*"), 2)
    assert disks.fs.gc("vault").packs == 1
    assert rows(disks) == [1]
    assert len(disks.fs.versions("vault/a")) == 1
    with pytest.raises(FileNotFoundError, match="No earlier version"):
        disks.fs.restore("vault/a")


def test_settling_an_old_index_does_not_rely_on_parts_that_gc_is_deleting(disks, monkeypatch):
    past = days_ago(disks, 30)
    past._client.settings = small_client(disks)._client.settings
    files = {f"d/{i}{noise(20, i).hex()}": b"" for i in range(1000)}
    in_batch(past, files)
    parts, (*others, _) = disks.files("pages/*/*"), disks.files("index/*")
    assert parts
    for head in others:
        head.unlink()
    put_head = IndexUpload.put_head

    async def after_merge_and_gc(upload, head):
        took = await put_head(upload, head)
        for part in parts:  # as gc would, had it listed them when a merge had taken every head
            part.unlink()
        return took

    async def settle_it(pool):
        await settling.settle_tree(pool, "d")

    monkeypatch.setattr(IndexUpload, "put_head", after_merge_and_gc)
    run(settle_it(disks.client()._client.pool("vault")))
    assert len(disks.client().find("vault")) == len(files)


@pytest.mark.parametrize("code", [None, "clay:k=4,m=2", SECURE])
def test_a_mostly_dead_pack_is_repacked_under_an_open_file(disks, code):
    in_batch(disks.fs, FILES, code)
    old, gone = packs(disks), list(FILES)[:15]
    delete(disks.fs, gone)
    reader = disks.client()
    before = reader.info("vault/d/17")
    with reader.open("vault/d/17", cache_type="none") as file:
        planned, report = disks.fs.gc("vault", dry_run=True), disks.fs.gc("vault")
        assert file.read() == FILES["d/17"]
    assert (report.repacked, report.packs, report.versions) == (1, 1, 15)
    assert planned.bytes_freed == pytest.approx(report.bytes_freed, rel=0.1)
    assert len(packs(disks) - old) == len(packs(disks)) == 1
    assert rows(disks) == [20]
    assert reader.cat_file("vault/d/17", version_id=before["version"]) == FILES["d/17"]
    assert reader.info("vault/d/17")["mtime"] == before["mtime"]
    assert disks.fs.gc("vault", purge=True).repacked == 0
    assert disks.fs.scrub("vault", deep=True).damage == []
    disks.unplug(0, 3)
    assert contents(disks.client()) == without(gone)


def test_only_a_purge_rewrites_a_pack_for_one_file(disks):
    in_batch(disks.fs, FILES)
    delete(disks.fs, ["d/03"])
    assert disks.fs.gc("vault").repacked == 0
    assert on_the_nodes(disks, FILES["d/03"])
    assert disks.fs.gc("vault", purge=True).repacked == 1
    assert not on_the_nodes(disks, FILES["d/03"])
    assert contents(disks.client()) == without(["d/03"])


def test_a_file_recoded_to_be_secret_leaves_its_plain_pack_even_after_a_failed_try(disks):
    in_batch(days_ago(disks, 30), FILES)
    days_ago(disks, 30).recode("vault/d/03", SECURE)
    age(disks.files(), 30)
    assert "keeps its dead bytes" in over_quota(disks).gc("vault").postponed[0]
    assert disks.fs.gc("vault").repacked == 1
    assert not on_the_nodes(disks, FILES["d/03"])
    assert contents(disks.client()) == FILES


def test_kept_versions_move_with_their_pack(tmp_path):
    disks = Disks(tmp_path, keep_versions="10d")
    in_batch(days_ago(disks, 30), FILES)
    delete(days_ago(disks, 20), list(FILES)[:15])
    in_batch(disks.fs, {"d/17": b"later"})
    kept = disks.fs.versions("vault/d/17")[1].version
    assert disks.fs.gc("vault").repacked == 1
    assert [version.size for version in disks.fs.versions("vault/d/17")] == [5, 2000]
    assert disks.client().cat_file("vault/d/17", version_id=kept) == FILES["d/17"]
    assert not on_the_nodes(disks, FILES["d/03"])


def test_a_repack_that_misses_a_node_is_not_published(disks):
    in_batch(disks.fs, FILES)
    delete(disks.fs, list(FILES)[:15])
    old = packs(disks)
    report = over_quota(disks, disks.nodes[:1]).gc("vault")
    assert (report.repacked, packs(disks)) == (0, old)
    assert "too few nodes took shards to leave it whole" in report.postponed[0]
    assert contents(disks.client()) == without(list(FILES)[:15])


def test_a_pack_stays_while_the_one_that_replaced_it_is_lost(disks):
    in_batch(disks.fs, FILES)
    old = packs(disks)
    in_batch(disks.fs, dict.fromkeys(FILES, b"later"))
    (new,) = packs(disks) - old
    for shard in disks.files(f"data/{new}/*")[:3]:
        shard.unlink()
    assert len(disks.fs.gc("vault", purge=True).skipped) == 20
    assert old < packs(disks)


def test_a_damaged_page_stops_all_gc(disks):
    in_batch(small_client(disks), FILES)
    delete(disks.fs, FILES)
    for part in disks.files("pages/*/*"):
        flip(part, 10)
    before = disks.snapshot()
    with pytest.raises(ecstore.UnavailableError, match=f"a page of the index {part.parent.name}"):
        disks.client().gc("vault")
    assert disks.snapshot() == before


def test_an_index_that_missed_a_node_is_levelled_first(disks):
    in_batch(disks.fs, FILES)
    disks.unplug(0)
    delete(disks.fs, FILES)
    disks.plug_in(0)
    assert disks.client().gc("vault").versions == 20
    assert rows(disks) == [20]


def test_an_index_on_a_minority_is_neither_spread_nor_robbed(disks):
    past = days_ago(disks, 30)
    in_batch(past, FILES)
    heads = disks.files("index/*")
    delete(past, FILES)
    for head in heads[2:]:
        head.unlink()
    age(disks.files(), 30)
    before = disks.snapshot()
    assert counts(disks.client().gc("vault", purge=True)) == (0, 0, 0)
    assert disks.snapshot() == before


def test_a_large_index_is_not_rewritten_for_a_few_rows_unless_purging(disks, monkeypatch):
    monkeypatch.setattr(dead_rows, "FEW_ROWS", 4)
    in_batch(disks.fs, dict.fromkeys(FILES, b""))
    in_batch(disks.fs, {"a": b""})
    delete(disks.fs, ["d/00"])
    delete(disks.fs, ["a"])
    assert (disks.fs.gc("vault").versions, rows(disks)) == (1, [1, 1, 20])
    assert (disks.fs.gc("vault", purge=True).versions, rows(disks)) == (1, [1, 20])


def test_gc_does_the_merges_that_writers_left_and_frees_old_parts(disks, monkeypatch):
    monkeypatch.setattr(merging, "_WRITER_BYTES", 0)
    past = small_client(disks)
    past._client.runtime.now_ns = days_ago(disks, 30)._client.runtime.now_ns
    for number in range(8):
        in_batch(past, {f"{number}/{path}": b"x" for path in FILES})
    assert (disks.fs.gc("vault").indexes, rows(disks)) == (8, [160])
    assert disks.fs.gc("vault").orphans == 0
    age(disks.files(), 30)
    assert disks.fs.gc("vault").orphans == 8
    assert disks.files("pages/*/*") == []
    assert len(contents(disks.client())) == 160


@pytest.mark.parametrize("reverse", [False, True])
def test_nothing_is_freed_when_every_node_cuts_its_list_of_indexes(disks, reverse):
    for path in "abc":
        in_batch(days_ago(disks, 30), {path: b"packed"})
    age(disks.files(), 30)
    before = disks.snapshot()
    cut = partial(CutListings, per_folder=2, reverse=reverse, under=("index/",))
    with pytest.raises(ecstore.UnavailableError, match="cuts its listings short"):
        wrapped(disks.client(), disks.nodes, cut).gc("vault")
    assert disks.snapshot() == before


def test_a_tombstone_row_stays_when_names_are_cut_short(disks):
    past = days_ago(disks, 30)
    for path in "abc":
        past.pipe_file(f"vault/{path}", b"x")
    delete(past, ["c"])
    with pytest.raises(ecstore.UnavailableError, match="cuts its listings short"):
        wrapped(disks.client(), disks.nodes, partial(CutListings, per_folder=2)).gc("vault")
    assert not disks.client().exists("vault/c")


def test_a_mangled_head_protects_its_packs(disks):
    in_batch(days_ago(disks, 30), FILES)
    age(disks.files(), 30)
    heads = disks.files("index/*")
    for head in heads:
        shutil.move(head, f"{head}.sync-conflict")
    report = disks.client().gc("vault")
    assert (report.orphans, len(report.foreign), len(report.postponed)) == (0, 6, 1)
    for head in heads:
        shutil.move(f"{head}.sync-conflict", head)
    assert contents(disks.client()) == FILES


def test_nodes_that_take_no_write_lose_their_dead_packs(disks):
    in_batch(disks.fs, FILES)
    delete(disks.fs, FILES)
    report = over_quota(disks).gc("vault")
    assert (report.packs, packs(disks)) == (1, set())
    assert "keep their dead rows" in report.postponed[0]


def fill_up(disks, patch):
    """From now on, no node can hold a byte more than it does."""

    def used(node):
        return sum(file.stat().st_size for file in node.rglob("*") if file.is_file())

    capacity = {node: used(node) for node in disks.nodes}

    def limited(write, path, content):
        write(path, content)
        (node,) = (node for node in disks.nodes if path.startswith(f"{node}/"))
        if used(node) > capacity[node]:
            raise OSError(errno.ENOSPC, "No space left on device")

    for name in ("write_file", "write_filler", "overwrite_file"):
        patch.setattr(disk, name, partial(limited, getattr(disk, name)))


def test_thousands_of_packed_files_can_be_deleted_from_full_disks(tmp_path, monkeypatch):
    disks = Disks(tmp_path, 3)
    files = {f"d/{number}": noise(300, number) for number in range(4000)}
    in_batch(disks.fs, files)
    fill_up(disks, monkeypatch)
    with pytest.raises(ecstore.UnavailableError, match="full"):
        disks.fs.pipe_file("vault/a", OLD)
    delete(disks.fs, files)
    report = disks.fs.gc("vault")
    assert (report.versions, report.postponed, packs(disks)) == (4000, [], set())
    disks.fs.pipe_file("vault/a", OLD)
