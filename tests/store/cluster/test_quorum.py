"""Nodes that are down, emptied, full or out of date."""

import errno
import os
import time

import pytest

import ecstore
from ecstore.nodes.local import disk
from tests.support.pools import Disks, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

OLD, NEW = noise(100_000, 1), noise(100_000, 2)


def test_a_write_that_misses_a_node_warns_and_every_listing_shows_it(disks):
    disks.unplug(0)
    with pytest.warns(ecstore.DegradedWriteWarning, match="node0"):
        disks.fs.pipe({f"vault/d/{index}": b"x" for index in range(50)})
    disks.plug_in(0)
    for gone in [(), (1, 2), (3, 4, 5)]:
        disks.unplug(*gone)
        assert len(disks.client().ls("vault/d")) == len(disks.client().find("vault")) == 50
        disks.plug_in(*gone)


def test_a_write_with_no_margin_fails_cleanly_unless_that_is_asked_for(disks):
    disks.fs.pipe_file("vault/a", OLD)
    disks.unplug(0, 1)
    before = disks.snapshot()
    with pytest.raises(ecstore.UnavailableError, match=r"write_margin.*node0.*node1"):
        disks.fs.pipe_file("vault/a", NEW)
    assert disks.snapshot() == before
    disks.client(write_margin=0).pipe_file("vault/a", NEW)
    assert disks.fs.cat_file("vault/a") == NEW


def test_nothing_is_changed_without_a_majority(disks):
    disks.fs.pipe_file("vault/a", b"old")
    disks.unplug(0, 1, 2)
    before, fs = disks.snapshot(), disks.client()
    for change in (lambda: fs.pipe_file("vault/a", b"new"), lambda: fs.rm("vault/a")):
        with pytest.raises(ecstore.UnavailableError, match="3 of 6 nodes are online"):
            change()
    assert disks.snapshot() == before


@pytest.mark.parametrize("emptied", [False, True])
def test_not_knowing_is_never_absence(disks, emptied):
    disks.fs.pipe_file("vault/d/a", b"x")
    disks.unplug(0, 1, 2, 3)
    for node in disks.nodes[:4] if emptied else ():
        node.mkdir()
    fs = disks.fs
    calls = [fs.cat_file, fs.info, fs.exists, fs.isfile, fs.isdir, fs.ls, fs.find, fs.du, fs.rm]
    calls += [lambda path: fs.glob(path + "*"), lambda path: list(fs.walk(path))]
    calls += [lambda path: fs.cat([path], on_error="omit"), lambda path: fs.rm(path, True)]
    for call in calls:
        for path in ("vault/d", "vault/d/a"):
            with pytest.raises(ecstore.UnavailableError):
                call(path)
    assert disks.client(allow_stale=True).cat_file("vault/d/a") == b"x"


def test_nothing_is_written_into_a_dead_mount(disks):
    disks.fs.pipe_file("vault/a", OLD)
    disks.unplug(3)
    disks.nodes[3].mkdir()
    for fs in (disks.fs, disks.client()):  # one still trusts the node, the other never saw it
        fs.pipe_file("vault/b", NEW)
        fs.repair("vault")
        assert fs.status("vault").nodes[3].state == "offline"
    assert os.listdir(disks.nodes[3]) == []


def test_disks_that_swap_places_are_known_by_their_markers(disks):
    disks.fs.pipe_file("vault/a", OLD)
    disks.unplug(0)
    disks.nodes[1].rename(disks.nodes[0])
    disks.nodes[0].with_suffix(".away").rename(disks.nodes[1])
    fs = disks.client()
    fs.pipe_file("vault/b", NEW)
    assert fs.scrub("vault", deep=True).exit_status == 0


@pytest.mark.parametrize(("number", "cause"), [(errno.ENOSPC, "full"), (errno.EROFS, "read-only")])
def test_a_disk_that_cannot_be_written_is_named(disks, monkeypatch, number, cause):
    broken, write_file = ["/node2/"], disk.write_file

    def failing(path, chunks):
        if any(node in path for node in broken):
            raise OSError(number, os.strerror(number))
        write_file(path, chunks)

    monkeypatch.setattr(disk, "write_file", failing)
    with pytest.warns(ecstore.DegradedWriteWarning, match="node2"):
        disks.fs.pipe_file("vault/a", OLD)
    broken.append("/node4/")
    before = disks.snapshot()
    with pytest.raises(ecstore.UnavailableError, match=f"node4: the disk is {cause}"):
        disks.fs.pipe_file("vault/a", NEW)
    assert disks.snapshot() == before


def test_a_later_write_wins_even_from_a_slow_clock(disks):
    fast = disks.client()
    fast._client.runtime.now_ns = lambda: time.time_ns() + 10**15
    fast.pipe_file("vault/a", OLD)
    disks.unplug(0)
    disks.fs.pipe_file("vault/a", NEW)
    disks.plug_in(0)
    assert len({manifest.name for manifest in disks.manifests("a")}) == 2
    assert disks.client(allow_stale=True).cat_file("vault/a") == NEW  # asks every node


def test_an_overwrite_and_a_delete_give_the_space_back(disks):
    disks.fs.pipe_file("vault/a", OLD)
    disks.fs.pipe_file("vault/a", NEW)
    assert (len(disks.files("data/**/*")), len(disks.manifests("a"))) == (6, 6)
    disks.fs.rm("vault/a")
    assert disks.files("data/**/*") == []
    assert all(".gone." in manifest.name for manifest in disks.manifests("a"))


@pytest.mark.parametrize("recursive", [False, True])
def test_a_delete_that_rm_relied_on_cannot_be_undone(disks, recursive):
    disks.fs.pipe({"vault/d/a": b"x", "vault/d/b": b"y"})
    before = disks.snapshot()
    disks.fs.rm("vault/d/a")
    for tombstone in disks.manifests("d/a")[1:]:  # as if that rm had been killed after one node
        tombstone.unlink()
    for file, content in before.items():
        file.write_bytes(content)
    if recursive:
        disks.fs.rm("vault/d", recursive=True)
    else:
        with pytest.raises(FileNotFoundError):
            disks.fs.rm("vault/d/a")
    disks.unplug(0)
    assert not disks.client().exists("vault/d/a")


def test_a_pool_may_have_more_nodes_than_shards(tmp_path):
    disks = Disks(tmp_path, 7, "rs:k=2,m=2", format=1)  # whose segments go round them all
    data = noise(1_000_000)
    disks.fs.pipe_file("vault/a", data)
    assert {file.parents[2] for file in disks.files("data/**/*")} == set(disks.nodes)
    disks.unplug(2, 3)
    assert disks.client().cat_file("vault/a") == data
    disks.client().pipe_file("vault/b", data)
    disks.unplug(4)
    assert disks.client().cat_file("vault/b") == data
