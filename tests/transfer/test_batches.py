"""Calls on many files: what they cost, and that nothing counts as done before it is published."""

import asyncio
import errno
import os
from collections import Counter
from dataclasses import replace

import pytest

from ecstore.cli.app import execute
from ecstore.errors import DataLossError, UnavailableError
from ecstore.nodes.base import NodeError
from ecstore.nodes.faulty import FaultyNode
from ecstore.store.write.batch import Batch
from ecstore.transfer.removal import Removal
from ecstore.util import files, long_paths
from ecstore.util.loop import run
from tests.support.pools import Disks, new_fs, noise
from tests.support.trees import OLD_NS, contents, metadata, plant, stored
from tests.support.wrapped import over_quota, refusing, wrapped

URL = "ecstore://vault/t"
SECURE = "rs:k=4,m=2+secure:nodes=1"
FILES = {f"d{i % 3}/f{i}": noise(i * 29, i) for i in range(30)}
PIPED = {f"vault/t/{name}": content for name, content in FILES.items()}


@pytest.fixture
def src(tmp_path):
    return plant(tmp_path / "src", FILES)


def counted(disks, **options):
    """A client, and its requests by operation and top folder."""
    counts = Counter()

    async def count(operation, key):
        counts[operation, key.partition("/")[0]] += 1

    return wrapped(new_fs(**options), disks.nodes, lambda node: FaultyNode(node, count)), counts


def without_indexes(disks):
    return wrapped(disks.client(), disks.nodes, refusing(NodeError, prefix="index/"))


def packs(disks):
    return {shard.parent.name for shard in disks.files("data/*/*")}


def test_requests_do_not_grow_with_the_files(disks, tmp_path):
    files = {f"d{i % 20}/f{i}": noise(i, i) for i in range(300)}
    src, back = plant(tmp_path / "many", files), tmp_path / "back"
    up, again, down = (new_fs().sync(*ends) for ends in ((src, URL), (src, URL), (URL, back)))
    assert (len(up.copied), again.unchanged, len(down.copied)) == (300, 300, 300)
    assert (contents(back), metadata(back)) == (files, metadata(src))
    assert up.requests <= 150 and again.requests <= 60 and down.requests <= 100
    assert len(packs(disks)) == 1 and not disks.files("names/**/*")


