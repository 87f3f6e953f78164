"""Slow is not dead. These run on a virtual clock, so they may assert how long things take."""

import asyncio
import warnings
from collections import Counter
from functools import partial

import pytest

from ecstore.errors import DegradedWriteWarning, UnavailableError
from ecstore.nodes.base import NodeUnreachableError, ThrottledError
from ecstore.nodes.progress import report_progress
from ecstore.store.namespace.scan import Scope
from ecstore.store.settings import Settings
from tests.support.lines import Direction
from tests.support.network import DATA, MBIT, Network, now

pytestmark = pytest.mark.filterwarnings("error::ecstore.DegradedWriteWarning")


@pytest.fixture
def net():
    network = Network()
    yield network
    network.loop.close()


def on(operation, prefix, action):
    async def hook(name, key):
        if name == operation and key.startswith(prefix):
            await action()

    return hook


async def hang():
    await asyncio.Event().wait()


@pytest.mark.parametrize("mbit", [1, 3, 50])
def test_a_shared_line_is_kept_full_and_carries_nothing_twice(net, mbit):
    line = net.share(mbit)
    net.each(net.write)
    assert net.shards() == [16] * 6
    assert line.carried < 1.01 * 16 * 1.5 * len(DATA)
    assert line.carried > 0.9 * net.seconds * line.rate
    line.carried, net.pool = 0, net.client()
    assert net.each(net.read) == [DATA] * 16
    assert line.carried < 1.01 * 16 * len(DATA)
    assert line.carried > 0.9 * net.seconds * line.rate


@pytest.mark.parametrize(("mbit", "least", "most"), [(3, 1, 3), (500, 7, 7)])
def test_the_number_of_transfers_follows_the_line(net, mbit, least, most):
    net.share(mbit)
    net.each(net.write, 32)
    assert least <= max(place.most_transfers for place in net.places) <= most


def test_a_write_waits_for_a_node_that_is_slow_but_moving(net):
    net.share(0.05, net.places[:1])
    net.run(net.write("a"))
    assert net.shards() == [1] * 6
    assert net.seconds > 4 * Settings.request_timeout


def test_a_write_waits_for_a_node_that_is_far_away(net):
    net.nodes[0].before = lambda operation, key: asyncio.sleep(2.5)
    for path in "abcdef":
        net.run(net.write(path))
    assert net.shards() == [6] * 6


def test_a_silent_node_costs_one_wait(net):
    net.nodes[0].before = on("write", "", hang)
    waits = []
    for path in "abc":
        with pytest.warns(DegradedWriteWarning):
            net.run(net.write(path))
        waits.append(net.seconds)
    assert Settings.straggler_timeout < waits[0] < 2 * Settings.straggler_timeout
    assert max(waits[1:]) < 0.5


def test_a_driver_that_shows_no_progress_may_take_as_long_as_the_others(net):
    for index, node in enumerate(net.nodes):
        node.before = on("write", "data/", partial(asyncio.sleep, 50 if index else 70))
    net.each(net.write, 4)
    assert net.shards() == [4] * 6


def test_writers_that_queue_for_frozen_nodes_fail_together(net):
    async def freeze():
        await asyncio.sleep(1)  # for "100 Continue"
        report_progress(2**17)  # into the server's kernel
        await hang()

    async def attempt(path):
        with pytest.raises(UnavailableError, match="no answer"):
            await net.write(path)

    for node in net.nodes[:2]:
        node.before = on("write", "data/", freeze)
    net.each(attempt)
    assert net.seconds < 2 * Settings.request_timeout


def test_a_node_that_stops_half_way_is_given_up_on_beside_a_full_line(net):
    net.share(3)
    net.places[0].lines.append(stopping := Direction(1000 * MBIT))
    net.clock.after(5, setattr, stopping, "rate", 1e-3)
    with pytest.warns(DegradedWriteWarning, match="memory://0"):
        net.run(net.write("a"))
    assert net.seconds < 1.25 * len(DATA) / (3 * MBIT) + Settings.request_timeout


