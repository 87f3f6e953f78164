"""Rebalancing, and the shares that `status` shows."""

import json
import random
from pathlib import Path

import pytest
from fsspec.callbacks import Callback

import ecstore
from ecstore.cli.app import execute
from ecstore.maintenance import node_shares
from ecstore.maintenance.relocation.rebalance import rebalance
from ecstore.maintenance.relocation.relocator import RelocationOptions
from ecstore.maintenance.runner import run_here
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.reserve import may_use_reserve
from ecstore.util.loop import run
from tests.maintenance.relocation.test_drain import SECRET, assert_whole
from tests.store.write.test_batch import in_batch, small_client
from tests.support.changes import elsewhere, more_nodes, short_trust  # noqa: F401 (a fixture)
from tests.support.pools import Disks, noise
from tests.support.slots import set_slots, shard_bytes
from tests.support.wrapped import wrapped

SIZES = random.Random(0).choices(range(17_000, 60_000), k=40)
FILES = {f"d{i % 4}/f{i}": noise(size, i) for i, size in enumerate(SIZES)}


def grown(tmp_path, count, files=FILES, code=None):
    """The files lie on the first three nodes, as if the others had only just been added."""
    disks = Disks(tmp_path, count, "rs:k=2,m=1")
    set_slots(disks, range(3, count), leaving=True)
    for path, content in files.items():
        disks.fs.pipe_file(f"vault/{path}", content, code=code)
    set_slots(disks, range(3, count), leaving=False)
    return disks


def test_it_evens_out_by_weight_and_moves_little_more_than_it_must(tmp_path):
    disks = grown(tmp_path, 6)
    set_slots(disks, [5], weight=2.0)
    before, untouched = shard_bytes(disks), disks.snapshot()
    told = disks.fs.rebalance("vault", dry_run=True)
    assert disks.snapshot() == untouched
    report = disks.fs.rebalance("vault", callback=(heard := Callback()))
    after, share = shard_bytes(disks), sum(before) / 7
    assert after == pytest.approx([share] * 5 + [2 * share], rel=0.08)
    assert [(x.bytes_before, x.bytes_after) for x in report.nodes] == list(
        zip(before, after, strict=True)
    )
    assert report.least_bytes == told.least_bytes == pytest.approx(4 * share, abs=1) == heard.size
    assert sum(after[3:]) <= heard.value == report.bytes_moved < 1.05 * report.least_bytes
    assert told.bytes_moved == pytest.approx(report.bytes_moved, rel=0.05)
    assert disks.fs.rebalance("vault").bytes_moved == 0
    assert_whole(disks, FILES)


def test_packs_are_evened_out_too(tmp_path):
    disks = grown(tmp_path, 5, {})
    set_slots(disks, [3, 4], leaving=True)
    files = {f"d{i % 7}/f{i}": noise(7000, i) for i in range(180)}
    in_batch(small_client(disks), files)
    set_slots(disks, [3, 4], leaving=False)
    total = sum(shard_bytes(disks))
    assert disks.fs.rebalance("vault").packs > 5
    assert shard_bytes(disks) == pytest.approx([total / 5] * 5, rel=0.1)
    assert_whole(disks, files)


def test_it_never_crowds_a_domain(tmp_path):
    disks = grown(tmp_path, 5)
    set_slots(disks, [2, 3, 4], domain="shared")
    disks.fs.rebalance("vault")
    third = sum(shard_bytes(disks)) / 3
    assert shard_bytes(disks) == pytest.approx([third] * 2 + [third / 3] * 3, rel=0.08)
    shared = set(map(str, disks.nodes[2:]))
    assert {len(shared.intersection(disks.fs.describe(f"vault/{x}")["nodes"])) for x in FILES} == {
        1
    }


def test_a_secret_moves_with_all_its_shards(tmp_path):
    secrets = dict(list(FILES.items())[:16])
    disks = grown(tmp_path, 4, secrets, SECRET)
    report = disks.fs.rebalance("vault")
    assert shard_bytes(disks) == pytest.approx([sum(shard_bytes(disks)) / 4] * 4, rel=0.1)
    assert (report.bytes_copied, report.bytes_moved) == (0, 3 * shard_bytes(disks)[3])
    assert_whole(disks, secrets)


