"""Copies of files within a pool, and copies of whole pools."""

import shutil

import pytest
from fsspec.asyn import sync

import ecstore
from ecstore.nodes.base import NodeError
from ecstore.nodes.faulty import FaultyNode
from ecstore.store.same_pool import same_pool
from tests.support.pools import Disks, flip, noise
from tests.support.wrapped import refusing

GOOD, BAD = noise(50_000, 1), noise(50_000, 2)


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path / "disks", 3, keep_versions="1d")


def rot(disks, path):
    for shard in range(2):
        flip(disks.shard(path, shard), 0)


@pytest.mark.parametrize("call", ["cp", "mv"])
def test_an_unreadable_file_replaces_no_good_one(disks, call):
    disks.fs.pipe({"vault/good": GOOD, "vault/bad": BAD})
    rot(disks, "bad")
    before = disks.snapshot()
    with pytest.raises(ecstore.DataLossError, match="vault/bad"):
        getattr(disks.fs, call)("vault/bad", "vault/good")
    assert disks.snapshot() == before


def test_an_unreadable_version_is_not_restored_over_a_good_one(disks):
    disks.fs.pipe_file("vault/a", BAD)
    rot(disks, "a")
    disks.fs.pipe_file("vault/a", GOOD)
    with pytest.raises(ecstore.DataLossError):
        disks.fs.restore("vault/a")
    assert disks.fs.cat_file("vault/a") == GOOD


def test_a_copy_reads_its_source_only_if_it_replaces_a_file(disks):
    disks.fs.pipe_file("vault/a", GOOD)
    reads = []

    async def note(operation, key):
        reads.extend([key] * (operation == "read" and key.startswith("data/")))

    fs = client_of(disks, lambda node: FaultyNode(node, note))
    fs.cp("vault/a", "vault/b")
    assert reads == []
    fs.cp("vault/a", "vault/b")
    assert reads
    assert disks.shard("a", 0).samefile(disks.shard("b", 0))


def client_of(disks, wrap):
    fs = disks.client()
    open_node = fs._client.runtime.open_node
    fs._client.runtime.open_node = lambda *args: wrap(open_node(*args))
    return fs


def is_same(fs, other):
    return sync(fs.loop, same_pool, fs._client.pool(other), fs._client.pool("vault"))


def attach_copy(disks, tmp_path, count=3):
    shutil.copytree(tmp_path / "disks", tmp_path / "copy")
    ecstore.attach_pool("spare", [tmp_path / "copy" / node.name for node in disks.nodes[:count]])


class Elsewhere(FaultyNode):
    """As the same directory over SFTP, or under a bind mount."""

    def location(self):
        return ("elsewhere", str(id(self)))


def test_a_file_is_moved_from_a_copy_of_its_pool(disks, tmp_path):
    disks.fs.pipe_file("vault/a", GOOD)
    attach_copy(disks, tmp_path)
    disks.fs.pipe_file("vault/a", BAD)
    disks.fs.mv("spare/a", "vault/a")
    assert disks.fs.cat_file("vault/a") == GOOD
    assert not disks.fs.exists("spare/a")


@pytest.mark.parametrize("wrap", [FaultyNode, Elsewhere])
def test_a_file_that_is_moved_onto_itself_stays(disks, wrap):
    disks.fs.pipe_file("vault/a", GOOD)
    ecstore.attach_pool("alias", disks.nodes)
    before, fs = disks.snapshot(), client_of(disks, wrap)
    assert is_same(fs, "alias")
    fs.mv("alias/a", "vault/a")
    assert disks.snapshot() == before


def test_a_copy_that_shares_a_node_with_its_original_is_refused(disks, tmp_path):
    attach_copy(disks, tmp_path, 2)
    with pytest.raises(ecstore.UnavailableError, match=r"only some of its nodes.*node2: shared"):
        is_same(disks.fs, "spare")


def test_pools_that_take_no_probe_are_not_guessed_at(disks, tmp_path):
    attach_copy(disks, tmp_path)
    with pytest.raises(ecstore.UnavailableError, match="whether it is spare or a copy"):
        is_same(client_of(disks, refusing(NodeError)), "spare")
