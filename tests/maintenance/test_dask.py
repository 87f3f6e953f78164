"""On a real scheduler and worker processes, all on loopback."""

import os
import pickle
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.maintenance import dask_runner
from ecstore.maintenance.runner import runner_for
from ecstore.transfer.sync.jobs import Jobs
from ecstore.util.loop import run
from tests.maintenance.relocation.test_drain import assert_whole
from tests.maintenance.relocation.test_rebalance import grown
from tests.support.pools import SMALL_SEGMENT, Disks, flip, noise
from tests.support.slots import shard_bytes
from tests.support.trees import contents, metadata, plant, plant_whole, stored, survey

URL = "ecstore://vault/t"
FILES = {f"d{i % 3}/f{i}": noise(20_000 + i, i) for i in range(12)} | {
    "tiny": b"the content of a tiny file",
    "big": noise(SMALL_SEGMENT + 1),
}


def local_cluster(**options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        threads_per_worker=1,
        memory_limit=None,
        dashboard_address=None,
        worker_dashboard_address=None,
        # Without this, the scheduler's HTTP routes would still listen on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    environment = {"ECSTORE_HOME": str(tmp_path_factory.mktemp("worker-home"))}
    with local_cluster(n_workers=2, env=environment) as started:
        yield started


@pytest.fixture
def address(cluster):
    return cluster.scheduler_address


@pytest.fixture
def src(tmp_path):
    return plant(tmp_path / "src", FILES)


@pytest.fixture
def travelled(monkeypatch):
    """All that was sent to workers and came back, pickled."""
    seen, run_batch = [], dask_runner.DaskRunner._run

    async def spy(runner, pool, batch, priority):
        results = await run_batch(runner, pool, batch, priority)
        seen.append(pickle.dumps((batch, results)))
        return results

    monkeypatch.setattr(dask_runner.DaskRunner, "_run", spy)
    return seen


def store_loose(disks):
    for name, content in FILES.items():
        disks.fs.pipe_file(f"vault/t/{name}", content)


def test_sync_in_every_direction(disks, src, tmp_path, address, travelled):
    ecstore.create_pool("far", [tmp_path / f"far{i}" for i in range(3)])
    size = sum(map(len, FILES.values()))
    for ends in (src, URL), (URL, "ecstore://far"), ("ecstore://far", tmp_path / "back"):
        report = disks.fs.sync(*ends, scheduler=address, limit_rate="1G")
        assert (report.copied, report.errors) == (sorted(FILES), {})
        assert report.bytes_read + report.bytes_written > size
    assert (contents(tmp_path / "back"), metadata(tmp_path / "back")) == (FILES, metadata(src))
    assert disks.fs.sync(src, URL, checksum=True, scheduler=address).unchanged == len(FILES)
    here = disks.fs.stats()["nodes"].values()
    assert sum(node["bytes_read"] + node["bytes_written"] for node in here) < size / 10
    assert len(travelled) < 4 * len(FILES)
    assert not any(data[:20] in sent for data in FILES.values() for sent in travelled)


def test_workers_write_packs_and_one_client_publishes_them(disks, src, address, monkeypatch):
    monkeypatch.setattr("ecstore.transfer.sync.jobs._FILES_PER_CHUNK", 5)
    monkeypatch.setattr("ecstore.store.write.batch._PUBLISH_SECONDS", 600)
    assert disks.fs.sync(src, URL, scheduler=address).copied == sorted(FILES)
    assert len(disks.files("index/*")) == 6 and len(disks.files("data/*/0.0")) == 3 + 1
    assert stored(disks.client(), "vault/t") == FILES


def test_a_whole_tree_goes_up_and_down(disks, tmp_path, address):
    src = plant_whole(tmp_path / "tree")
    for ends in (src, URL), (URL, tmp_path / "back"):
        assert not disks.fs.sync(*ends, scheduler=address).errors
    assert survey(tmp_path / "back") == survey(src)


def test_scrub_repair_and_recode(disks, address, travelled, capsys):
    store_loose(disks)
    flip(disks.shard("t/big", 1), 100)
    disks.manifests("t/tiny")[0].unlink()
    here, there = (
        disks.fs.scrub("vault", deep=True),
        disks.fs.scrub("vault", deep=True, scheduler=address),
    )
    assert there.damage == here.damage and there.degraded == ["vault/t/big", "vault/t/tiny"]
    assert there.bytes_read == pytest.approx(here.bytes_read, rel=0.1)
    for status, *command in (
        (3, "scrub"),
        (0, "repair", "--deep"),
        (0, "recode", "--code=rs:k=3,m=2"),
    ):
        before = len(travelled)
        assert execute([*command, URL, "--scheduler", address]) == status
        assert len(travelled) > before
    assert disks.fs.scrub("vault", deep=True).damage == [] and stored(disks.fs, "vault/t") == FILES
    assert disks.fs.describe("vault/t/big")["code"] == "rs:k=3,m=2"
    assert not any(FILES["tiny"] in sent for sent in travelled)


def test_scrub_and_repair_of_packs(disks, src, address, travelled):
    disks.fs.sync(src, URL)
    whole, packed = disks.snapshot(), [f"vault/t/{name}" for name in sorted(FILES)]
    for shard in disks.nodes[0].glob("data/*/*"):
        shard.unlink()
    for shard in disks.nodes[1].glob("data/*/*"):
        flip(shard, 0)
    here, there = (disks.fs.scrub("vault", deep=True, scheduler=each) for each in (None, address))
    assert there.damage == here.damage and there.degraded == packed and travelled
    assert disks.fs.repair("vault", deep=True, scheduler=address).repaired == packed
    assert disks.snapshot() == whole


def test_workers_use_their_own_credentials(
    disks, src, tmp_path, address, travelled, s3_server, prefix
):
    ecstore.create_pool("mixed", [tmp_path / "a", tmp_path / "b", s3_server.url("dask", prefix)])
    patient = disks.client(straggler_timeout=60)  # each worker has yet to load boto3
    assert patient.sync(src, "ecstore://mixed", scheduler=address).errors == {}
    assert disks.fs.scrub("mixed").damage == []
    assert not any(os.environ["AWS_SECRET_ACCESS_KEY"].encode() in sent for sent in travelled)


def test_a_write_that_missed_a_node_warns_here(disks, src, address):
    disks.unplug(0)
    with pytest.warns(ecstore.DegradedWriteWarning, match="node0"):
        assert disks.fs.sync(src, URL, scheduler=address).errors == {}


def test_a_worker_must_see_the_same_disk(disks, src, tmp_path, address, monkeypatch):
    disks.fs.sync(src, URL)
    run_jobs = Jobs.run

    async def on_another_disk(*arguments):
        plant(src, {"tiny": b"another machine's"})
        for witness in tmp_path.glob("back/.*.part"):
            witness.unlink()
        return await run_jobs(*arguments)

    monkeypatch.setattr(Jobs, "run", on_another_disk)
    assert "another file" in disks.fs.sync(src, URL, scheduler=address).errors["tiny"]
    report = disks.fs.sync(URL, tmp_path / "back", scheduler=address)
    assert report.copied == [] and "does not share" in report.errors["big"]


def test_a_repair_outlives_a_killed_worker(disks, cluster, tmp_path):
    store_loose(disks)
    whole = disks.snapshot()
    for shard in disks.nodes[0].glob("data/*/*"):
        shard.unlink()
    note = str(tmp_path / "killed")

    def die_after_one_shard():
        from ecstore.nodes.client.node_client import NodeClient

        write = NodeClient.write

        async def fatal(node, key, *args):
            await write(node, key, *args)
            if key.startswith("data/") and not os.path.exists(note):
                open(note, "w").close()
                os.kill(os.getpid(), signal.SIGKILL)

        NodeClient.write = fatal

    with distributed.Client(cluster, set_as_default=False) as client:
        client.run(die_after_one_shard)
    report = disks.fs.repair("vault", scheduler=cluster.scheduler_address)
    assert os.path.exists(note) and report.exit_status == 0
    assert report.repaired == sorted(f"vault/t/{name}" for name in FILES if name != "tiny")
    assert {f: data for f, data in disks.snapshot().items() if ".tmp-" not in f.name} == whole


def run_on(address, disks, task, items):
    async def work():
        pool = disks.fs._client.pool("vault")
        await pool.members.connect()
        async with runner_for(address) as runner:
            return await runner(pool, task, items)

    return run(work())


def test_work_that_waits_for_a_worker_starts_in_order(disks, monkeypatch):
    async def started(pool, item):
        return item, time.monotonic_ns()

    monkeypatch.setattr(dask_runner, "_LARGEST_BATCH", 2)
    with local_cluster(n_workers=0, processes=False) as idle, ThreadPoolExecutor(1) as thread:
        with pytest.warns(UserWarning, match="no workers"):
            results = thread.submit(run_on, idle.scheduler_address, disks, started, range(20))
            while len(idle.scheduler.tasks) < 10:
                assert not results.done(), results.result()
                time.sleep(0.02)
        idle.scale(1)
        assert [item for item, _ in results.result()] == list(range(20))
        assert results.result() == sorted(results.result(), key=lambda result: result[1])


@pytest.mark.filterwarnings("ignore:.*no workers")
def test_a_cluster_that_cannot_work_is_an_error(disks, monkeypatch):
    disks.fs.pipe_file("vault/f", b"x")
    monkeypatch.setattr(dask_runner, "_CHECK_SECONDS", 0.05)
    with local_cluster(n_workers=0) as idle:
        with monkeypatch.context() as patch, pytest.raises(TimeoutError, match="no workers"):
            patch.setattr(dask_runner, "_WORKERLESS_SECONDS", 0.1)
            disks.fs.scrub("vault", scheduler=idle.scheduler_address)

        def close_when_busy():
            while not idle.scheduler.tasks:
                time.sleep(0.02)
            idle.close()

        while idle.scheduler.tasks:
            time.sleep(0.02)
        (closer := threading.Thread(target=close_when_busy, daemon=True)).start()
        with pytest.raises(ConnectionError, match="went away"):
            disks.fs.scrub("vault", scheduler=idle.scheduler_address)
        closer.join()


def test_an_unreachable_scheduler_is_named(disks, capsys):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert execute(["scrub", "vault", "--scheduler", address]) == 1
    assert capsys.readouterr().err.startswith(
        f"error: cannot reach the Dask scheduler at {address}"
    )


@pytest.mark.parametrize("address", ["", "pigeon://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_bad_address_is_refused(disks, address):
    with pytest.raises(ValueError, match="address"):
        disks.fs.scrub("vault", scheduler=address)


def test_a_missing_extra_is_named(disks, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, dask_runner.__name__)
    with pytest.raises(ImportError, match=r"pip install 'ecstore\[dask\]'"):
        disks.fs.repair("vault", scheduler="tcp://127.0.0.1:1")


def test_workers_take_the_source_at_the_same_time(tmp_path, address):
    fs = Disks(tmp_path, 3, keep_versions="1d").fs
    fs.pipe_file("vault/t/f", b"one")
    then = time.time()
    fs.pipe_file("vault/t/f", b"two")
    for target in tmp_path / "out", "ecstore://vault/out":
        assert fs.sync(URL, target, at=then, scheduler=address).copied == ["f"]
    assert contents(tmp_path / "out") == stored(fs, "vault/out") == {"f": b"one"}


def test_a_rebalance_moves_the_shards_on_the_workers(tmp_path, address, travelled):
    files = {f"f{i}": noise(20_000, i) for i in range(11)}
    disks = grown(tmp_path, 4, files)
    report = disks.fs.rebalance("vault", scheduler=address)
    assert report.bytes_read >= report.bytes_moved == shard_bytes(disks)[3] > 0
    assert (
        sum(node["bytes_read"] for node in disks.fs.stats()["nodes"].values()) < report.bytes_moved
    )
    assert travelled and not any(files["f0"][:32] in sent for sent in travelled)
    assert_whole(disks, files)