def test_it_refuses_what_it_could_not_finish(tmp_path):
    disks = Disks(tmp_path, 4, "rs:k=2,m=1", format=1)
    with pytest.raises(OSError, match="ecstore upgrade vault"):
        disks.fs.rebalance("vault")
    disks.fs.upgrade("vault")
    disks.unplug(3)
    with pytest.raises(ecstore.UnavailableError, match="needs every node"):
        disks.fs.rebalance("vault")
    disks.plug_in(3)
    set_slots(disks, [3], leaving=True)
    with pytest.raises(ValueError, match="ecstore node remove vault"):
        disks.fs.rebalance("vault")


def test_status_shows_the_shares_and_the_command_that_evens_them(tmp_path, capsys, monkeypatch):
    disks = grown(tmp_path, 4, dict(list(FILES.items())[:12]))
    set_slots(disks, [3], weight=0.5)
    status = disks.fs.status("vault")
    assert [node.shard_bytes for node in status.nodes] == shard_bytes(disks)
    assert [node.share for node in status.nodes] == pytest.approx([1 / 3] * 3 + [0])
    assert [node.target_share for node in status.nodes] == pytest.approx([2 / 7] * 3 + [1 / 7])
    assert status.advice[-1].endswith("ecstore rebalance vault")
    assert execute(["rebalance", "vault", "--dry-run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["least_bytes"] == round(sum(shard_bytes(disks)) / 7)
    assert execute(["rebalance", "vault"]) == execute(["status", "vault"]) == 0
    shown = capsys.readouterr().out
    assert "Moved" in shown
    assert "14.3%" in shown
    assert "rebalance" not in " ".join(disks.fs.status("vault").advice)
    monkeypatch.setattr(node_shares, "MOST_KEYS", 0)
    status = disks.fs.status("vault")
    assert {node.share for node in status.nodes} == {None}
    assert status.advice[-1].endswith("ecstore rebalance vault --dry-run")


class Small(FaultyNode):
    """A disk that holds so many bytes of shards. Beyond that it has only its reserve."""

    def __init__(self, inner, size):
        super().__init__(inner, self._check)
        self._size = size

    async def space(self):
        used = sum(file.stat().st_size for file in Path(self.name).glob("data/*/[0-9]*"))
        return max(0, self._size - used), self._size

    async def _check(self, operation, key):
        if operation == "write" and not (may_use_reserve() or (await self.space())[0]):
            raise NodeFullError("the disk is full")


@pytest.mark.usefixtures("short_trust")
def test_a_full_pool_grows_and_fills_no_node_to_the_last_byte(tmp_path):
    disks = Disks(tmp_path, 3, "rs:k=2,m=1")
    files = {f"vault/f{i}": noise(20_000, i) for i in range(10)}
    for path, content in files.items():
        disks.fs.pipe_file(path, content)
    for path in ("f0", "f1"):  # as if these writes had met a full node
        for file in disks.nodes[0].glob(f"names/@/{path}/*"):
            file.unlink()
    new = more_nodes(disks, 2)
    sizes = dict(zip(map(str, disks.nodes), [10_000] * 3 + [25_000, 10**6], strict=True))
    fs = wrapped(disks.client(), disks.nodes, lambda node: Small(node, sizes[node.name]))
    fs.add_node("vault", *new)
    assert list(disks.nodes[0].glob("names/@/f0/*"))
    report = fs.rebalance("vault")
    assert report.exit_status == 0 and report.versions
    assert 0 < report.nodes[3].bytes_after < 25_000 < report.nodes[4].bytes_after
    assert [each.partition(";")[0] for each in report.warnings] == [
        f"{new[0]} has no room for its share"
    ]
    assert disks.client().cat(list(files)) == files


@pytest.mark.usefixtures("short_trust")
def test_a_worker_that_was_idle_finds_a_node_that_was_added(tmp_path, home):
    disks = Disks(tmp_path, 3, "rs:k=2,m=1")
    for i in range(4):
        disks.fs.pipe_file(f"vault/f{i}", noise(20_000, i))
    worker = elsewhere(disks, home)
    worker.ls("vault")
    disks.fs.add_node("vault", *more_nodes(disks, 1))

    async def on_worker(pool, task, items):
        return await run_here(worker._client.pool("vault"), task, items)

    report = run(rebalance(disks.fs._client.pool("vault"), RelocationOptions(runner=on_worker)))
    assert report.errors == {} and report.versions == 3
