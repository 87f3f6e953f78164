"""A pool on distant nodes in memory, on a virtual clock."""

import asyncio
import random

from ecstore.nodes.progress import report_progress
from ecstore.store.create import PoolCreation
from ecstore.store.pool import Pool
from ecstore.store.read.reader import open_path
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.store.write.writer import Writer
from ecstore.util.tasks import map_bounded
from tests.simulator.clock import Clock, Loop
from tests.support.lines import Direction
from tests.support.memory import FaultyNode, MemoryNode
from tests.support.pools import noise

MBIT = 125_000
PIECE = 16 * 1024
DATA = noise(4 * 2**20)


def now():
    return asyncio.get_running_loop().time()


class Distant(MemoryNode):
    """Moves its bytes over some lines, a piece at a time."""

    def __init__(self, name):
        super().__init__(name)
        self.lines = []
        self.transfers = self.most_transfers = 0

    async def write(self, key, chunks):
        await self._carry(sum(map(len, chunks)))
        await super().write(key, chunks)

    async def read(self, key, start, length):
        value = await super().read(key, start, length)
        await self._carry(len(value))
        return value

    async def _carry(self, size):
        self.transfers += size > PIECE
        self.most_transfers = max(self.most_transfers, self.transfers)
        await asyncio.sleep(0.04)
        for start in range(0, size, PIECE):
            piece = min(PIECE, size - start)
            for line in self.lines:
                await asyncio.sleep(line.book(piece, now()) - now())
            report_progress(piece)
        self.transfers -= size > PIECE


class Network(Runtime):
    def __init__(self, format=2, nodes=6, code=None):
        self.clock = Clock()
        self._chance = random.Random(0)
        self.loop = Loop(self.clock)
        self.places = [Distant(str(index)) for index in range(nodes)]
        self.nodes = [FaultyNode(place) for place in self.places]
        creation = PoolCreation("p", [node.url for node in self.nodes], Settings(), self)
        self._definition = self.run(creation.create(code, format=format))
        self.pool = self.client()

    def client(self):
        return Pool(self._definition, Settings(), self)

    def run(self, work):
        task, started = self.loop.create_task(work), self.clock.now
        self.clock.run_until(task.done)
        self.seconds = self.clock.now - started
        return task.result()

    def share(self, mbit, places=None):
        line = Direction(mbit * MBIT)
        for place in places or self.places:
            place.lines.append(line)
        return line

    def steady(self):
        return self.clock.now

    def now_ns(self):
        return 10**18 + int(self.clock.now * 1e9)

    def random(self, size):
        return self._chance.randbytes(size)

    def open_node(self, url, timeouts):
        return next(node for node in self.nodes if node.url == url)

    async def compute(self, work, *args, size=None):
        return work(*args)

    async def write(self, path, data=DATA):
        async with await Writer.open(self.pool, path) as writer:
            await writer.finish(data)
            await writer.commit()

    async def read(self, path):
        return await (await open_path(self.pool, path)).read()

    def each(self, work, count=16):
        return self.run(map_bounded(work, [f"f{index}" for index in range(count)], 16))

    def shards(self):
        return [sum(key.startswith("data/") for key in place.values) for place in self.places]

    def holder(self, shard):
        (found,) = (p for p in self.places if any(key.endswith(f"/0.{shard}") for key in p.values))
        return found
