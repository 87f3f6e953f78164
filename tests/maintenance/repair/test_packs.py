"""Scrub and repair of packed files, on real directories."""

import asyncio
import shutil

import pytest

from ecstore.format import packs
from ecstore.maintenance.repair import scrub
from tests.store.write.test_batch import contents, in_batch, small_client, tree
from tests.support.pools import Disks, flip, new_fs, noise

CODES = ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=2,l=2,g=2", "rs:k=4,m=2+secure:nodes=1"]
FILES = {f"d/f{number:02}": noise(1000, number) for number in range(40)}


def paths(files):
    return sorted(f"vault/{path}" for path in files)


def one_pack(disks, code=None):
    """Its shards, in order."""
    assert not in_batch(small_client(disks), FILES, code)
    return sorted(disks.files("data/*/*"), key=lambda file: file.name)


@pytest.mark.parametrize("code", CODES)
def test_an_emptied_node_gets_back_its_very_bytes(disks, code):
    files = tree(60) | {"large": noise(300_000), "gone": b"x"}
    assert not in_batch(small_client(disks), files, code)
    assert not in_batch(small_client(disks), {"gone": None})
    del files["gone"]
    before = disks.snapshot()
    healthy = disks.client().scrub("vault", deep=True)
    assert (healthy.exit_status, healthy.objects) == (0, len(files))
    shards = len(list(disks.nodes[1].glob("data/*/*")))
    for folder in ("data", "index", "pages"):
        shutil.rmtree(disks.nodes[1] / folder)

    found = disks.client().scrub("vault")
    assert found.exit_status == 3
    assert set(found.degraded) >= set(paths(path for path in files if files[path]))
    assert sorted(f.kind for f in found.damage) == ["index-missing"] * 2 + ["missing"] * shards

    report = disks.client().repair("vault")
    assert (report.exit_status, report.repaired) == (0, found.degraded)
    assert disks.snapshot() == before
    assert contents(disks.client()) == files


@pytest.mark.parametrize(("code", "share"), [("clay:k=4,m=2", 0.7), ("lrc:k=4,l=2,g=2", 0.55)])
def test_a_pack_is_repaired_as_cheaply_as_its_code_allows(tmp_path, code, share):
    disks = Disks(tmp_path, 8)
    assert not in_batch(new_fs(), dict.fromkeys(FILES, noise(200_000)), code)
    (shard,) = disks.files("data/*/0.0")
    shard.unlink()
    report = disks.client().repair("vault")
    assert report.repaired == paths(FILES)
    assert 0 < report.rebuild_bytes_read < share * report.rs_bytes_read


def test_a_fault_is_given_once_and_only_wanted_files_are_named(disks):
    shard = one_pack(disks)[2]
    disks.fs.pipe_file("vault/d/f00", b"new")
    disks.fs.rm_file("vault/d/f01")
    flip(shard, 100)
    assert disks.client().scrub("vault").exit_status == 0
    report = disks.client().scrub("vault", deep=True)
    assert report.degraded == paths(FILES)[2:]
    (fault,) = report.damage
    assert (fault.kind, fault.shard, fault.pack) == ("corrupt", 2, shard.parent.name)
    assert fault.path == "vault/d/f02"
    assert disks.client().scrub("vault/d/f07", deep=True).degraded == ["vault/d/f07"]
    with pytest.raises(FileNotFoundError):
        disks.client().scrub("vault/e")


def test_only_the_files_that_cannot_be_read_are_lost(disks):
    shards = one_pack(disks)
    for shard in (0, 4, 5):
        shards[shard].unlink()
    report, fs = disks.client().repair("vault"), disks.client()
    assert (report.exit_status, report.unavailable) == (4, [])
    assert 0 < len(report.lost) < 20
    assert sorted(report.lost + report.degraded) == paths(FILES)
    for path in report.lost:
        with pytest.raises(OSError, match="shards"):
            fs.cat_file(path)
    assert all(fs.cat_file(path) == FILES[path[6:]] for path in report.degraded)


def test_files_behind_offline_nodes_are_not_lost(disks):
    shards = one_pack(disks)
    disks.unplug(*(shards[shard].parents[2] for shard in (0, 4, 5)))
    report = disks.client().scrub("vault")
    assert report.lost == report.unavailable != []


def test_a_pack_that_goes_during_the_scrub_is_not_lost(disks, monkeypatch):
    shards, list_shards = one_pack(disks), scrub.list_proven_shards

    async def after_gc(pool, online):
        await asyncio.to_thread(in_batch, small_client(disks), dict.fromkeys(FILES))
        for shard in shards:
            shard.unlink()
        return await list_shards(pool, online)

    monkeypatch.setattr(scrub, "list_proven_shards", after_gc)
    report = disks.client().scrub("vault")
    assert (report.exit_status, report.damage) == (0, [])


def test_a_deep_scrub_checks_the_list_that_ends_a_pack(disks, monkeypatch):
    make_ending = packs.make_ending
    monkeypatch.setattr(packs, "make_ending", lambda *args: bytes(len(make_ending(*args))))
    one_pack(disks)
    report = disks.client().repair("vault", deep=True)
    assert [fault.kind for fault in report.damage] == ["pack-list-corrupt"]
    assert (report.exit_status, report.degraded) == (3, paths(FILES))


def test_kept_and_weak_files_in_a_pack_are_known(tmp_path):
    disks = Disks(tmp_path, keep_versions="1d")
    shard = one_pack(disks, "rs:k=5,m=1")[0]
    assert disks.client().scrub("vault").weak == paths(FILES)
    assert not in_batch(small_client(disks), dict.fromkeys(FILES))
    shard.unlink()
    report = disks.client().repair("vault")
    assert (report.objects, report.weak, report.repaired) == (0, [], paths(FILES))
    assert shard.exists()


def test_a_read_has_its_pack_repaired(disks):
    shard = one_pack(disks)[0]
    before = shard.read_bytes()
    shard.unlink()
    fs = disks.client(auto_repair=True)
    assert fs.cat_file("vault/d/f00") == FILES["d/f00"]
    fs.wait_for_repairs()
    assert shard.read_bytes() == before
    assert not disks.files("names/**/*")
