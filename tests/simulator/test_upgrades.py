"""An upgrade may be killed at any request, and may race another change."""

import itertools

import pytest

from tests.simulator.calls import read, replace_node, upgrade, write
from tests.simulator.scenarios import OLD, TINY
from tests.simulator.stage import Stage
from tests.simulator.upgrades import (
    FORMAT_1,
    is_stopped,
    old_client,
    require_one_or_the_other,
    write_link,
)


def killed_at(s, number):
    """Whether an upgrade sent that many requests. Those after it are never delivered."""
    client, sent, others = s.client(), itertools.count(), s.interceptor

    def intercept(request):
        others(request)
        if request.client is client and next(sent) >= number:
            request.delay = None
            client.crash()

    s.interceptor = intercept
    task = client.start(upgrade(client))
    s.clock.run_until(lambda: client.crashed or task.done())
    s.clock.wait(0.02)
    return client.crashed


@pytest.mark.parametrize("away", range(3))
def test_it_may_be_killed_at_every_request(away):
    for number in itertools.count():
        with Stage(FORMAT_1) as s:
            s.do(write, "f", None, TINY)
            s.do(write, "g", None, OLD)
            old = old_client(s)
            if not killed_at(s, number):
                break
            require_one_or_the_other(s, old, away=[s.slots[away]])
            with s.down(s.slots[away]):
                s.do(upgrade)
            with s.down(s.slots[away - 1]):
                assert s.do(write_link, "f") and is_stopped(old)
                assert s.do(read, "g") == OLD
    assert number > 30


@pytest.mark.parametrize("rival", ["upgrade", "replacement"])
def test_it_may_race_another_change(rival):
    for seed, delay in enumerate([0, 0.005, 0.01, 0.02, 0.04, 0.08, 1, 3.9, 3.95, 4, 4.05] * 4):
        with Stage(FORMAT_1, seed) as s:
            s.do(write, "f", None, OLD)
            old, new = old_client(s), s.plan_replacement(0)
            calls = [(upgrade,), (upgrade,) if rival == "upgrade" else (replace_node, 0)]
            tasks = []
            for call, *arguments in calls[:: -1 if seed % 2 else 1]:
                client = s.client()
                tasks.append((client.start(call(client, *arguments)), call))
                s.clock.wait(delay)
            for task, call in tasks:
                s.clock.run_until(lambda: all(each.done() for each, _ in tasks))  # noqa: B023
                if call is upgrade:
                    task.result()
                elif task.exception():
                    s.do(replace_node, 0)
            assert (new in s.slots) == (rival == "replacement")
            with s.down(s.slots[seed % 3]):
                assert s.do(write_link, "g") and is_stopped(old)
                assert s.do(read, "f") == OLD


def test_a_replacement_keeps_an_upgrade_unfinished():
    with Stage(FORMAT_1) as s:
        gate = s.refuse("write", "pool/claim.00000003")
        assert not s.attempt(upgrade)
        gate.open()
        s.replace(0)
        client = s.warm_client()
        descriptor = client.pool.members.descriptor
        assert (descriptor.format, descriptor.upgrading, descriptor.epoch) == (2, True, 3)
        s.do(upgrade)
        assert s.do(write_link, "f")
