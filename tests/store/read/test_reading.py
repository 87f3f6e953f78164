import errno
import itertools
import pickle
import random
import shutil
import threading

import pytest
from fsspec.asyn import sync

import ecstore
from ecstore.format import framing
from ecstore.nodes.local import disk
from ecstore.store.read.reader import open_path
from ecstore.store.write import writer
from tests.support.pools import SMALL_SEGMENT, SMALL_SHARD, Disks, flip, new_fs, noise

DATA = noise(SMALL_SEGMENT * 5 // 2 + 1)
CODES = ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=3,l=2,g=1", "clay:k=4,m=2+secure:nodes=1"]


def check_ranges(fs, path, data, count=25):
    chance = random.Random(len(data))
    assert fs.cat_file(path) == data
    for _ in range(count):
        start = chance.randrange(len(data))
        end = start + chance.choice([1, 5000, 70_000, 300_000])
        assert fs.cat_file(path, start=start, end=end) == data[start:end]


def bytes_read(fs):
    return sum(node["bytes_read"] for node in fs.stats()["nodes"].values())


@pytest.mark.parametrize("code", CODES)
def test_every_size_round_trips_with_any_two_nodes_gone(disks, code):
    segment = writer.segment_size_for(ecstore.get_code(code), disks.fs._client.settings)
    sizes = [0, 1, 16384, 16385, segment - 32, segment - 1, segment, segment + 1]
    files = {f"vault/{size}": DATA[:size] for size in sizes}
    disks.fs.pipe(files, code=code)
    reader = disks.client()
    for gone in itertools.combinations(range(6), 2):
        disks.unplug(*gone)
        assert reader.cat(list(files)) == files
        disks.plug_in(*gone)


@pytest.mark.parametrize("code", CODES)
def test_every_range_is_exact_with_a_data_shard_and_the_first_parity_lost(disks, code):
    disks.fs.pipe_file("vault/a", DATA, code=code)
    for shard in disks.files("data/*/*.[14]"):
        shard.unlink()
    check_ranges(disks.fs, "vault/a", DATA)
    assert disks.fs.stats()["degraded_reads"] > 0


def test_ten_of_twenty_shards_that_trip_a_vandermonde_matrix(tmp_path):
    disks = Disks(tmp_path, 20, "rs:k=10,m=10")
    disks.fs.pipe_file("vault/a", DATA[:100_000])
    for shard in set(range(20)) - {0, 1, 2, 3, 4, 6, 7, 10, 12, 15}:
        disks.shard("a", shard).unlink()
    assert disks.fs.cat_file("vault/a") == DATA[:100_000]


@pytest.mark.parametrize("code", CODES[:2])
def test_rot_in_every_shard_at_different_offsets_still_reads(disks, code):
    # Each of Clay's 8 rows is 6 blocks long, so every shard has a column of blocks to itself.
    fs, data = disks.client(shard_size=8 * 6 * 4096), noise(4 * 8 * 6 * 4096)
    fs.pipe_file("vault/a", data, code=code)
    assert len(disks.files("data/*/*")) == 6
    for shard in range(6):
        flip(disks.shard("a", shard), 100 + shard * 4096)
    check_ranges(fs, "vault/a", data)
    # Then two shards in each column, which is all that the code survives.
    for shard in range(6):
        flip(disks.shard("a", shard), 100 + (shard + 1) % 6 * 4096)
    check_ranges(fs, "vault/a", data)


def test_blocks_are_checked_without_the_c_module_too(disks, monkeypatch):
    monkeypatch.setattr(framing, "copy_sound", lambda *arguments: 0)
    disks.fs.pipe_file("vault/a", DATA)
    flip(disks.shard("a", 1), 5000)
    check_ranges(disks.fs, "vault/a", DATA)


def read_into(fs, path, out):
    async def read():
        await (await open_path(fs._client.pool("vault"), path)).read_into(0, memoryview(out))

    sync(fs.loop, read)


def test_a_request_that_was_given_up_on_never_writes_to_the_result(disks, monkeypatch):
    disks.fs.pipe_file("vault/a", DATA[:SMALL_SEGMENT])
    stuck, read_file = str(disks.shard("a", 1)), disk.read_file
    released, ended = threading.Event(), threading.Event()

    def read_late(path, start, length, consume):
        if path != stuck:
            return read_file(path, start, length, consume)

        def consume_late(take):
            return consume(lambda size: released.wait(60) and take(size))

        try:
            return read_file(path, start, length, consume_late)
        finally:
            ended.set()

    monkeypatch.setattr(disk, "read_file", read_late)
    out = bytearray(SMALL_SEGMENT)
    read_into(disks.fs, "a", out)
    assert out == DATA[:SMALL_SEGMENT]
    assert not ended.is_set()
    out[:] = bytes(SMALL_SEGMENT)
    released.set()
    assert ended.wait(60)
    assert not any(out)


def test_a_read_that_fails_leaves_no_unchecked_byte_in_the_result(disks):
    disks.fs.pipe_file("vault/a", b"\1" * SMALL_SEGMENT)
    for shard in (0, 1, 2):
        flip(disks.shard("a", shard), 5000)
    out = bytearray(SMALL_SEGMENT)
    with pytest.raises(ecstore.DataLossError):
        read_into(disks.fs, "a", out)
    assert set(out) <= {0, 1}


def test_short_swapped_and_stale_shards_are_gone_round(disks):
    disks.fs.pipe_file("vault/other", noise(len(DATA), 1))
    disks.fs.pipe_file("vault/a", DATA)
    short = disks.shard("a", 0)
    short.write_bytes(short.read_bytes()[:10_000])
    shutil.copy(disks.shard("other", 1), disks.shard("a", 1))
    shutil.copy(disks.shard("a", 3, segment=1), disks.shard("a", 2, segment=1))
    shutil.copy(disks.shard("a", 0, segment=2), disks.shard("a", 0, segment=1))
    check_ranges(disks.fs, "vault/a", DATA)


def test_three_nodes_gone_is_eio_and_names_them(disks):
    disks.fs.pipe_file("vault/a", DATA)
    disks.unplug(0, 2, 5)
    for fs in (disks.fs, disks.client()):
        with pytest.raises(ecstore.UnavailableError) as caught:
            fs.cat_file("vault/a")
        assert caught.value.errno == errno.EIO
        assert "vault/a" in str(caught.value)
        down = {node for node, answer in caught.value.answers.items() if "missing" in answer}
        assert down == {str(disks.nodes[index]) for index in (0, 2, 5)}
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    disks.plug_in(0, 2, 5)
    assert disks.fs.cat_file("vault/a") == DATA


def test_three_shards_lost_is_data_loss_but_the_rest_of_the_file_reads(disks):
    disks.fs.pipe_file("vault/a", DATA)
    disks.shard("a", 0, segment=1).unlink()
    disks.shard("a", 4, segment=1).unlink()
    flip(disks.shard("a", 5, segment=1), 0)
    with pytest.raises(ecstore.DataLossError, match=r"segment 1(?=.*shard missing)(?=.*corrupt)"):
        disks.fs.cat_file("vault/a")
    with disks.fs.open("vault/a") as file:  # reading ahead into the damage is no error
        assert b"".join(file.read(4096) for _ in range(64)) == DATA[:SMALL_SEGMENT]
    assert disks.fs.cat_file("vault/a", start=-1000) == DATA[-1000:]


@pytest.mark.parametrize(
    ("code", "lost", "blocks"),
    [
        ("rs:k=4,m=2", False, 1),
        ("rs:k=4,m=2", True, 4),
        ("lrc:k=4,l=2,g=0", True, 2),
        ("clay:k=4,m=2", True, 12),
        ("rs:k=4,m=2+secure:nodes=1", False, 2),
    ],
)
def test_a_range_read_fetches_only_the_blocks_it_needs(disks, code, lost, blocks):
    disks.fs.pipe_file("vault/a", DATA, code=code)
    if lost:
        disks.shard("a", 0).unlink()
    with disks.fs.open("vault/a") as file:
        before = bytes_read(disks.fs)
        file.seek(100)
        assert file.read(1000) == DATA[100:1100]
        assert 4096 < bytes_read(disks.fs) - before <= blocks * (4096 + 8)


def test_one_good_copy_of_a_manifest_is_enough_and_none_is_an_error(disks):
    disks.fs.pipe_file("vault/a", b"tiny")
    *most, last = disks.manifests("a")
    for copy in most:
        flip(copy, -1)
    assert disks.fs.cat_file("vault/a") == b"tiny"
    flip(last, -1)
    with pytest.raises(ecstore.DataLossError, match="manifest"):
        disks.fs.cat_file("vault/a")


def test_a_download_checks_the_content_digest(disks, tmp_path, monkeypatch):
    encode = writer.encode_segment
    monkeypatch.setattr(
        writer,
        "encode_segment",
        lambda segment, data: encode(segment, memoryview(bytes(len(data)))),
    )
    disks.fs.pipe_file("vault/a", DATA)
    with pytest.raises(ecstore.DataLossError, match="digest"):
        disks.fs.get_file("vault/a", tmp_path / "out")
    assert not list(tmp_path.glob("out")) + list(tmp_path.glob(".*"))


@pytest.mark.timeout(60)
def test_a_hung_node_is_not_waited_for_when_all_the_others_were_late_too(faulty_pool):
    fs = new_fs(SMALL_SHARD, request_timeout=3600)
    fs.pipe_file("faulty/a", data := noise(6 * SMALL_SEGMENT))  # each node holds each shard
    with fs.open("faulty/a") as file:
        faulty_pool.nodes[0].hang()
        for node in faulty_pool.nodes[1:]:
            node.slow(1)
        assert file.read() == data
