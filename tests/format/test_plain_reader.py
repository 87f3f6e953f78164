"""docs/format.md is enough to recover what ecstore writes today."""

import ast
import os
import shutil
import sys
from pathlib import Path

import pytest

from ecstore.cli.app import execute
from ecstore.errors import DegradedWriteWarning
from ecstore.format.records import Attributes, Metadata
from ecstore.store.write.batch import Batch
from ecstore.store.write.merging import FAN_IN
from ecstore.transfer.local.metadata import encode_xattrs
from ecstore.util.loop import run
from tests.format import plain_reader
from tests.hostile.forgery import Forgery
from tests.store.write.test_batch import in_batch, small_client, tree
from tests.support.names import ODD_NAMES
from tests.support.pools import SMALL_SEGMENT, Disks, flip, noise

# Secret codes take seconds to certify, so tests/golden has it read those.
CODES = [
    "rs:k=4,m=2",
    "rs:k=2,m=1",
    "clay:k=4,m=2",
    "lrc:k=3,l=1,g=2",
]
SIZES = [0, 1, 16384, 16385, 24_000, 2 * SMALL_SEGMENT + 77]
# Each length at which the page says that a name gives way to its hash, and one either side.
LONG_NAMES = [
    *("n" * size for size in (255, 256)),
    *("d" * size + "/f" for size in (255, 256)),
    *(f"{'a' * 250}/{'b' * 250}/{'c' * size}/f" for size in (85, 86, 87)),
    *(f"{'a' * 250}/{'b' * 250}/{'g' * size}" for size in (128, 129, 130)),
]
RESERVED_NAMES = ["xl.meta", "con", "Con", "com0.x", "a.", ".versions", "a.rclonelink"]


def test_it_imports_nothing_from_ecstore():
    tree = ast.parse(Path(plain_reader.__file__).read_text())
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    imported |= {node.names[0].name for node in ast.walk(tree) if isinstance(node, ast.Import)}
    assert imported - sys.stdlib_module_names == {"numpy", "blake3", "xxhash"}


@pytest.mark.parametrize("code", CODES)
def test_it_recovers_files_with_any_node_missing(tmp_path, code):
    disks = Disks(tmp_path, code=code)
    files = {f"size/{size}": noise(size) for size in SIZES}
    for path, content in files.items():
        disks.fs.pipe_file(f"vault/{path}", content)
    for missing in disks.nodes:
        pool = plain_reader.Pool(set(disks.nodes) - {missing})
        assert {path: pool.read(path) for path in files} == files


def test_it_finds_odd_and_hashed_names(disks):
    paths = {*ODD_NAMES, *LONG_NAMES, *(f"r/{name}" for name in RESERVED_NAMES)}
    for path in paths:
        disks.fs.pipe_file(f"vault/{path}", ascii(path).encode())
    pool = plain_reader.Pool(disks.nodes[1:])
    assert pool.paths() == sorted(paths)
    assert [pool.read(path) for path in paths] == [ascii(path).encode() for path in paths]


def test_it_finds_the_current_version(disks):
    for path in ("replaced", "removed", "moved", "copied"):
        disks.fs.pipe_file(f"vault/{path}", noise(20_000))
    disks.unplug(0, 1)
    with pytest.warns(DegradedWriteWarning):
        disks.client().pipe_file("vault/replaced", b"new")
        disks.client().rm("vault/removed")
    disks.plug_in(0, 1)
    disks.fs.mv("vault/moved", "vault/arrived")
    disks.fs.copy("vault/copied", "vault/copy")
    pool = plain_reader.Pool(disks.nodes[:4])  # only two of these saw the changes
    assert {path: pool.read(path) for path in pool.paths()} == {
        "replaced": b"new",
        **dict.fromkeys(["arrived", "copied", "copy"], noise(20_000)),
    }


def test_it_passes_over_damage_and_knows_when_too_little_is_left(disks):
    disks.fs.pipe_file("vault/a", noise(50_000))
    flip(disks.manifests("a")[0], 60)
    for shard in (0, 1):
        flip(disks.shard("a", shard), 5000)
    assert plain_reader.Pool(disks.nodes).read("a") == noise(50_000)
    flip(disks.shard("a", 2), 5000)
    with pytest.raises(plain_reader.UnreadableError, match="too few"):
        plain_reader.Pool(disks.nodes).read("a")


def contents(nodes):
    pool = plain_reader.Pool(nodes)
    return {path: pool.read(path) for path in pool.paths()}


PACK_CODES = ["rs:k=4,m=2", "clay:k=4,m=2", "rs:k=4,m=2+secure:nodes=1"]


@pytest.mark.parametrize("code", PACK_CODES)
def test_it_recovers_packed_files_with_two_nodes_gone(disks, code):
    files = tree(70) | {"large": noise(300_000)} | dict.fromkeys(ODD_NAMES, b"odd")
    assert not in_batch(small_client(disks), files, code)
    assert disks.files("pages/*/*") and not disks.files("names/**/*")
    assert contents(disks.nodes[2:]) == contents(disks.nodes[1:5]) == files


