import asyncio

from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.urls import open_node
from tests.support.pools import noise


def test_a_slow_start_of_the_client_is_not_held_against_its_nodes(disks, monkeypatch):
    """As when boto3 is imported on a busy machine, and its clients are then built in turn."""
    disks.fs.pipe_file("vault/f", noise(40_000))

    def open_slowly(url, timeouts):
        delays = [1.4 + 0.15 * int(url[-1])]

        async def start_up(operation, key):
            await asyncio.sleep(delays.pop() if delays else 0)

        return FaultyNode(open_node(url, timeouts), start_up)

    fs = disks.client(straggler_timeout=1)
    monkeypatch.setattr(fs._client.runtime, "open_node", open_slowly)
    report = fs.scrub("vault")
    assert (report.offline, report.lost) == ({}, [])
