"""The scenarios in which shards leave a node."""

from tests.simulator.batches import DELETE, Step
from tests.simulator.calls import copy, examine, read, repair, write
from tests.simulator.changes import add_node, remove_node
from tests.simulator.clock import require
from tests.simulator.index_scenarios import put_on_one
from tests.simulator.replacements import DESCRIPTOR, SECRET
from tests.simulator.scenarios import OLD, TINY, scenario
from tests.simulator.voter_changes import ONE_SPARE


def _after_last_scan(s, disk, work):
    """Add a node, and remove this one. Returns what `work` does, just before its slot retires."""
    s.do(add_node, s.new_disk())
    operator = s.client()
    gate = s.hold("write", DESCRIPTOR).only_if(lambda: s.contenders[-1].has_retired(0))
    removing = s.reach(gate, operator, remove_node, disk)
    with s.asleep(operator):
        result = work()
        gate.open()
    s.finish(removing)
    return result


def _publish_after_last_scan(s, a):
    writer = s.client()
    gate = s.hold("write", "names/", writer)
    writing = s.reach(gate, writer, write, "f", None, OLD)
    writer.loop.stopped, since = True, s.clock.now

    def wake():
        gate.open()
        writer.loop.resume(s.clock.now - since)
        return s.succeeds(writing)

    return _after_last_scan(s, a, wake)


@scenario()
def write_needs_its_shard_on_drained_node(s, a, b, c):
    s.refuse("write", "data/", on=[c])
    _publish_after_last_scan(s, a)


@scenario()
def version_names_retired_slot(s, a, b, c):
    assert _publish_after_last_scan(s, a)
    s.do(read, "f")
    s.do(repair, False)
    require(not s.do(examine).degraded, "it stays without a shard")


@scenario()
def files_are_written_after_last_scan(s, a, b, c):
    _after_last_scan(s, a, lambda: [s.do(write, f"f{i}", None, OLD + i) for i in range(3)])
    require(not s.do(examine).degraded, "a new file has lost a shard")


def _reach_drain(s, a, operation, prefix):
    s.do(add_node, s.new_disk())
    operator = s.client()
    gate = s.hold(operation, prefix, operator)
    return operator, gate, s.reach(gate, operator, remove_node, a)


@scenario()
def file_is_copied_during_drain(s, a, b, c):
    s.do(write, "f", None, OLD)
    operator, gate, removing = _reach_drain(s, a, "copy", "data/")
    with s.asleep(operator):
        before = set(a.node.values)
        s.do(copy, "f", "g")
        require(set(a.node.values) <= before, "the node that is leaving gets more shards")
        gate.open()
    s.finish(removing)


@scenario(SECRET)
def secret_is_drained(s, a, b, c):
    for number in range(3):
        s.do(write, f"f{number}", None, OLD + number)
    s.do(add_node, s.new_disk())
    s.do(remove_node, a)
    s.ledger.check_exposure()


@scenario(ONE_SPARE)
def node_is_taken_back_during_removal(s, a, b, c, d):
    operator = s.client()
    gate = s.hold("list", "index/", operator, on=[d])
    removing = s.reach(gate, operator, remove_node, d)
    with s.asleep(operator):
        s.do(add_node, d)
        gate.open()
    s.succeeds(removing)
    require(d in s.slots, "a node that was taken back is retired")


@scenario(ONE_SPARE)
def drain_meets_half_a_transaction(s, a, b, c, d):
    s.do(add_node, d, 1000)
    s.do(write, "g", None, TINY)
    put_on_one(s, a, Step("f", OLD), Step("g", DELETE))
    s.do(remove_node, d)
    with s.down(a):
        require(not (s.do(read, "f") and s.do(read, "g")), "half a transaction shows")


@scenario()
def relocation_reaches_one_node(s, a, b, c):
    s.refuse("write", "data/", on=[c]).only_if(lambda: len(s.slots) == 3)
    s.do(write, "f", None, OLD)
    s.do(add_node, d := s.new_disk())
    gate = s.refuse("write", "index/", on=[b, c])
    s.attempt(remove_node, a)
    gate.open()
    s.do(remove_node, a)
    with s.down(d):
        s.do(read, "f")
