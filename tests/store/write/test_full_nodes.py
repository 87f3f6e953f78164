"""Freeing room needs none."""

import errno
import os
import shutil

import pytest

import ecstore
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.faulty import FaultyNode
from tests.support.pools import Disks, noise
from tests.support.wrapped import over_quota, wrapped

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

BIG = noise(300_000)


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3)


def take_every_inode(patch):
    """As another program would, which also takes each one that is freed."""
    real_open = os.open

    def no_space(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def open_existing(path, flags, *args, **options):
        return no_space() if flags & os.O_CREAT else real_open(path, flags, *args, **options)

    patch.setattr(os, "open", open_existing)
    patch.setattr(os, "mkdir", no_space)


def test_the_reserve_takes_tombstones_and_nothing_else_and_comes_back(tmp_path, monkeypatch):
    disks = Disks(tmp_path, 3, keep_versions="1d")
    disks.fs.pipe({"vault/d/a": BIG, "vault/d/b": b"b"})
    reserve = disks.files(".reserve/*")
    with monkeypatch.context() as patch:
        take_every_inode(patch)
        with pytest.raises(ecstore.UnavailableError, match="3 nodes are full"):
            disks.fs.pipe_file("vault/d/a", b"x")
        assert {node.write_state for node in disks.fs.status("vault").nodes} == {"full"}
        assert disks.files(".reserve/*") == reserve
        disks.fs.rm("vault/d", recursive=True)
        assert len(disks.files(".reserve/*")) == len(reserve) - 6
        assert disks.fs.scrub("vault", deep=True).exit_status == 0
        assert disks.fs.gc("vault").foreign == {}
    assert disks.fs.find("vault") == []
    disks.fs.restore("vault/d/a")
    assert disks.fs.cat_file("vault/d/a") == BIG
    assert disks.files(".reserve/*") == reserve
    assert disks.files("**/.tmp*") == []


def test_a_pool_without_a_reserve_gets_one(disks):
    reserve = disks.files(".reserve/*")
    for node in disks.nodes:
        shutil.rmtree(node / ".reserve")
    disks.fs.pipe_file("vault/a", b"a")
    assert disks.files(".reserve/*") == reserve != []


def test_a_piece_that_a_snapshot_shares_is_not_written_over(disks, tmp_path, monkeypatch):
    disks.fs.pipe_file("vault/a", b"a")
    snapshot = tmp_path / "snapshot"
    snapshot.hardlink_to(disks.nodes[0] / ".reserve/0")
    before = snapshot.read_bytes()
    with monkeypatch.context() as patch:
        take_every_inode(patch)
        disks.fs.rm("vault/a")
    assert snapshot.read_bytes() == before
    assert [".gone." in file.name for file in disks.manifests("a")] == [True] * 3


@pytest.mark.parametrize("full", [1, 2, 3])
@pytest.mark.parametrize("how", ["rm", "rm -r", "sync"])
def test_deleting_frees_every_node_that_is_over_quota(disks, tmp_path, full, how):
    (tmp_path / "source").mkdir()
    (tmp_path / "source/stays").write_bytes(b"stays")
    disks.fs.sync(tmp_path / "source", "ecstore://vault/s")
    disks.fs.pipe({"vault/s/d/big": BIG, "vault/s/d/tiny": b"tiny"})
    fs = over_quota(disks, disks.nodes[:full])
    if how == "rm":
        fs.rm_file("vault/s/d/big")
        fs.rm_file("vault/s/d/tiny")
    elif how == "rm -r":
        fs.rm("vault/s/d", recursive=True)
    else:
        assert not fs.sync(tmp_path / "source", "ecstore://vault/s", delete=True).errors
    assert disks.files("data/**/*") == []
    assert [".gone." in f.name for f in disks.files("names/s/d/**/*")] == [True] * 4 * (full == 1)
    assert disks.client().find("vault") == ["vault/s/stays"]


def test_the_tombstone_is_written_once_the_shards_have_made_room(disks):
    disks.fs.pipe_file("vault/a", BIG)

    async def refuse(operation, key):
        if operation == "write" and disks.files("data/**/*"):
            raise NodeFullError("over quota")

    wrapped(disks.client(), disks.nodes, lambda node: FaultyNode(node, refuse)).rm("vault/a")
    assert [".gone." in file.name for file in disks.manifests("a")] == [True] * 3


def test_a_file_whose_write_ran_out_of_room_does_not_stop_a_delete(disks):
    disks.fs.pipe_file("vault/d/a", BIG)
    fs = over_quota(disks, disks.nodes[:2], "names/")
    with pytest.raises(ecstore.UnavailableError, match="may or may not take effect; 2 nodes"):
        fs.pipe_file("vault/d/half", BIG)
    fs.rm("vault/d", recursive=True)
    assert disks.files("data/**/*") == disks.files("names/**/*") == []


def test_without_a_tombstone_every_node_must_answer(disks):
    disks.fs.pipe_file("vault/a", BIG)
    disks.unplug(0)
    with pytest.raises(ecstore.UnavailableError, match=r"needs every node.*node0"):
        over_quota(disks).rm("vault/a")
    assert disks.fs.cat_file("vault/a") == BIG


def test_kept_versions_are_not_given_up_for_room(tmp_path):
    disks = Disks(tmp_path, 3, keep_versions="1d")
    disks.fs.pipe_file("vault/a", BIG)
    with pytest.raises(ecstore.UnavailableError, match=r"full.*keeps versions"):
        over_quota(disks).rm("vault/a")
    assert disks.fs.cat_file("vault/a") == BIG


@pytest.mark.parametrize(("full", "prefix"), [(2, "data/"), (3, "names/")])
def test_a_write_without_room_says_so_and_leaves_nothing(disks, tmp_path, full, prefix):
    disks.fs.pipe_file("vault/a", b"old")
    (tmp_path / "a").write_bytes(BIG * 4)
    before = disks.snapshot()
    fs = over_quota(disks, disks.nodes[:full], prefix)
    with pytest.raises(ecstore.UnavailableError, match=rf"not written.*{full} nodes are full"):
        fs.pipe_file("vault/a", BIG)
    assert "nodes are full" in fs.sync(tmp_path / "a", "ecstore://vault").errors["a"]
    assert disks.snapshot() == before
