"""gc beside listings that are cut short, and files that are not its own."""

import asyncio
import shutil
from functools import partial

import pytest

import ecstore
from ecstore.nodes.local import LocalNode
from tests.maintenance.gc.test_gc import OLD, abandon_upload, age, counts, days_ago
from tests.support.pools import Disks, noise
from tests.support.wrapped import CutListings, over_quota, wrapped

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

CONTENT = noise(20_000)
JUNK = ["desktop.ini", "Thumbs.db", "New folder/notes.txt", "odd/notes"]


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3)


def store_long_ago(disks, paths):
    days_ago(disks, 30).pipe({f"vault/{path}": CONTENT for path in paths})
    age(disks.files(), 30)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("limit", [{"per_folder": 4}, {"in_all": 4}, {"in_all": 0}])
@pytest.mark.parametrize("pattern", ["d/{}", "d/{}/file"])
def test_nothing_is_freed_when_every_node_cuts_its_listings(disks, pattern, limit, reverse):
    store_long_ago(disks, map(pattern.format, "05afxz"))
    before = disks.snapshot()
    fs = wrapped(disks.client(), disks.nodes, partial(CutListings, reverse=reverse, **limit))
    with pytest.raises(ecstore.UnavailableError, match=r"cuts its listings short.*node0"):
        fs.gc("vault")
    assert disks.snapshot() == before


def test_nodes_that_cut_differently_are_found_out_without_a_write(disks):
    store_long_ago(disks, "abcdef")
    directions = iter([False, True, False])
    fs = wrapped(disks.client(), disks.nodes, lambda n: CutListings(n, 2, None, next(directions)))
    with pytest.raises(ecstore.UnavailableError, match="cuts its listings short"):
        fs.gc("vault", dry_run=True)


def test_a_cut_listing_of_shards_betrays_a_node_without_a_write(disks):
    for path in "fedcba":  # so that the first names have the last version ids
        store_long_ago(disks, path)
    fs = wrapped(
        disks.client(), disks.nodes, partial(CutListings, per_folder=4, under=("names/", "data/"))
    )
    with pytest.raises(ecstore.UnavailableError, match=r"cuts its listings short.*'data/"):
        fs.gc("vault", dry_run=True)


def test_an_orphan_is_freed_under_a_limit_that_is_not_reached(disks):
    abandon_upload(days_ago(disks, 30))
    store_long_ago(disks, "abc")
    manifests = disks.files("names/**/*")
    fs = wrapped(disks.client(), disks.nodes, partial(CutListings, per_folder=4))
    assert counts(fs.gc("vault")) == (0, 0, 1)
    assert disks.files("names/**/*") == manifests


def test_a_scrub_beside_gc_takes_no_canary_for_damage(disks, monkeypatch):
    abandon_upload(days_ago(disks, 30))
    store_long_ago(disks, "abc")
    manifests = disks.files("names/**/*")
    with monkeypatch.context() as patch:  # leaves the nodes as they are half way through
        patch.setattr(LocalNode, "delete", lambda *_: asyncio.sleep(0))
        disks.fs.gc("vault")
    assert len(disks.files("names/**/*")) == len(manifests) + len(disks.nodes)
    assert disks.fs.scrub("vault", deep=True).damage == []
    assert disks.fs.drill("vault", max_sets=1).exit_status == 0


def test_a_tombstone_stays_while_a_short_listing_leaves_out_what_it_hides(disks):
    past = days_ago(disks, 30)
    past.pipe({"vault/a": b"a", "vault/b": b"b"})
    disks.unplug(0)
    past.rm("vault/b")
    disks.plug_in(0)
    age(disks.files(), 30)
    fs = wrapped(disks.client(), disks.nodes[:1], partial(CutListings, per_folder=1))
    assert counts(fs.gc("vault")) == (0, 0, 0)
    disks.unplug(1)
    assert not disks.client().exists("vault/b")


def test_foreign_files_are_named_and_left_and_stop_nothing(disks):
    abandon_upload(days_ago(disks, 30))
    store_long_ago(disks, ["d/a", "d/b"])
    disks.fs.status("vault")
    junk = []
    for node in disks.nodes:
        (node / "probes").mkdir()
        own = [path for path in node.glob("[!.]*/**/") if path.is_dir()]
        junk += [folder / name for folder in (node, *own) for name in JUNK]
        for copy in ("names/d/@/a - Copy", "names/d/@/a/@eaDir"):
            (manifest,) = node.glob("names/d/@/a/*.file.*")
            (node / copy).mkdir()
            junk.append(shutil.copy(manifest, node / copy / manifest.name))
    for file in junk:
        file.parent.mkdir(exist_ok=True)
        file.touch()
    age(junk, 30)
    (disks.nodes[0] / "names/d/loop").symlink_to("..")
    junk.append(disks.nodes[0] / "names/d/loop")
    fs = disks.client()
    assert fs.ls("vault", detail=False) == ["vault/d"]
    assert fs.ls("vault/d", detail=False) == fs.find("vault") == ["vault/d/a", "vault/d/b"]
    assert fs.repair("vault", deep=True).exit_status == 0
    fs.mv("vault/d/b", "vault/d/c")
    fs.rm("vault/d/c")
    report = fs.gc("vault")
    assert report.orphans == 1
    named = {f"{node}/{key}" for node, found in report.foreign.items() for key in found}
    unlistable = {f"{node}/New folder/notes.txt": f"{node}/New folder/" for node in disks.nodes}
    assert named == {unlistable.get(str(file), str(file)) for file in junk}
    assert len(disks.files("data/*/[0-9]*")) == 3
    assert all(file.exists() for file in junk)
    assert fs.cat_file("vault/d/a") == CONTENT


@pytest.mark.parametrize(
    "mangle",
    [
        lambda file: file.with_name(file.name + ".sync-conflict-1"),
        lambda file: file.with_name(file.name.upper()),
        lambda file: file.with_name("0001_1"),
        lambda file: file.parent.with_name("a (conflict)") / file.name,
        lambda file: file.parents[3] / "rescued" / file.name,
    ],
)
def test_a_mangled_manifest_protects_its_shards(disks, mangle):
    store_long_ago(disks, "a")
    moves = {file: mangle(file) for file in disks.manifests("a")}
    for file, mangled in moves.items():
        mangled.parent.mkdir(exist_ok=True)
        file.rename(mangled)
    assert counts(disks.fs.gc("vault")) == (0, 0, 0)
    for file, mangled in moves.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        mangled.rename(file)
    assert disks.fs.cat_file("vault/a") == CONTENT


def test_gc_frees_nodes_that_take_no_write(disks):
    past = days_ago(disks, 30)
    abandon_upload(past)
    past.pipe({"vault/replaced": OLD, "vault/deleted": OLD, "vault/spent": b"x"})
    past.rm("vault/spent")
    age(disks.files(), 30)
    disks.unplug(0)
    disks.fs.pipe_file("vault/replaced", b"new")
    disks.fs.rm("vault/deleted")
    disks.plug_in(0)
    report = over_quota(disks).gc("vault")
    assert counts(report) == (2, 1, 1)
    assert list(report.skipped) == ["vault/replaced"]
    assert disks.files("data/**/*") == []
    assert len(disks.manifests("replaced")) == 3
    assert counts(over_quota(disks).gc("vault")) == (0, 0, 0)
    disks.unplug(1)
    assert disks.client().cat("vault/*") == {"vault/replaced": b"new"}
