import asyncio

from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.urls import open_node
from tests.support.pools import noise


class SlowToStart(FaultyNode):
    """As an S3 node is, while boto3 is imported on a busy machine."""

    def __init__(self, inner):
        super().__init__(inner, lambda operation, key: self.warm_up())
        self._started = None

    async def warm_up(self):
        self._started = self._started or asyncio.create_task(asyncio.sleep(1.5))
        await self._started


def test_a_slow_start_of_the_client_is_not_held_against_its_nodes(disks, monkeypatch):
    def open_some_slowly(url, timeouts):
        node = open_node(url, timeouts)
        return SlowToStart(node) if url[-1] in "45" else node

    disks.fs.pipe_file("vault/f", noise(40_000))
    fs = disks.client(straggler_timeout=0.5)
    monkeypatch.setattr(fs._client.runtime, "open_node", open_some_slowly)
    report = fs.scrub("vault")
    assert (report.offline, report.lost) == ({}, [])
