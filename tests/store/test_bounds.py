"""Memory and extra load stay bounded, on nodes in memory that a test can hold up."""

import asyncio
import errno
import gc
import io
import os
import threading
import time
import tracemalloc

import pytest

from ecstore.nodes.client.node_client import CONCURRENCY, NodeClient
from ecstore.nodes.local import disk
from ecstore.store.cluster import requests
from ecstore.store.create import PoolCreation
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.store.write.writer import Writer
from ecstore.util.tasks import Budget
from tests.support.memory import FaultyNode, MemoryNode
from tests.support.pools import noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")


class Sink(MemoryNode):
    """Keeps no shard, so that what is left in memory is the client's."""

    async def write(self, key, chunks):
        await super().write(key, [] if key.startswith("data/") else chunks)


class InMemory(Runtime):
    def __init__(self):
        super().__init__()
        self.nodes = {f"memory://{i}": FaultyNode(Sink(str(i))) for i in range(6)}

    def open_node(self, url, timeouts):
        return self.nodes[url]


def test_a_node_stuck_on_writes_neither_stalls_a_stream_nor_grows_memory():
    settings = Settings(shard_size=2**18, memory_budget=2**23, straggler_timeout=0.2)
    stuck = []

    async def hang_on_shards(operation, key):
        if key.startswith("data/"):
            stuck.append(key)
            await asyncio.Event().wait()

    async def stream():
        runtime = InMemory()
        definition = await PoolCreation("p", list(runtime.nodes), settings, runtime).create(None)
        runtime.nodes["memory://2"].before = hang_on_shards
        async with await Writer.open(Pool(definition, settings, runtime), "a") as writer:
            tracemalloc.start()
            for _ in range(64):
                await writer.write(memoryview(bytes(2**20)))
            await writer.finish()
            return (await writer.commit()).entry.size, tracemalloc.get_traced_memory()[1]

    try:
        size, peak = asyncio.run(stream())
    finally:
        tracemalloc.stop()
    assert size == 64 * 2**20
    assert peak < 12 * 2**20
    assert len(stuck) <= 3


@pytest.mark.parametrize("fault", ["full", "gone"])
def test_a_failing_node_leaves_no_buffers_to_the_garbage_collector(disks, monkeypatch, fault):
    data, write_file = noise(16 * 2**20), disk.write_file

    def failing(path, *rest):
        if "/node0/" in path:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_file(path, *rest)

    if fault == "full":
        monkeypatch.setattr(disk, "write_file", failing)
    else:
        disks.unplug(0)
    fs = disks.client(shard_size=2**18)
    fs.pipe_file("vault/warm", data[: 2**20])
    waits = 0
    gc.disable()
    tracemalloc.start()
    try:
        fs.put_file(io.BytesIO(data), "vault/a")
        assert fs.cat_file("vault/a") == data
        while tracemalloc.get_traced_memory()[0] > 3 * 2**20 and (waits := waits + 1) < 200:
            time.sleep(0.05)  # a worker thread may not have let go of its last job yet
        assert tracemalloc.get_traced_memory()[0] <= 3 * 2**20
    finally:
        tracemalloc.stop()
        gc.enable()


def test_a_thousand_calls_at_once_never_crowd_a_node():
    running = [0]

    async def enter(operation, key):
        running.append(running[-1] + 1)
        await asyncio.sleep(0)

    async def leave(operation, key):
        running.append(running[-1] - 1)

    async def flood():
        node = NodeClient(FaultyNode(MemoryNode(), enter, leave), 30)
        await asyncio.gather(*(node.write(f"k{i}", [b""]) for i in range(1000)))

    asyncio.run(flood())
    assert max(running) == CONCURRENCY


def test_hedges_are_capped_when_every_node_is_merely_late(monkeypatch):
    monkeypatch.setattr("ecstore.nodes.client.latency.Latency.patience", lambda *args: 0.001)
    monkeypatch.setattr(requests, "MIN_PATIENCE", 0.001)

    async def dawdle(operation, key):
        await asyncio.sleep(0.005)

    async def ask_often():
        nodes, hedging = (
            [NodeClient(FaultyNode(MemoryNode(), dawdle), 30) for _ in "ab"],
            requests.Hedging(),
        )
        for _ in range(300):
            assert (await requests.race(nodes, lambda node: node.page(""), hedging)).values
        return sum(node.traffic.requests for node in nodes)

    assert 300 < asyncio.run(ask_often()) <= 300 * 1.03 + 10


def test_a_cancelled_claim_gives_its_place_to_the_next():
    async def claims():
        budget = Budget(2**20)
        give_back = await budget.claim(2**19)
        large, small = (asyncio.create_task(budget.claim(size)) for size in (2**30, 1))
        await asyncio.sleep(0)
        waited = not small.done()
        large.cancel()
        (await small)()
        give_back()
        await budget.claim(2**20)
        return waited

    assert asyncio.run(claims())


def test_a_pause_of_the_client_is_not_blamed_on_a_node():
    async def answer_after_a_pause(operation, key):
        await asyncio.sleep(0.01)
        time.sleep(0.5)  # as Ctrl-Z stops the whole process
        await asyncio.sleep(0.01)

    async def ask():
        drivers = MemoryNode(), FaultyNode(MemoryNode(), answer_after_a_pause)
        nodes = [NodeClient(driver, timeout=0.3) for driver in drivers]
        return await requests.fan_out(nodes, lambda node: node.page(""), bool, 0.2, {})

    assert asyncio.run(ask()).failures == {}


def test_a_node_that_timed_out_takes_the_first_write_after_its_return(monkeypatch):
    monkeypatch.setattr("ecstore.store.cluster.identity.TRUST_SECONDS", 0.05)
    settings, runtime = Settings(request_timeout=0.2), InMemory()
    node = runtime.nodes["memory://2"]

    async def write_after_an_outage():
        definition = await PoolCreation("p", list(runtime.nodes), settings, runtime).create(None)
        pool = Pool(definition, settings, runtime)
        node.before = lambda operation, key: asyncio.sleep(60)
        assert len((await pool.members.writable_nodes(lambda up: len(up) == 6)).values) == 5
        node.before = lambda operation, key: asyncio.sleep(0.02)
        await asyncio.sleep(0.1)
        return await pool.members.writable_nodes(pool.members.quorum.can_write)

    assert asyncio.run(write_after_an_outage()).failures == {}


@pytest.mark.timeout(60)
def test_transfers_joined_by_a_pipe_do_not_wait_for_each_others_memory(disks):
    fs, data = disks.client(memory_budget="1M"), noise(2**20)
    fs.pipe_file("vault/a", data)
    read_end, write_end = os.pipe()

    def download():
        with open(write_end, "wb", buffering=0) as pipe:
            fs.get_file("vault/a", pipe)

    threading.Thread(target=download, daemon=True).start()
    with open(read_end, "rb", buffering=0) as pipe:
        fs.put_file(pipe, "vault/b")
    assert fs.cat_file("vault/b") == data