def test_it_finds_the_current_version_among_indexes_and_manifests(disks):
    fs, files = small_client(disks), {"loose": b"stays"}
    for path in ("loose", "under a row", "deleted by a row"):
        fs.pipe_file(f"vault/{path}", b"stays")
    for turn in range(FAN_IN + 1):
        changes = {f"t{i}/{turn}": noise(9, turn) for i in range(4)} | {"every": noise(5, turn)}
        assert not in_batch(fs, changes)
        files |= changes
    changes = {"under a row": b"row", "deleted by a row": None, "t0/0": None}
    assert not in_batch(fs, changes)
    fs.pipe_file("vault/t1/0", b"over a row")
    fs.rm_file("vault/t2/0")
    files |= changes | {"t1/0": b"over a row", "t2/0": None}
    heads = sorted(disks.nodes[0].glob("index/*"))
    assert len(heads) == 3  # a merged one, and two since
    for node in disks.nodes[:2]:  # as if they had been away
        (node / "index" / heads[-1].name).unlink()
    assert contents(disks.nodes[:4]) == {path: data for path, data in files.items() if data}


def test_it_takes_each_page_from_a_sound_copy_and_none_for_empty(disks):
    files = tree(40)
    in_batch(small_client(disks), files)
    *most, last = disks.files("pages/*/0")
    for copy in most:
        flip(copy, 9)
    flip(last, last.stat().st_size - 9)
    assert contents(disks.nodes) == files
    pool = plain_reader.Pool(disks.nodes[:5])
    assert pool.read("d4/e2/f29") == files["d4/e2/f29"]
    with pytest.raises(plain_reader.UnreadableError, match="no sound copy of a page"):
        pool.read("top")


@pytest.mark.parametrize("code", PACK_CODES)
def test_it_salvages_packs_from_their_shards_alone(disks, code):
    disks.fs.pipe_file("vault/loose", noise(20_000))
    loose = disks.fs.info("vault/loose")["version"]
    files = {path: content for path, content in tree(70).items() if content}
    in_batch(small_client(disks, shard_size=8192), files, code)
    assert disks.files("data/*/1.0")
    for node in disks.nodes:
        for folder in ("index", "pages", "names", "pool"):
            shutil.rmtree(node / folder)
    found, left = {}, disks.nodes[2:]
    for pack in {file.parent.name for file in disks.files("data/*/*")} - {loose}:
        found |= plain_reader.salvage(left, pack, (32768, 4096))
    assert found == files
    with pytest.raises(plain_reader.UnreadableError, match="no pack"):
        plain_reader.salvage(left, loose, (32768, 4096))


@pytest.mark.parametrize("others", [0, 20], ids=["few", "many"])
def test_it_recovers_links_and_folders(disks, tmp_path, others):
    (source := tmp_path / "source").mkdir()
    for number in range(others):
        (source / str(number)).write_text("other")
    (source / "empty").mkdir(0o700)
    os.utime(source / "empty", ns=(0, 123))
    (source / "file").write_text("content")
    (source / "twin").hardlink_to(source / "file")
    (source / "link").symlink_to("../nowhere")
    assert execute(["sync", "--owner", str(source), "ecstore://vault/tree"]) == 0
    pool = plain_reader.Pool(disks.nodes[2:])
    expected = [".", "empty/.", "file", "link", "twin", *map(str, range(others))]
    assert pool.paths() == sorted(f"tree/{name}" for name in expected)
    assert pool.status("tree/empty/.")[:3] == ("folder", 123, 0o700)
    assert (pool.status("tree/link").type, pool.read("tree/link")) == ("link", b"../nowhere")
    file, twin = (pool.status(f"tree/{name}").attributes for name in ("file", "twin"))
    assert (file["uid"], file["link_group"]) == (os.getuid(), twin["link_group"])


def test_it_reads_types_and_attributes_from_rows(disks):
    xattrs = {"user.A b": b"\0\xff"}
    metadata = Metadata(-5, 0o750, "link", Attributes(user="é", xattrs=encode_xattrs(xattrs, "")))

    async def write():
        pool = disks.fs._client.pool("vault")
        code = await pool.codes.choose(None)
        async with Batch(pool) as batch:
            writer = batch.writer("a/link", code)
            await writer.finish(b"target")
            await batch.add_written(writer, metadata)
            for folder in ("", "a"):
                await batch.add_folder(folder, metadata)

    run(write())
    assert contents(disks.nodes) == {".": b"", "a/.": b"", "a/link": b"target"}
    pool, attributes = plain_reader.Pool(disks.nodes), {"user": "é", "xattrs": xattrs}
    assert pool.status("a/link") == ("link", -5, 0o750, attributes)
    assert pool.status(".") == pool.status("a/.") == ("folder", -5, 0o750, attributes)


def test_it_needs_half_of_each_set_of_voters(tmp_path):
    pool = Forgery(tmp_path)
    pool.descriptor({"voters": [0]})
    assert plain_reader.Pool(pool.nodes[:1]).read("small") == b"tiny"
    with pytest.raises(plain_reader.UnreadableError, match="too few nodes can vote"):
        plain_reader.Pool(pool.nodes[1:])
    pool.descriptor({"voters": [0], "next_voters": [1, 2]}, epoch=3)
    assert plain_reader.Pool(pool.nodes[:2]).read("small") == b"tiny"
    with pytest.raises(plain_reader.UnreadableError, match="too few nodes can vote"):
        plain_reader.Pool(pool.nodes[:1])
