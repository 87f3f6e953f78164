"""Round trips and requests, counted on a virtual clock where each request takes the same time."""

import asyncio
from collections import Counter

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
        place.requests += 1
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
    yield filled(net, with_indexes=request.param == "with indexes")
    net.loop.close()


def filled(net, *, with_indexes, files=40):
    other = net.client()
    for turn in range(3 * with_indexes):
        small = {f"{top}/{turn}": SMALL for top in ("a", "packed", "z")}
        net.run(write_batch(other, small | {f"packed/large{turn}": LARGE}))
    for index in range(files):
        net.run(write(other, f"files/{index}", b""))
        net.run(write(other, f"folders/{index}/f", b""))
    for path, data in ("small", SMALL), ("large", LARGE), ("known", LARGE):
        net.run(write(other, path, data))
    for place in net.places:
        place.requests = 0
        for name in "read", "write", "list", "delete", "copy":
            setattr(place, name, delayed(place, name))
    for node, place in zip(net.nodes, net.places, strict=True):
        node.delete = place.delete  # several keys in one request, as on S3
    net.run(read_range(net.pool, "known", 0, 1))
    return net


def requests(pool):
    return sum(node.traffic.requests for node in pool.members.nodes.values())


# Each call's round trips, on a client in use and after a pause. Then its requests, markers
# included, in format 1 and in format 2.
CALLS = {
    "new small": (lambda p: write(p, "new", SMALL), 2, 2, 9, 12),
    "new large": (lambda p: write(p, "new", LARGE), 2, 3, 15, 18),
    "overwrite small": (lambda p: write(p, "small", SMALL), 3, 3, 15, 18),
    "overwrite large": (lambda p: write(p, "large", LARGE), 3, 4, 22, 25),
    "read small": (lambda p: read_range(p, "small", None, None), 2, 2, 4, 7),
    "read large": (lambda p: read_range(p, "large", None, None), 3, 3, 8, 11),
    "known range": (lambda p: read_range(p, "known", 100, 200), 1, 1, 4, 7),
    "exists": (lambda p: tree.exists(p.catalog, "missing"), 2, 2, 9, 12),
    "ls files": (lambda p: tree.children(p.catalog, "files"), 2, 2, 9, 12),
    "ls folders": (lambda p: tree.children(p.catalog, "folders"), 4, 4, 15, 21),
    "move": (lambda p: copying.move(p, "large", copying.Target(p, "new")), 6, 6, 41, 50),
    "remove small": (lambda p: deleting.remove(p, "small"), 3, 3, 18, 24),
    "remove large": (lambda p: deleting.remove(p, "large"), 3, 3, 19, 25),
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


def received(net):
    return sum(place.requests for place in net.places)


def costs(nodes, state):
    """Each call's round trips and requests, and how many non-voters' markers it read."""
    net, found = filled(Network(nodes=nodes, code="rs:k=4,m=2"), with_indexes=True, files=2), {}

    async def connect_and(call, pool):
        await pool.members.connect()
        await call(pool)

    for name, (call, *_) in CALLS.items():
        pool = net.client() if state == "not connected" else net.pool
        net.run(net.pool.members.confirm_afresh() if state == "in use" else asyncio.sleep(3))
        proofs, before = pool.members.identities.proofs, received(net)
        earlier = {node: proof.number for node, proof in proofs.items()}
        net.run(connect_and(call, pool))
        markers = sum(proofs[k].number > earlier.get(k, 0) for k in pool.members.non_voters)
        found[name] = round(net.seconds / TRIP), received(net) - before, markers
        if name.startswith("new"):
            net.run(deleting.remove(net.pool, "new"))
        elif name == "move":
            net.run(copying.move(net.pool, "new", copying.Target(net.pool, "large")))
    net.loop.close()
    return found


@pytest.mark.parametrize("state", ["in use", "after a pause", "not connected"])
def test_forty_nodes_cost_what_seven_do_but_for_a_files_own_nodes(state):
    """No shard is written or deleted on a node that has not lately proved its identity."""
    few, many = costs(7, state), costs(40, state)
    markers = {"new large": 6, "overwrite large": 12, "move": 6, "remove large": 6}
    # A voter's shards go in the request that deletes its manifest, and other nodes need their own.
    deletes = dict.fromkeys(["overwrite large", "move", "remove large"], 6)
    waits = Counter(deletes.keys() if state != "in use" else ())
    waits.update(["new large", "overwrite large"] if state == "not connected" else ())
    for name, (trips, count, read) in many.items():
        assert read <= (0 if state == "in use" else markers.get(name, 0)), name
        assert count - read <= few[name][1] + deletes.get(name, 0), name
        assert trips <= few[name][0] + waits[name], name
