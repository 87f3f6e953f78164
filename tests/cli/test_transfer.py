import asyncio
import os
from pathlib import Path

import fsspec
import pytest

import ecstore
from ecstore.nodes.local.node import LocalNode
from ecstore.store.write import deleting
from ecstore.store.write.upload import Upload
from ecstore.transfer import streams
from tests.support.pools import flip, noise

BIG = noise(300_000)
TREE = {"a": b"1", "sub/big": BIG, "sub/empty": b""}


def plant(root, files=TREE):
    for name, data in files.items():
        (path := Path(root, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def on_disk(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in Path(root).rglob("*") if p.is_file()}


def stored(disks, root="vault"):
    return {name[len(root) + 1 :]: disks.fs.cat_file(name) for name in disks.fs.find(root)}


def under(prefix):
    return {f"{prefix}/{name}": data for name, data in TREE.items()}


def test_a_tree_comes_back_with_two_nodes_gone(cli, disks):
    plant("src")
    assert cli("cp", "-r", "src", "ecstore://vault/")[1:] == (b"", "")
    disks.unplug(disks.node_of("src/sub/big", 0), disks.node_of("src/sub/big", 1))
    warning = cli("cp", "-r", "ecstore://vault/src", "back").err
    assert "ecstore status vault" in warning and "repair" not in warning
    assert on_disk("back") == TREE


@pytest.mark.parametrize(
    ("source", "target", "lands"),
    [
        ("src", "new", "new"),
        ("src", "new/", "new/src"),
        ("src", "old", "old/src"),
        ("src/", "old", "old"),
        ("src/.", "old/", "old"),
        ("./src", "old", "old/src"),
    ],
)
def test_where_a_directory_lands(cli, disks, source, target, lands):
    plant("src")
    disks.fs.pipe_file("vault/old/kept", b"k")
    cli("cp", "-r", source, f"ecstore://vault/{target}")
    assert stored(disks) == under(lands) | {"old/kept": b"k"}


def test_a_name_that_exists_is_never_a_pattern(cli, disks):
    plant(".", {"x[1]": b"literal", "x1": b"other", "s*": b"star", "st": b"no", "~": b"tilde"})
    cli("cp", "x[1]", "s*", "~", "ecstore://vault")
    assert stored(disks) == {"x[1]": b"literal", "s*": b"star", "~": b"tilde"}
    cli("cp", "x?", "ecstore://vault/more")
    cli("cp", "ecstore://vault/m*/x?", "ecstore://vault/x[1]", "out")
    assert on_disk("out") == {"x1": b"other", "x[1]": b"literal"}
    cli("mv", "ecstore://vault/more/x[1]", "gone", status=1)
    assert disks.fs.exists("vault/more/x1")


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("cp src ecstore://vault/", 1, "add -r"),
        ("cp ecstore://vault/dir out", 1, "add -r"),
        ("cp nope src/a ecstore://vault/", 1, "nope: No such file"),
        ("cp src/a/ ecstore://vault/x", 1, "not a directory"),
        ("cp -r src ecstore://vault/file", 1, "not a directory"),
        ("cp src/a ecstore://vault/file/", 1, "not a directory"),
        ("cp dir ecstore://vault", 1, "Is a directory"),
        ("cp src/a src/a ecstore://vault", 1, "2 files would"),
        ("cp -r ecstore://vault/dir ecstore://vault/dir/in", 1, "into itself"),
        ("mv ecstore://vault/file ecstore://vault/", 1, "itself"),
        ("cp src/a ecstore://vaalt/a", 1, "did you mean 'vault'"),
        ("cp src/a ecstore://vault/../a", 1, "'..'"),
        ("cp -r src ecstore://vault/ --code rs:k=9,m=9", 1, "18"),
        ("cp src/a ecstore://vault/ --code nope", 1, "bad code spec"),
        ("cp src/a nope://x/a", 1, "nope"),
        ("cp -r ecstore://vault/dir -", 1, "Is a directory"),
        ("mv .. ecstore://vault/all", 1, "overlaps the node"),
        ("mv ecstore://vault ../node0/data", 1, "node0 of vault"),
        ("cp - ecstore://vault/dir", 2, "no name"),
        ("cp src/a copy", 2, "neither side"),
        ("cp src/a ecstore:/vault/a", 2, "ecstore://POOL/PATH"),
        ("mv ecstore://vault/file vault/new", 2, "write ecstore://vault/new"),
        ("mv ecstore://vault/file -", 2, "use cp"),
        ("mv ecstore://vault/file memory://x", 2, "use cp"),
        ("cp ecstore://vault/file out --code rs:k=2,m=1", 2, "--code"),
        ("rm ecstore://vault/dir", 1, "add -r"),
        ("rm vault/file", 2, "write ecstore://vault/file"),
        ("rm -r ecstore://", 2, "name a pool"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(cli, disks, command, status, words):
    plant(".", under("src") | {"dir": b"a file"})
    disks.fs.pipe({"vault/file": b"f", "vault/dir/x": b"x"})
    result = cli(*command.split(), status=status)
    assert words in result.err
    assert (result.out, result.err.count("\n")) == ("", 1)
    assert stored(disks) == {"file": b"f", "dir/x": b"x"}
    assert on_disk(".") == under("src") | {"dir": b"a file"}


@pytest.mark.parametrize("command", [("cp", "-r"), ("mv",)])
def test_what_is_not_stored_is_named_and_stays(cli, disks, command):
    plant("src")
    os.mkdir("src/hollow")
    os.mkfifo("src/fifo")
    os.symlink("nowhere", "src/broken")
    os.symlink("..", "src/sub/loop")
    result = cli(*command, "src", "ecstore://vault", status=1)
    assert stored(disks) == under("src")
    for path in ("src/hollow", "src/fifo", "src/broken", "src/sub/loop"):
        assert f"{path}: Not " in result.err
        assert os.path.lexists(path)


def test_cp_follows_links_and_mv_never_deletes_through_one(cli, disks):
    plant("outside")
    os.mkdir("src")
    os.symlink("../outside", "src/link")
    cli("mv", "src", "ecstore://vault", status=1)
    cli("mv", "src/link/", "ecstore://vault", status=1)
    assert on_disk("outside") == TREE
    cli("cp", "-r", "src", "ecstore://vault")
    assert stored(disks) == under("src/link")


def test_moves_in_across_and_out(cli, disks, tmp_path):
    ecstore.create_pool("other", [tmp_path / "o1", tmp_path / "o2"])
    plant("top/src")
    cli("mv", "top/src", "ecstore://vault/a")
    assert os.listdir("top") == []
    cli("mv", "ecstore://vault/a", "ecstore://vault/b")
    assert stored(disks) == under("b")
    cli("mv", "ecstore://vault/b", "ecstore://other")
    cli("mv", "ecstore://other/b", "back")
    assert on_disk("back") == TREE
    assert disks.fs.find("vault") == disks.fs.find("other") == []


def test_a_move_that_cannot_store_keeps_its_source(cli, disks):
    plant("src")
    disks.fs.pipe_file("vault/file", BIG)
    cli("mv", "ecstore://vault/file", os.devnull, status=1)
    cli("mv", "ecstore://vault/file", "src/a/below", status=1)
    assert stored(disks) == {"file": BIG}
    disks.unplug(0, 1, 2)
    assert "ecstore status vault" in cli("mv", "src", "ecstore://vault", status=1).err
    assert on_disk("src") == TREE


def test_a_source_rewritten_during_its_move_stays(cli, disks, monkeypatch):
    publish, receive = Upload.publish, streams.receive

    async def publish_then_rewrite(upload):
        await publish(upload)
        Path("f").write_bytes(b"newer")

    async def receive_then_rewrite(*arguments):
        await receive(*arguments)
        await disks.fs._pipe_file("vault/f", b"newest")

    monkeypatch.setattr(Upload, "publish", publish_then_rewrite)
    monkeypatch.setattr(streams, "receive", receive_then_rewrite)
    plant(".", {"f": b"old"})
    assert "Changed" in cli("mv", "f", "ecstore://vault/f", status=1).err
    assert "Changed" in cli("mv", "ecstore://vault/f", "g", status=1).err
    assert on_disk(".") == {"f": b"newer", "g": b"old"}
    assert stored(disks) == {"f": b"newest"}


def test_a_write_just_before_a_moves_delete_survives(cli, disks, monkeypatch):
    disks.fs.pipe_file("vault/f", b"old")
    write_tombstone = deleting.write_tombstone

    async def write_then_delete(*arguments):
        await disks.fs._pipe_file("vault/f", b"new")
        await write_tombstone(*arguments)

    monkeypatch.setattr(deleting, "write_tombstone", write_then_delete)
    cli("mv", "ecstore://vault/f", "g")
    assert (on_disk("."), stored(disks)) == ({"g": b"old"}, {"f": b"new"})


@pytest.mark.parametrize("name", ["a", "sub/big"])
def test_a_move_keeps_time_and_permissions(cli, disks, name):
    plant("src")
    os.chmod(f"src/{name}", 0o4750)
    os.utime(f"src/{name}", ns=(0, 1_500_000_000_123_456_789))
    cli("mv", "src", "ecstore://vault/a")
    cli("mv", "ecstore://vault/a", "ecstore://vault/b")
    assert "setuid" in cli("mv", "ecstore://vault/b", "back").err
    back = os.stat(f"back/{name}")
    assert (back.st_mode & 0o7777, back.st_mtime_ns) == (0o750, 1_500_000_000_123_456_789)


def test_a_failed_read_advises_by_its_cause(cli, disks):
    disks.fs.pipe_file("vault/f", BIG)
    shards = [disks.shard("f", shard) for shard in range(3)]
    shards[0].unlink()
    disks.unplug(*(away := [shard.parents[2] for shard in shards[1:]]))
    assert "'ecstore status vault'" in cli("cat", "vault/f", status=1).err
    disks.plug_in(*away)
    for shard in shards[1:]:
        shard.unlink()
    assert "'ecstore repair vault --deep'" in cli("cat", "vault/f", status=1).err


def test_a_lost_file_leaves_no_part_and_does_not_stop_the_rest(cli, disks, prefix):
    disks.fs.pipe({f"vault/{name}": data for name, data in TREE.items()})
    for shard in range(3):
        disks.shard("sub/big", shard, segment=1).unlink()
    result = cli("cp", "-r", "ecstore://vault/", "out", status=1)
    assert "vault/sub/big" in result.err and "2 files copied; 1 not" in result.err
    assert on_disk("out") == {"a": b"1", "sub/empty": b""}
    cli("cp", "ecstore://vault/sub/big", f"memory://{prefix}", status=1)
    assert not fsspec.filesystem("memory").exists(prefix)
    assert not cli("cat", "vault/sub/big", "vault/a", status=1).raw.endswith(b"1")


def test_other_fsspec_urls(cli, disks, prefix):
    plant("src")
    cli("cp", "-r", Path("src").absolute().as_uri(), "ecstore://vault/a")
    cli("cp", "-r", "ecstore://vault/a", f"memory://{prefix}")
    cli("cp", "-r", f"memory://{prefix}", "ecstore://vault/b", "--code", "clay:k=4,m=2")
    assert stored(disks, "vault/b") == TREE
    assert disks.fs.describe("vault/b/sub/big")["code"].startswith("clay")


def test_a_degraded_write_warns_once_and_obeys_the_margin(cli, disks):
    plant("src")
    disks.unplug(0)
    assert cli("cp", "-r", "src", "ecstore://vault").err.count("warning: a write to vault") == 1
    disks.unplug(1)
    assert "--write-margin" in cli("cp", "src/sub/big", "ecstore://vault/x", status=1).err
    cli("cp", "src/sub/big", "ecstore://vault/x", "--write-margin", "0")
    assert cli("cat", "vault/x", "ecstore://vault/src/a").raw == BIG + b"1"


def test_reading_a_damaged_file_mends_it(cli, disks):
    disks.fs.pipe_file("vault/f", BIG[:100_000])
    shard = disks.shard("f", 0)
    whole = shard.read_bytes()
    flip(shard, 100)
    result = cli("cat", "vault/f")
    assert result.raw == BIG[:100_000]
    assert "ecstore repair vault" in result.err and "status" not in result.err
    assert shard.read_bytes() == whole


def test_a_slow_node_is_no_cause_for_a_warning(cli, disks, monkeypatch):
    disks.fs.pipe_file("vault/f", BIG)
    slow, read = str(disks.node_of("f", 0)), LocalNode.read

    async def dawdle(node, key, *span):
        await asyncio.sleep(10 if node.name == slow and key.startswith("data/") else 0)
        return await read(node, key, *span)

    monkeypatch.setattr(LocalNode, "read", dawdle)
    assert cli("cat", "vault/f")[1:] == (BIG, "")


def test_rm_goes_on_past_a_missing_file(cli, disks):
    disks.fs.pipe({f"vault/{name}": data for name, data in TREE.items()})
    assert "nope" in cli("rm", "ecstore://vault/nope", "ecstore://vault/a", status=1).err
    cli("rm", "-r", "ecstore://vault/sub")
    assert stored(disks) == {}


def test_a_file_with_others_under_it_is_neither_made_nor_half_copied(cli, disks):
    disks.fs.pipe({"vault/k": b"file", "vault/k/a": b"below"})
    plant("src")
    assert "not a directory" in cli("cp", "src/a", "ecstore://vault/k/b", status=1).err
    cli("cp", "-r", "ecstore://vault/k", "ecstore://vault/copy")
    assert disks.fs.find("vault/copy") == ["vault/copy", "vault/copy/a"]
