"""The scenarios in which a pool gets other nodes, voters or settings."""

from contextlib import suppress

from tests.simulator.batches import DELETE, Step, write_batch
from tests.simulator.calls import collect, examine, read, remove, write
from tests.simulator.changes import add_node, move_node, remove_node, set_code, set_retention
from tests.simulator.clock import require
from tests.simulator.index_scenarios import WITH_PARTS, put
from tests.simulator.replacements import DESCRIPTOR
from tests.simulator.scenarios import MIRROR, NEW, OLD, TINY, TINY_2, scenario
from tests.simulator.world import GRACE, Shape

KEEP = GRACE // 2
WIDE = "rs:k=2,m=2"
FOUR = Shape(4)
ONE_SPARE = Shape(4, voters=3)
"""The first three vote. When the third is removed, the fourth gets its vote."""


def ends_joint_epoch(s):
    return lambda: s.contenders[-1].voters == (0, 1, 3)


def _end_joint_epoch_on_first_node(s, a, b, c, d):
    """Clients that hear from the first node obey the next voters alone, and the others both."""
    gate = s.refuse("write", DESCRIPTOR, on=[b, c, d]).only_if(ends_joint_epoch(s))
    assert not s.attempt(remove_node, c)
    gate.open()


@scenario(Shape(3, ("rs:k=2,m=1", WIDE)))
def added_node_is_named_on_one_node(s, a, b, c):
    gate = s.refuse("write", DESCRIPTOR, on=[b, c])
    assert not s.attempt(add_node, s.new_disk())
    gate.open()
    writer = s.client()
    writer.run(writer.pool.members.refresh())
    with suppress(ValueError):
        s.do(write, "f", WIDE, OLD, by=writer)
    with s.down(a):
        s.do(set_retention, KEEP)
    s.do(read, "f")


@scenario(ONE_SPARE)
def next_voters_have_missed_a_write(s, a, b, c, d):
    with s.down(b):
        s.do(write, "f", None, TINY)
    s.do(remove_node, c)
    with s.down(a):
        s.do(read, "f")


@scenario(ONE_SPARE)
def write_follows_the_fill(s, a, b, c, d):
    operator = s.client()
    gate = s.hold("write", DESCRIPTOR).only_if(ends_joint_epoch(s))
    removing = s.reach(gate, operator, remove_node, c)
    with s.asleep(operator):
        s.refuse("write", "names/", on=[b, d])
        s.attempt(write, "f", None, TINY)
        gate.open()
    s.finish(removing)
    with s.down(a):
        s.do(read, "f")


def _write_to_next_voters_alone(s, a, b, c, d):
    s.do(write, "f", None, TINY)
    _end_joint_epoch_on_first_node(s, a, b, c, d)
    with s.down(b, c):
        s.do(write, "f", None, TINY_2)


@scenario(ONE_SPARE)
def reader_hears_only_former_voters(s, a, b, c, d):
    _write_to_next_voters_alone(s, a, b, c, d)
    with s.down(a, d):
        s.attempt(read, "f")


@scenario(ONE_SPARE)
def each_set_of_voters_elects(s, a, b, c, d):
    _end_joint_epoch_on_first_node(s, a, b, c, d)
    definition = s.definition
    s.move(d)
    with s.down(b, c):
        s.do(move_node, d, s.moving[d])
    s.definition = definition
    with s.down(a, d):
        s.attempt(add_node, b)
    require(s.descriptor.slots[3].url == d.url, "a finished change was undone")


@scenario(ONE_SPARE)
def removal_is_taken_back_in_joint_epoch(s, a, b, c, d):
    _write_to_next_voters_alone(s, a, b, c, d)
    with s.down(a):
        s.do(add_node, c)
        s.do(read, "f")


def _collect_tombstones(s):
    for _ in range(2):
        s.clock.wait(2 * GRACE)
        s.do(collect)


@scenario(FOUR)
def removed_node_is_added_again(s, a, b, c, d):
    s.do(write, "f", None, TINY)
    with s.down(c):
        s.do(remove, "f")
        s.do(remove_node, c)
    _collect_tombstones(s)
    s.do(add_node, c)
    with s.down(a, b):
        s.do(read, "f")


@scenario(ONE_SPARE)
def gc_meets_descriptor_that_will_lose(s, a, b, c, d):
    s.do(write, "f", None, TINY)
    with s.down(c):
        s.do(remove, "f")
    _end_joint_epoch_on_first_node(s, a, b, c, d)
    with s.down(c):
        _collect_tombstones(s)
    with s.down(a):
        s.do(read, "f")


@scenario(ONE_SPARE, WITH_PARTS)
def voter_joins_between_parts_and_head(s, a, b, c, d):
    writer = s.client()
    gate = s.hold("write", "index/", writer)
    writing = s.reach(gate, writer, write_batch, Step("f", TINY), Step("g", TINY_2))
    with s.asleep(writer):
        s.do(remove_node, c)
        gate.open()
    s.finish(writing)


@scenario()
def default_code_is_changed(s, *_):
    s.do(set_code, MIRROR)
    s.do(write, "f", None, OLD)


def _require_no_damage(s):
    shards = [fault for fault in s.do(examine).damage if not fault.index]
    require(not shards, "a version whose shards were freed counts as kept")


def _free_a_pack_under_its_row(s):
    gate = s.refuse("write", "index/")
    s.do(collect)
    gate.open()


@scenario()
def retention_is_turned_on_over_freed_row(s, *_):
    put(s, "f", OLD)
    put(s, "f", NEW)
    _free_a_pack_under_its_row(s)
    gate = s.refuse("write", DESCRIPTOR).only_if(lambda: s.contenders[-1].keep_seconds)
    assert not s.attempt(set_retention, KEEP)
    gate.open()
    _require_no_damage(s)
    s.do(set_retention, KEEP)
    _require_no_damage(s)


@scenario(Shape(keep=KEEP))
def tombstone_is_renewed_over_freed_row(s, a, b, c):
    put(s, "f", OLD)
    put(s, "f", DELETE)
    s.clock.wait(2 * KEEP)
    s.refuse("write", "index/", on=[c])
    s.do(collect)
    _require_no_damage(s)