def test_a_listing_may_take_any_time_while_its_pages_come(net):
    net.each(lambda path: net.write(path, b""), 60)
    for place, node in zip(net.places[1:], net.nodes[1:], strict=True):
        place.page_size, node.before = 1, on("list", "names/", lambda: asyncio.sleep(1))
    scan = net.run(net.pool.catalog.scan("", Scope.of_tree(""), everyone=True))
    assert (len(scan.voters), len(scan.loose)) == (6, 60)
    assert net.seconds > Settings.request_timeout


@pytest.mark.parametrize("mbit", [0.01, 1])
def test_a_read_turns_from_a_node_that_trickles_and_then_avoids_it(net, mbit):
    net.run(net.write("a"))
    net.share(100)
    slow = net.share(mbit, [net.holder(0)])
    for most_seconds in (2, 2, 0.5):  # its manifest and its shard may each cost a hedge
        assert net.run(net.read("a")) == DATA
        assert net.seconds < most_seconds
    assert net.holder(0).most_transfers == 1
    assert slow.carried < len(DATA) / 8


def test_a_read_does_not_go_round_every_node_behind_one_slow_line(net):
    net.run(net.write("a"))
    line = net.share(3, [net.holder(shard) for shard in (0, 4, 5)])
    for _ in range(6):
        assert net.run(net.read("a")) == DATA
    assert line.carried < 7.1 * len(DATA) / 4


@pytest.mark.parametrize("retry_after", [None, 2, 20])
@pytest.mark.parametrize("count", [1, 3])
def test_throttling_is_waited_out_as_the_node_asks(net, retry_after, count):
    net.run(net.write("a"))
    asked = {}

    def throttle(node, operation):
        async def refuse():
            times = asked.setdefault((node, operation), [])
            times.append(now())
            if now() < times[0] + (retry_after or 5):
                raise ThrottledError("busy", retry_after)

        node.before = on(operation, "data/", refuse)

    for operation, work, result in ("read", net.read, DATA), ("write", net.write, None):
        for node in net.nodes[:count]:
            throttle(node, operation)
        assert net.run(work("a")) == result
    assert net.shards() == [1] * 6
    for first, *later in asked.values():
        assert len(later) <= (1 if retry_after else 7)
        assert all(time >= first + (retry_after or 0.1) for time in later)


def test_a_node_that_only_ever_throttles_costs_one_wait_and_is_named(net, caplog):
    async def refuse():
        raise ThrottledError("the server is busy")

    net.nodes[0].before = on("write", "", refuse)
    waits = []
    for path in "abc":
        with pytest.warns(DegradedWriteWarning):
            net.run(net.write(path))
        waits.append(net.seconds)
    assert waits[0] < Settings.request_timeout / 2 and max(waits[1:]) < 0.5
    assert "memory://0: the server is busy" in caplog.text
    net.nodes[1].before = on("write", "", refuse)
    with pytest.raises(UnavailableError, match="the server is busy"):
        net.run(net.write("d"))
    assert net.seconds < 3 * Settings.request_timeout


def test_a_retry_after_of_hours_fails_at_once_and_is_still_honoured(net):
    calls = Counter()

    async def refuse(operation, key):
        calls[operation] += 1
        raise ThrottledError("busy", 7200)

    net.nodes[0].before = refuse
    node = net.pool.members.clients.at(net.nodes[0].url)
    for _ in range(2):
        with pytest.raises(ThrottledError, match="asks to wait"):
            net.run(node.write("k", [b""]))
        assert net.seconds < 1
    assert calls == {"write": 1}


@pytest.mark.parametrize("pause", [1.3, 10, 100])
def test_a_pause_of_the_client_is_blamed_on_no_node(net, pause):
    net.share(10)

    def stop():
        net.loop.stopped = True
        net.clock.after(pause, net.loop.resume)

    for start in (0.01, 0.1, 2):
        net.clock.after(start, stop)
        net.run(net.write(f"f{start}"))
    assert net.shards() == [3] * 6
    assert sum(node.traffic.errors for node in net.pool.members.nodes.values()) == 0


def test_a_connection_that_our_own_transfers_starved_is_tried_again(net):
    net.share(3)
    failures = iter([True])

    async def time_out():
        if next(failures, False):
            await asyncio.sleep(5)
            raise NodeUnreachableError("timed out connecting")

    net.nodes[0].before = on("write", "data/", time_out)
    with warnings.catch_warnings(action="error"):
        net.run(net.write("a"))
    assert net.shards() == [1] * 6
