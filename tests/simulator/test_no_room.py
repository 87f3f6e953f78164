"""Deletes on nodes that take no write, cut short at each step and beside other clients."""

import pytest

from tests.simulator.calls import collect, read, remove, repair, write
from tests.simulator.scenarios import AHEAD, NEW, OLD, THREE, TINY, TINY_2
from tests.simulator.stage import Stage


@pytest.fixture
def s():
    with Stage(THREE) as stage:
        yield stage


def full(s, *disks):
    return s.down(*(disks or s.slots), state="full")


def stored(s, prefix):
    return [key for disk in s.slots for key in disk.node.values if key.startswith(prefix)]


def seen_without_each_node(s):
    """None stands for no file. A file that shows but cannot be read raises."""
    sizes = {s.do(read, "f")}
    for disk in s.slots:
        state, disk.state = disk.state, "down"
        sizes.add(s.do(read, "f"))
        disk.state = state
    return sizes


def overwrite_without(s, disk, first, second):
    s.do(write, "f", None, first)
    gate = s.refuse("write", "names/", on=[disk])
    s.do(write, "f", None, second)
    gate.open()


@pytest.mark.parametrize("roomy", [0, 1])
def test_a_delete_that_is_killed_leaves_the_file_whole_or_gone(roomy):
    for survived in range(100):
        with Stage(THREE) as s:
            overwrite_without(s, s.slots[2], TINY, NEW)
            client = s.client()
            with full(s, *s.slots[roomy:]):
                gate = s.watch("delete", "", client)
                task = client.start(remove(client, "f"))
                s.clock.run_until(lambda: len(gate.caught) > survived or task.done())  # noqa: B023
                client.crash()
                s.clock.wait(1)
                assert seen_without_each_node(s) <= {NEW, None}
                s.do(remove, "f")
                assert seen_without_each_node(s) == {None}
            if task.done():
                assert survived >= 9
                assert stored(s, "names/") == stored(s, "data/") == []
                return
    raise AssertionError("the delete never ended")


@pytest.mark.parametrize("node", range(3))
def test_a_node_that_keeps_a_manifest_stops_the_delete(s, node):
    overwrite_without(s, s.slots[2], TINY, NEW)
    s.refuse("delete", "names/", on=[s.slots[node]])
    with full(s):
        assert not s.attempt(remove, "f")
    assert seen_without_each_node(s) <= {NEW, None}
    assert len(stored(s, "data/")) == 3


def test_nothing_goes_while_a_stale_node_is_down(s):
    a, b, c = s.slots
    overwrite_without(s, c, TINY, TINY_2)
    with full(s, a, b), s.down(c):
        assert not s.attempt(remove, "f")
    assert seen_without_each_node(s) == {TINY_2}


def test_a_write_made_meanwhile_survives(s):
    s.do(write, "f", None, OLD)
    client = s.client()
    gate = s.hold("delete", "names/", client)
    with full(s):
        removing = s.reach(gate, client, remove, "f")
    s.do(write, "f", None, NEW)
    gate.open()
    s.finish(removing)
    assert seen_without_each_node(s) == {NEW}


def test_no_tombstone_is_left_on_a_minority_to_hide_a_later_write(s):
    a, b, c = s.slots
    s.do(write, "f", None, OLD)
    with full(s, b, c):
        s.do(remove, "f", by=s.client(skew=AHEAD))
    with s.down(a):
        s.do(write, "f", None, TINY)
    assert seen_without_each_node(s) == {TINY}


def _repairer_about_to_write(s):
    s.refuse("write", "names/", writer := s.client(), on=[s.slots[2]])
    s.do(write, "f", None, OLD, by=writer)
    repairer = s.client()
    gate = s.hold("write", "names/", repairer)
    return gate, s.reach(gate, repairer, repair, False)


def test_a_repairer_that_lands_before_the_shards_go_is_undone(s):
    late, repairing = _repairer_about_to_write(s)
    client = s.client()
    gate = s.hold("delete", "names/", client, on=s.slots[:1])
    with full(s):
        removing = s.reach(gate, client, remove, "f")
    late.open()
    s.finish(repairing)
    with full(s):
        gate.open()
        s.finish(removing)
    assert stored(s, "names/") == stored(s, "data/") == []


def test_a_repairer_that_lands_later_is_outvoted_once_the_tombstone_fits(s):
    late, repairing = _repairer_about_to_write(s)
    client = s.client()
    gate = s.hold("delete", "data/", client)
    with full(s):
        removing = s.reach(gate, client, remove, "f")
    gate.open()
    s.finish(removing)
    late.open()
    s.finish(repairing)
    assert seen_without_each_node(s) == {None}


def test_a_full_node_keeps_a_manifest_that_hides_an_older_one(s):
    a, _, c = s.slots
    overwrite_without(s, a, TINY, NEW)
    with full(s, c):
        s.do(remove, "f")
        assert stored(s, "data/") == []
        assert [key for key in c.node.values if key.startswith("names/")]
        assert seen_without_each_node(s) == {None}
        s.do(collect)
        assert not [key for key in c.node.values if key.startswith("names/")]
        assert seen_without_each_node(s) == {None}
