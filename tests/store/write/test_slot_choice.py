"""Where new shards go in a pool with more nodes than its code needs."""

import errno

import pytest

import ecstore
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.faulty import FaultyNode
from tests.store.write.test_batch import in_batch
from tests.support.pools import SMALL_SHARD, Disks, noise
from tests.support.slots import set_slots, shard_bytes
from tests.support.wrapped import over_quota, wrapped

pytestmark = pytest.mark.filterwarnings("error::ecstore.DegradedWriteWarning")

BIG = noise(12 * SMALL_SHARD)


@pytest.fixture
def disks(tmp_path):
    """Node 0 is so heavy that every write would choose it."""
    disks = Disks(tmp_path, 5, "rs:k=2,m=1")
    set_slots(disks, [0], weight=1000.0)
    return disks


def assert_whole_without_node_0(disks, files):
    assert shard_bytes(disks)[0] == 0
    assert disks.client().cat(list(files)) == files
    assert not disks.client().scrub("vault", deep=True).damage


@pytest.mark.parametrize(("pool_format", "expected"), [(1, 5), (2, 3)])
def test_only_format_2_takes_exactly_n_slots(tmp_path, pool_format, expected):
    disks = Disks(tmp_path, 5, "rs:k=2,m=1", format=pool_format)
    disks.fs.pipe_file("vault/a", BIG)
    assert sum(map(bool, shard_bytes(disks))) == expected


def test_neither_a_write_nor_a_pack_nor_a_copy_takes_a_leaving_slot(disks):
    disks.fs.pipe_file("vault/old", BIG)
    set_slots(disks, [0], leaving=True)
    disks.fs.pipe_file("vault/a", BIG)
    assert not in_batch(disks.fs, {"small": b"small"})
    disks.fs.mv("vault/old", "vault/b")
    assert_whole_without_node_0(disks, {"vault/a": BIG, "vault/b": BIG, "vault/small": b"small"})


def test_a_full_node_is_passed_over_from_its_first_refusal(disks):
    fs = over_quota(disks, disks.nodes[:1], "data/")
    fs.pipe_file("vault/a", BIG)
    errors = fs.stats()["nodes"][str(disks.nodes[0])]["errors"]
    fs.pipe_file("vault/b", BIG)
    assert fs.stats()["nodes"][str(disks.nodes[0])]["errors"] == errors > 0
    assert_whole_without_node_0(disks, {"vault/a": BIG, "vault/b": BIG})


def test_a_node_that_fills_during_a_write_passes_its_shards_on(disks):
    async def fill_up(operation, key):
        if operation == "write" and key.startswith("data/") and key.split("/")[2] >= "3":
            raise NodeFullError("full")

    fs = wrapped(disks.client(), disks.nodes[:1], lambda node: FaultyNode(node, fill_up))
    fs.pipe_file("vault/a", BIG)
    assert_whole_without_node_0(disks, {"vault/a": BIG})


def test_a_secret_takes_no_stand_in_from_another_domain(disks):
    fs = over_quota(disks, disks.nodes[:1], "data/")
    with pytest.warns(ecstore.DegradedWriteWarning):
        fs.pipe_file("vault/a", BIG, code="rs:k=2,m=1+secure:nodes=1")
    assert sum(map(bool, shard_bytes(disks))) == 2


def test_a_node_that_says_it_is_nearly_full_is_passed_over(disks):
    class NearlyFull(FaultyNode):
        async def space(self):
            return 2**20, 2**40

    wrapped(disks.client(), disks.nodes[:1], NearlyFull).pipe_file("vault/a", BIG)
    assert_whole_without_node_0(disks, {"vault/a": BIG})


def test_an_offline_node_is_passed_over(disks):
    disks.unplug(0)
    with pytest.warns(ecstore.DegradedWriteWarning):  # it votes, and so misses the manifest
        disks.fs.pipe_file("vault/a", BIG)
    assert len(disks.files("data/*/*")) == 3 * 6


def test_a_write_under_way_leaves_a_slot_that_has_begun_to_leave(disks):
    fs = disks.fs
    with fs.open("vault/a", "wb", block_size=SMALL_SHARD) as file:
        file.write(BIG)
        file.flush()
        set_slots(disks, [0], leaving=True)
        fs.status("vault")
    assert_whole_without_node_0(disks, {"vault/a": BIG})


def test_shards_on_leaving_slots_count_as_missed(disks):
    fs = disks.fs
    with pytest.raises(OSError, match="it is being removed") as caught, fs.transaction:
        fs.pipe_file("vault/a", BIG)
        set_slots(disks, [i for i, held in enumerate(shard_bytes(disks)) if held][:2], leaving=True)
        fs.status("vault")
    assert caught.value.errno == errno.EIO
    assert not disks.fs.exists("vault/a")
