"""Batches, on real directories: what they store, and that every question about names sees it."""

import errno
from dataclasses import replace

import pytest

from ecstore.format.records import NO_METADATA
from ecstore.store.write import merging
from ecstore.store.write.batch import Batch
from ecstore.store.write.preconditions import must_be_new
from ecstore.util.loop import run
from tests.support.pools import Disks, flip, noise

LONG = "長" * 60


def small_client(disks, **options):
    """One whose packs, pages and parts fill with a few files."""
    fs = disks.client(**options)
    fs._client.settings = replace(fs._client.settings, pack_size=64 * 1024, page_size=2048)
    return fs


def in_batch(fs, files, code=None, precondition=lambda pool, path: None):
    """None deletes a file. Returns the failures."""

    async def write():
        pool = fs._client.pool("vault")
        chosen = await pool.codes.choose(code)
        async with Batch(pool) as batch:
            for path, content in files.items():
                if content is None:
                    await batch.add_delete(path)
                else:
                    writer = batch.writer(path, chosen)
                    await writer.finish(content)
                    await batch.add_written(writer, NO_METADATA, precondition(pool, path))
        return batch.failures

    return run(write())


def tree(count=120):
    files = {f"d{i % 5}/e{i % 3}/f{i}": noise(i * 37, i) for i in range(count)}
    odd = ["top", "d1-x/a", "d1/!", "d1/\x01/\udcff", f"{LONG}/{LONG}", f"d2/{LONG}"]
    return files | {name: name.encode("utf-8", "surrogatepass") for name in odd}


def contents(fs):
    return {path.removeprefix("vault/"): fs.cat_file(path) for path in fs.find("vault")}


@pytest.mark.parametrize(
    "code", ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=2,l=2,g=2", "rs:k=4,m=2+secure:nodes=1"]
)
def test_packed_files_read_with_two_nodes_gone(disks, code):
    files = tree(60) | {"large": noise(300_000)}
    assert not in_batch(small_client(disks), files, code)
    assert not disks.files("names/**/*")
    assert len(disks.files("index/*")) == 6
    disks.unplug(0, 3)
    fs = disks.client()
    assert contents(fs) == files
    assert fs.cat_file("vault/d4/e2/f59", 100, -7) == files["d4/e2/f59"][100:-7]
    with fs.open("vault/d4/e2/f59") as file:
        assert file.read() == files["d4/e2/f59"]


def test_listings_agree_with_a_pool_of_loose_files(disks, tmp_path):
    files, fs = tree(45), small_client(disks)
    in_batch(fs, files)
    gone = [path for path in files if path.startswith(("d0/", "d3/e1/"))]
    in_batch(fs, dict.fromkeys(gone))
    for path in [path for path in files if path.startswith(("d4/", LONG))]:
        fs.rm_file(f"vault/{path}")
        gone.append(path)
    later = {"d0/e0/f0": b"back", "d3/new/x": b"new", "top": b"again", f"d2/{LONG}": b"long"}
    for path, content in later.items():
        fs.pipe_file(f"vault/{path}", content)
    expected = {path: files[path] for path in files if path not in gone} | later
    assert contents(fs) == expected
    plain = Disks(tmp_path / "plain", home=tmp_path / "plain").client(home=tmp_path / "plain")
    for path, content in expected.items():
        plain.pipe_file(f"vault/{path}", content)
    folders = {f"vault/{path}".rpartition("/")[0] for path in files} | {"vault/d0", "vault/d4"}
    for folder in folders | {"vault/d3", "vault/top"}:
        assert (fs.isdir(folder), fs.exists(folder)) == (plain.isdir(folder), plain.exists(folder))
        assert fs.find(folder, withdirs=True) == plain.find(folder, withdirs=True)
        if plain.exists(folder):
            assert fs.ls(folder, detail=False) == plain.ls(folder, detail=False)


def test_a_row_outranks_a_manifest_and_frees_its_shards_at_once(disks):
    disks.fs.pipe_file("vault/a", noise(100_000))
    (shard,) = disks.files("data/*/0.0")
    in_batch(disks.fs, {"a": b"packed"})
    assert disks.client().cat_file("vault/a") == b"packed"
    assert not shard.exists()
    assert len(disks.manifests("a")) == 6  # a lookup under way may not have seen the row


def test_a_failed_check_fails_one_file(disks):
    disks.fs.pipe_file("vault/a", b"first")
    failures = in_batch(disks.fs, {"a": b"second", "b": b"new", "c": None}, None, must_be_new)
    assert {path: error.errno for path, error in failures.items()} == {
        "a": errno.EEXIST,
        "c": errno.ENOENT,
    }
    assert contents(disks.fs) == {"a": b"first", "b": b"new"}


def test_nothing_is_published_or_left_if_too_few_nodes_take_the_pack(disks):
    disks.fs.ls("vault")
    disks.unplug(0, 1)
    assert in_batch(disks.fs, {"a": b"1", "b": b"2"}).keys() == {"a", "b"}
    assert not disks.files("index/*") + disks.files("data/*/*")


def test_indexes_are_merged_by_count(disks):
    fs, files = small_client(disks), {}
    for turn in range(2 * merging.FAN_IN):
        more = {f"t{i}/{turn}": noise(9, turn) for i in range(6)} | {"shared": noise(5, turn)}
        in_batch(fs, more)
        files |= more
    assert len(list(disks.nodes[0].glob("index/*"))) == 2
    assert contents(disks.client()) == files


@pytest.mark.parametrize("pattern", ["index/*", "pages/*/*"])
def test_a_damaged_index_is_read_from_another_copy_and_is_never_empty(disks, pattern):
    files = tree(40)
    in_batch(small_client(disks), files)
    *most, last = disks.files(pattern)
    for copy in most:
        flip(copy, copy.stat().st_size - 9)
    assert contents(disks.client()) == files
    flip(last, last.stat().st_size - 9)
    fs = disks.client()
    for call in (fs.find, fs.ls):
        with pytest.raises(OSError, match="of the index") as caught:
            call("vault")
        assert caught.value.errno == errno.EIO
    with pytest.raises(OSError, match="of the index"):
        fs.exists(f"vault/{LONG}/{LONG}")


def test_a_damaged_index_on_a_minority_is_outvoted(disks):
    disks.fs.pipe_file("vault/a", b"old")
    in_batch(disks.fs, {"a": b"never acknowledged"})
    *others, only = disks.files("index/*")
    for copy in others:
        copy.unlink()
    flip(only, 50)
    assert contents(disks.client()) == {"a": b"old"}