WRITES = {
    "put": lambda fs, src: fs.put(str(src), "vault/t", recursive=True),
    "archive": lambda fs, src: fs.put(str(src), "vault/t", archive=True),
    "pipe": lambda fs, src: fs.pipe(PIPED),
    "setitems": lambda fs, src: fs.get_mapper("vault/t").setitems(FILES),
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_many_files_are_one_pack_or_an_error(disks, src, write):
    with pytest.raises(UnavailableError, match="vault/t"):
        write(without_indexes(disks), src)
    assert disks.fs.find("vault") == []
    before = packs(disks)
    write(disks.fs, src)
    assert stored(disks.client(), "vault/t") == FILES
    assert len(packs(disks) - before) == 1 and not disks.files("names/**/*")


def test_few_files_and_large_ones_stay_loose(disks):
    fs = disks.client()
    fs._client.settings = replace(fs._client.settings, pack_size=64 * 1024)
    fs.pipe({"vault/a": b"a", "vault/b": b"b"})
    fs.pipe(PIPED | {"vault/large": noise(70_000), "vault/medium": noise(20_000)})
    loose = [name for name in ("a", "b", "large", "medium") if disks.manifests(name)]
    assert loose == ["a", "b", "large"] and fs.cat_file("vault/medium") == noise(20_000)


READS = {
    "get": lambda fs, out: fs.get("vault/t", str(out), recursive=True) or contents(out),
    "sync": lambda fs, out: fs.sync(URL, out).errors or contents(out),
    "cat": lambda fs, out: {p[8:]: v for p, v in fs.cat("vault/t", recursive=True).items()},
    "pairs": lambda fs, out: fs.get(list(PIPED), [str(out / n) for n in FILES]) or contents(out),
    "getitems": lambda fs, out: fs.get_mapper("vault/t").getitems(FILES),
}


@pytest.mark.parametrize("code", [None, SECURE])
def test_scattered_files_cost_one_read_of_each_pack(disks, src, tmp_path, code):
    files = dict(FILES)
    for turn in range(3):
        changed = {name: noise(500, turn) for name in list(FILES)[turn::4]}
        files |= changed
        assert not new_fs().sync(plant(src, changed, OLD_NS + turn), URL, code=code).errors
    for name, read in READS.items():
        fs, counts = counted(disks)
        assert read(fs, tmp_path / name) == files
        assert counts["read", "data"] <= 3 * 6 and not counts["read", "names"]
        assert counts["list", "names"] <= 8 * 6
    fs, counts = counted(disks)
    assert fs.sync(src, URL, checksum=True).unchanged == len(files)
    assert counts["read", "data"] <= 3 * 6 and counts["list", "data"] == 3 * 6


def test_a_few_files_of_a_pack_do_not_cost_all_of_it(disks):
    files = {f"vault/t/{i:03}": noise(50_000, i) for i in range(100)}
    new_fs().pipe(files)
    fs, wanted = new_fs(), list(files)[::12]
    assert fs.cat(wanted) == {path: files[path] for path in wanted}
    read = sum(node.traffic.bytes_read for node in fs._client.pool("vault").members.nodes.values())
    assert read < 2_000_000


def test_damage_in_a_pack_fails_only_the_files_that_it_touches(disks, src):
    files = {f"vault/t/{i:02}": noise(10_000, i) for i in range(20)}
    disks.fs.pipe(files)
    for shard in disks.files("data/*/0.[012]"):
        shard.unlink()
    found = disks.client().cat(list(files), on_error="return")
    lost = [path for path, value in found.items() if isinstance(value, DataLossError)]
    assert 0 < len(lost) < len(files)
    assert all(found[path] == files[path] for path in files.keys() - lost)


def test_a_sync_stores_the_files_of_a_lost_pack_again(disks, src):
    disks.fs.sync(src, URL)
    for shard in disks.files("data/*/0.[012]"):
        shard.unlink()
    assert disks.fs.sync(src, URL).copied == sorted(name for name in FILES if FILES[name])
    assert stored(disks.client(), "vault/t") == FILES


def test_copies_moves_and_new_times_keep_a_secret(disks, src):
    fs = disks.fs
    fs.sync(src, URL, code=SECURE)
    assert len(fs.sync(plant(src, FILES, OLD_NS + 1), URL).updated) == len(FILES)
    fs.copy("vault/t", "vault/copy", recursive=True)
    fs.mv("vault/copy", "vault/moved", recursive=True)
    assert stored(fs, "vault/moved") == FILES and not fs.exists("vault/copy")
    assert not disks.files("names/**/f*/*")
    assert not any(FILES["d2/f29"][:16] in content for content in disks.snapshot().values())


def test_an_unpublished_sync_reports_errors_and_deletes_nothing(disks, src):
    disks.fs.pipe_file("vault/t/extra", b"x")
    report = without_indexes(disks).sync(src, URL, delete=True)
    assert (report.copied, report.folders_updated, report.deleted) == ([], [], [])
    assert report.errors.keys() >= FILES.keys() and disks.fs.find("vault") == ["vault/t/extra"]


def test_a_source_goes_only_after_its_copy_is_published(disks, src, monkeypatch, capsys):
    disks.fs.pipe(PIPED)
    with pytest.raises(UnavailableError):
        without_indexes(disks).mv("vault/t", "vault/u", recursive=True)
    assert stored(disks.fs, "vault/t") == FILES

    async def refuse(*arguments, **options):
        raise OSError(errno.EIO, "refused in a test")

    with monkeypatch.context() as patch:
        patch.setattr("ecstore.store.write.changes.Publisher.publish", refuse)
        assert execute(["mv", str(src), "ecstore://vault/in"]) == 1
    assert "0 files moved; 30 not" in capsys.readouterr().err and contents(src) == FILES
    assert execute(["mv", str(src), "ecstore://vault/in"]) == 0 and not src.exists()
    assert execute(["mv", "ecstore://vault/in", str(src)]) == 0
    assert contents(src) == FILES and not disks.fs.exists("vault/in")


def test_creating_fails_only_the_file_that_exists(disks):
    disks.fs.pipe_file("vault/t/d1/f1", b"first")
    fs, counts = counted(disks)
    with pytest.raises(FileExistsError, match="d1/f1"):
        fs.pipe(PIPED, mode="create")
    assert counts["list", "names"] <= 2 * 6
    assert stored(fs, "vault/t") == FILES | {"d1/f1": b"first"}


def test_an_update_that_is_overtaken_is_made_again(disks, src, monkeypatch):
    disks.fs.sync(src, URL)
    os.utime(src / "d1/f1", (5, 5))
    flush, rivals = Batch.flush, [disks.client()]

    async def overtake(batch):
        if rivals:
            await rivals.pop()._pipe_file("vault/t/d1/f1", b"rival")
        await flush(batch)

    monkeypatch.setattr(Batch, "flush", overtake)
    report = disks.fs.sync(src, URL)
    assert (report.copied, report.updated, report.errors) == (["d1/f1"], [], {})
    assert stored(disks.fs, "vault/t") == FILES


def test_a_cancelled_call_publishes_nothing_more(disks, monkeypatch):
    async def cancelled():
        async def never(batch):
            call.cancel()
            await asyncio.Event().wait()

        monkeypatch.setattr(Batch, "flush", never)
        call = asyncio.ensure_future(disks.fs._pipe(PIPED))
        await asyncio.wait([call])
        return call.cancelled()

    assert run(cancelled())
    assert disks.fs.find("vault") == [] and not packs(disks)


def test_deletes_are_one_index_and_count_once_published(disks):
    disks.fs.pipe(PIPED)
    removal = Removal(without_indexes(disks)._client, recursive=True)
    with pytest.raises(UnavailableError):
        run(removal.remove(["vault/t"]))
    assert not removal.deleted
    with pytest.raises(FileNotFoundError, match="absent"):
        disks.fs.get_mapper("vault/t").delitems([*FILES, "absent"])
    assert disks.fs.find("vault") == [] and not disks.files("names/**/*")


def test_a_full_pool_still_deletes_many_loose_files(disks):
    for index in range(8):
        disks.fs.pipe_file(f"vault/t/{index}", noise(30_000, index))
    over_quota(disks).rm("vault/t", recursive=True)
    assert disks.fs.find("vault") == [] and not packs(disks)


def test_a_transaction_is_all_or_nothing(disks):
    fs = disks.fs
    with pytest.raises(FileExistsError), fs.transaction:
        fs.pipe(PIPED | {"vault/t/large": noise(3_000_000)})
        fs.pipe_file("vault/new", b"ours", mode="create")
        disks.client().pipe_file("vault/new", b"theirs")
    assert fs.find("vault") == ["vault/new"] and not packs(disks)
    with pytest.raises(OSError, match="still open"), fs.transaction:
        fs.pipe_file("vault/a", b"a")
        unclosed = fs.open("vault/b", "wb")
    unclosed.discard()
    assert fs.find("vault") == ["vault/new"]


def test_a_transaction_keeps_its_order_its_secrets_and_files_ended_by_hand(disks):
    fs = disks.fs
    with fs.transaction:
        fs.pipe_file("vault/log", b"a secret that is long, ", code=SECURE)
        fs.pipe_file("vault/log", b"and more", mode="append")
        files = {name: fs.open(f"vault/{name}", "wb") for name in ("early", "dropped")}
        for name, file in files.items():
            file.write(name.encode())
            file.close()
        files["early"].commit()
        files["dropped"].discard()
        assert fs.find("vault") == ["vault/early"]
    log = b"a secret that is long, and more"
    assert stored(disks.client(), "vault") == {"early": b"early", "log": log}
    assert len(disks.files("index/*")) == 6
    assert not any(log[:6] in content for content in disks.snapshot().values())


def test_a_format_1_pool_gets_no_batch(tmp_path, src):
    disks = Disks(tmp_path, format=1)
    disks.fs.sync(src, URL)
    with disks.fs.transaction:
        disks.fs.pipe(PIPED)
    assert disks.fs.cat(list(PIPED)) == PIPED
    disks.fs.rm("vault/t", recursive=True)
    assert disks.fs.find("vault") == [] and not disks.files("index/*")


def test_a_plan_that_is_kept_compressed_loses_no_job_and_no_guard(disks, src, monkeypatch):
    monkeypatch.setattr("ecstore.transfer.plan._JOBS_PER_CHUNK", 4)
    fs, back = new_fs(), src.parent / "back"
    fs.put(f"{src}/", "vault/t", archive=True)
    fs.get("vault/t/", str(back), recursive=True)
    assert contents(back) == FILES
    sources = [str(src / name) for name in FILES]
    with pytest.raises(ValueError, match="2 files would all be written"):
        fs.put(sources, [f"vault/u/{index % 29}" for index in range(30)])
    assert not fs.exists("vault/u")


def test_a_restored_file_is_whole_and_synced_before_it_has_its_name(disks, src, monkeypatch):
    fs, back, synced, named = new_fs(), src.parent / "back", {}, {}
    fs.put(f"{src}/", "vault/t", recursive=True)
    real_sync, real_replace = files.sync, long_paths.replace

    def sync(fd):
        real_sync(fd)
        synced[os.fstat(fd).st_ino] = os.fstat(fd).st_size

    def rename(source, target):
        named[os.path.relpath(target, back)] = synced.get(os.stat(source).st_ino)
        real_replace(source, target)

    monkeypatch.setattr(files, "sync", sync)
    monkeypatch.setattr(long_paths, "replace", rename)
    assert not fs.sync(URL, back).errors
    assert named == {name: len(content) for name, content in FILES.items()}
