"""Round trips and requests, counted on a virtual clock where each request takes the same time."""

import asyncio

import pytest

from ecstore.format.records import NO_METADATA
from ecstore.store.namespace import tree
from ecstore.store.read.known import read_range
from ecstore.store.write import copying, deleting
from ecstore.store.write.batch import Batch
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


async def write_batch(pool, files):
    code = await pool.codes.choose(None)
    async with Batch(pool) as batch:
        for path, data in files.items():
            await (writer := batch.writer(path, code)).finish(data)
            await batch.add_written(writer, NO_METADATA)


@pytest.fixture(params=["format 1", "format 2", "with indexes"])
def net(request):
    net = Network(format=1 if request.param == "format 1" else 2)
    other = net.client()
    for turn in range(3 * (request.param == "with indexes")):
        files = {f"{top}/{turn}": SMALL for top in ("a", "packed", "z")}
        net.run(write_batch(other, files | {f"packed/large{turn}": LARGE}))
    for index in range(40):
        net.run(write(other, f"files/{index}", b""))
        net.run(write(other, f"folders/{index}/f", b""))
    for path, data in ("small", SMALL), ("large", LARGE), ("known", LARGE):
        net.run(write(other, path, data))
    for place in net.places:
        for name in "read", "write", "list", "delete", "copy":
            setattr(place, name, delayed(place, name))
    net.run(read_range(net.pool, "known", 0, 1))
    yield net
    net.loop.close()


def requests(pool):
    return sum(node.traffic.requests for node in pool.members.nodes.values())


# Each call's round trips, on a client in use and after a pause. Then its requests, markers
# included, in format 1 and in format 2.
CALLS = {
    "new small": (lambda p: write(p, "new", SMALL), 2, 2, 9, 12),
    "new large": (lambda p: write(p, "new", LARGE), 2, 3, 15, 18),
    "overwrite small": (lambda p: write(p, "small", SMALL), 3, 3, 15, 18),
    "overwrite large": (lambda p: write(p, "large", LARGE), 4, 5, 33, 36),
    "read small": (lambda p: read_range(p, "small", None, None), 2, 2, 4, 7),
    "read large": (lambda p: read_range(p, "large", None, None), 3, 3, 8, 11),
    "known range": (lambda p: read_range(p, "known", 100, 200), 1, 1, 4, 7),
    "exists": (lambda p: tree.exists(p.catalog, "missing"), 2, 2, 9, 12),
    "ls files": (lambda p: tree.children(p.catalog, "files"), 2, 2, 9, 12),
    "ls folders": (lambda p: tree.children(p.catalog, "folders"), 4, 4, 15, 21),
    "move": (lambda p: copying.move(p, "large", copying.Target(p, "new")), 7, 7, 52, 61),
    "remove small": (lambda p: deleting.remove(p, "small"), 3, 3, 18, 24),
    "remove large": (lambda p: deleting.remove(p, "large"), 4, 4, 30, 36),
}


@pytest.mark.parametrize("name", CALLS)
def test_on_a_client_in_use(net, name):
    call, trips, _, *counts = CALLS[name]
    net.run(net.pool.members.confirm_afresh())
    before, count = requests(net.pool), counts[net.pool.members.descriptor.format - 1]
    net.run(call(net.pool))
    assert (round(net.seconds / TRIP), requests(net.pool) - before) == (trips, count)


@pytest.mark.parametrize("name", CALLS)
def test_after_a_pause(net, name):
    call, _, trips, *_ = CALLS[name]
    net.run(asyncio.sleep(3))
    net.run(call(net.pool))
    assert round(net.seconds / TRIP) == trips


@pytest.mark.parametrize("net", ["with indexes"], indirect=True)
@pytest.mark.parametrize("path", ["packed/1", "packed/large1"])
def test_a_packed_file(net, path):
    net.run(read_range(net.pool, path, None, None))
    assert round(net.seconds / TRIP) == 2
    net.run((fresh := net.client()).members.connect())
    net.run(read_range(fresh, path, None, None))
    assert round(net.seconds / TRIP) == 4  # with the heads and the code
