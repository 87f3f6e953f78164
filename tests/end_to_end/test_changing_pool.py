"""A pool on real S3 servers grows, takes a wider code, evens out and shrinks, beside a writer."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import ecstore
from ecstore.testing import Cluster
from tests.support.pools import SMALL_SEGMENT, SMALL_SHARD, new_fs, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

WIDER = "rs:k=4,m=2"


@contextmanager
def writing(files):
    """One client, never told of any change, replaces and reads back a few files all the while."""
    fs, done = new_fs(SMALL_SHARD), threading.Event()

    def write():
        turn = 0
        while not done.wait(0.4):
            turn += 1
            path = f"vault/busy/{turn % 3}"
            files[path] = noise(20_000, 1000 + turn)
            fs.pipe_file(path, files[path])
            assert fs.cat_file(path) == files[path]
        return turn

    with ThreadPoolExecutor(1) as threads:
        writer = threads.submit(write)
        try:
            yield
        finally:
            done.set()
        assert writer.result() > 3


@pytest.mark.timeout(300)
def test_a_pool_grows_evens_out_and_shrinks_while_it_is_used(tmp_path):
    with Cluster(8, tmp_path / "servers", kind="rclone") as servers:
        urls = servers.urls("shared")
        ecstore.create_pool("vault", urls[:3], "rs:k=2,m=1")
        fs, sleeper = new_fs(SMALL_SHARD), new_fs()
        files = {f"vault/loose/{i}": noise(60_000, i) for i in range(14)}
        for path, content in files.items():
            fs.pipe_file(path, content)
        packed = {f"vault/packed/{i}": noise(5000, i) for i in range(10)}
        fs.pipe(packed)
        files |= packed
        assert sleeper.cat(list(packed)) == packed

        def unevenness():
            return max(abs(node.share / node.target_share - 1) for node in fs.status("vault").nodes)

        with writing(files):
            fs.add_node("vault", *urls[3:])
            report = fs.rebalance("vault")
            assert 0.8 * report.least_bytes < report.bytes_moved < 1.2 * report.least_bytes
            fs.config("vault", code=WIDER)
            files["vault/large"] = noise(SMALL_SEGMENT + 1)
            fs.pipe_file("vault/large", files["vault/large"])
            assert fs.recode("vault", WIDER).errors == {}
            assert fs.rebalance("vault").exit_status == 0
            fs.gc("vault")
            assert unevenness() < 0.2
            assert fs.remove_node("vault", urls[0]).bytes_moved > 0
            servers[4].kill()
            assert fs.remove_node("vault", urls[4]).bytes_moved > 0
        servers[0].kill()
        assert fs.scrub("vault", deep=True).exit_status == 0
        assert sleeper.cat(list(files)) == files
        assert len(fs.status("vault").nodes) == 6
        down = set()
        for pair in itertools.combinations([1, 2, 3, 5, 6, 7], 2):
            for index in down.difference(pair):
                servers[index].start()
            for index in set(pair) - down:
                servers[index].kill()
            down = set(pair)
            assert new_fs(auto_repair=False).cat(list(files)) == files
