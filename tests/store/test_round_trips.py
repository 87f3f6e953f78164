"""Round trips and requests, counted on a virtual clock where each request takes the same time."""

import asyncio

import pytest

from ecstore.store.namespace import tree
from ecstore.store.read.known import read_range
from ecstore.store.write import copying, deleting
from ecstore.store.write.upload import Upload
from tests.support.memory import MemoryNode
from tests.support.network import Network
from tests.support.pools import noise

TRIP = 0.04
SMALL, LARGE = noise(4096), noise(2**20)


async def write(pool, path, data):
    upload = await Upload.open(pool, path, "w", None, None)
    await upload.writer.write(memoryview(data))
    await upload.finish(publish=True)


def delayed(place, name):
    async def request(*args, **options):
        await asyncio.sleep(TRIP)
        return await getattr(MemoryNode, name)(place, *args, **options)

    return request


@pytest.fixture
def net():
    net = Network()
    other = net.client()
    for index in range(40):
        net.run(write(other, f"files/{index}", b""))
        net.run(write(other, f"folders/{index}/f", b""))
    for path, data in ("small", SMALL), ("large", LARGE), ("known", LARGE):
        net.run(write(other, path, data))
    net.run(read_range(net.pool, "known", 0, 1))
    for place in net.places:
        for name in "read", "write", "list", "delete", "copy":
            setattr(place, name, delayed(place, name))
    yield net
    net.loop.close()


def requests(pool):
    return sum(node.traffic.requests for node in pool.members.nodes.values())


# Each call's round trips and requests, markers included, and then its round trips after a pause.
CALLS = {
    "new small": (lambda p: write(p, "new", SMALL), 2, 9, 2),
    "new large": (lambda p: write(p, "new", LARGE), 2, 15, 3),
    "overwrite small": (lambda p: write(p, "small", SMALL), 3, 15, 3),
    "overwrite large": (lambda p: write(p, "large", LARGE), 4, 33, 5),
    "read small": (lambda p: read_range(p, "small", None, None), 2, 4, 2),
    "read large": (lambda p: read_range(p, "large", None, None), 3, 8, 3),
    "known range": (lambda p: read_range(p, "known", 100, 200), 1, 4, 1),
    "exists": (lambda p: tree.exists(p.catalog, "missing"), 2, 9, 2),
    "ls files": (lambda p: tree.children(p.catalog, "files"), 2, 9, 2),
    "ls folders": (lambda p: tree.children(p.catalog, "folders"), 4, 15, 4),
    "move": (lambda p: copying.move(p, "large", copying.Target(p, "new")), 7, 52, 7),
    "remove small": (lambda p: deleting.remove(p, "small"), 3, 18, 3),
    "remove large": (lambda p: deleting.remove(p, "large"), 4, 30, 4),
}


@pytest.mark.parametrize("name", CALLS)
def test_on_a_client_in_use(net, name):
    call, trips, count, _ = CALLS[name]
    net.run(net.pool.members.confirm_afresh())
    before = requests(net.pool)
    net.run(call(net.pool))
    assert (round(net.seconds / TRIP), requests(net.pool) - before) == (trips, count)


@pytest.mark.parametrize("name", CALLS)
def test_after_a_pause(net, name):
    call, *_, trips = CALLS[name]
    net.run(asyncio.sleep(3))
    net.run(call(net.pool))
    assert round(net.seconds / TRIP) == trips
