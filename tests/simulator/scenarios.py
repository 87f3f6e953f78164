"""For each safety rule, the shortest story in which it matters.

Most end in a plain read: `calls` checks every result against the model.
"""

import functools

from ecstore.store.read.reader import open_path
from ecstore.store.write import settling
from tests.simulator.calls import (
    collect,
    examine,
    find,
    move,
    read,
    recode_all,
    remove,
    repair,
    write,
)
from tests.simulator.clock import require
from tests.simulator.stage import Stage
from tests.simulator.world import GRACE, REAL_LIMITS, Shape

MIRROR = "rs:k=1,m=2"
THREE = Shape(3, ("rs:k=2,m=1", MIRROR))
# Sizes of contents: those under 25 bytes sit in their manifests.
TINY, TINY_2, OLD, NEW = 5, 6, 100, 101
AHEAD = 30


def scenario(shape=THREE, limits=REAL_LIMITS):
    def decorate(story):
        @functools.wraps(story)
        def run():
            with Stage(shape, limits=limits) as stage:
                story(stage, *stage.slots)

        return run

    return decorate


@scenario()
def slow_shards(s, a, b, c):
    gate = s.hold("write", "data/", on=[a, b])
    writing = s.reach(gate, s.client(), write, "f", None, OLD)
    s.clock.wait(0.5)
    gate.open()
    assert s.succeeds(writing)


@scenario(Shape(4, ("rs:k=2,m=2",)))
def only_k_shards_are_taken(s, a, b, c, d):
    s.refuse("write", "data/", on=[a, b])
    assert not s.attempt(write, "f", None, OLD)


@scenario()
def overwrite_reaches_one_node(s, a, b, c):
    s.do(write, "f", None, TINY)
    s.refuse("write", "names/", on=[b, c])
    s.attempt(write, "f", None, TINY_2)
    with s.down(a):
        s.do(read, "f")


@scenario()
def overwrite_misses_one_node(s, a, b, c):
    s.do(write, "f", None, OLD)
    s.refuse("write", "names/", on=[c])
    s.do(write, "f", None, NEW)


@scenario()
def write_during_recode(s, *_):
    s.do(write, "f", None, OLD)
    recoder = s.client(skew=AHEAD)
    gate = s.hold("write", "names/", recoder)
    recoding = s.reach(gate, recoder, recode_all, MIRROR)
    s.do(write, "f", None, NEW)
    gate.open()
    s.finish(recoding)
    s.do(read, "f")


@scenario()
def recode_by_slow_clock(s, *_):
    s.do(write, "f", None, OLD)
    client = s.client(skew=-AHEAD)
    s.do(recode_all, MIRROR, by=client)
    require(client.run(open_path(client.pool, "f")).striped.code.spec == MIRROR, "not recoded")


@scenario()
def write_during_move(s, *_):
    s.do(write, "f", None, OLD)
    mover = s.client()
    gate = s.hold("write", "names/", mover)
    moving = s.reach(gate, mover, move, "f", "g")
    s.do(write, "f", None, NEW)
    gate.open()
    s.finish(moving)
    s.do(read, "f")


@scenario()
def move_during_recode(s, *_):
    s.do(write, "f", None, OLD)
    recoder = s.client(skew=AHEAD)
    gate = s.hold("write", "names/", recoder)
    recoding = s.reach(gate, recoder, recode_all, MIRROR)
    s.do(move, "f", "g")
    gate.open()
    s.finish(recoding)
    s.do(read, "f")


def _half_deleted(s, a, b, c):
    s.do(write, "d/f", None, TINY)
    gate = s.refuse("write", "names/", on=[b, c])
    assert not s.attempt(remove, "d/f")
    gate.open()


@scenario()
def remove_finds_half_deleted_file(s, a, b, c):
    _half_deleted(s, a, b, c)
    s.do(remove, "d/f")
    with s.down(a):
        s.do(read, "d/f")


@scenario()
def tree_holds_half_deleted_file(s, a, b, c):
    """A recursive `rm` or `mv`, and `sync`, settle a tree before they act on its listing."""
    _half_deleted(s, a, b, c)
    client = s.client()
    client.run(settling.settle_tree(client.pool, "d"))
    with s.down(b):
        listed = s.do(find, "d")
    with s.down(a):
        require(s.do(find, "d") == listed, "the file is back")


@scenario()
def only_whole_tombstone_is_out_of_reach(s, a, b, c):
    path = "x" * 300  # hashed, so that its tombstone cannot be made again from the key
    s.do(write, path, None, TINY)
    s.refuse("write", "names/", on=[b, c])
    assert not s.attempt(remove, path)
    key = s.ledger.of_path(path)[-1].key
    b.node.values[key] = a.node.values[key]._replace(value=b"torn")
    with s.down(a):
        assert not s.attempt(remove, path)


def only_holder_in_reach_is_unmounted(s, a, b, c, call, *args):
    with s.down(c):
        s.do(write, "f", None, TINY, by=s.client(skew=AHEAD))
    client = s.warm_client()
    s.refuse("list", "names/", on=[b])
    with s.down(a, state="unmounted"):
        s.attempt(call, *args, by=client)


@scenario()
def lookup_meets_dead_mount(s, *disks):
    only_holder_in_reach_is_unmounted(s, *disks, read, "f")


@scenario()
def listing_meets_dead_mount(s, *disks):
    only_holder_in_reach_is_unmounted(s, *disks, find, "")


@scenario()
def write_meets_dead_mount(s, *disks):
    only_holder_in_reach_is_unmounted(s, *disks, write, "f", None, TINY_2)


@scenario()
def shards_are_on_dead_mount(s, a, b, c):
    with s.down(c):
        s.do(write, "f", None, OLD)
    with s.down(a, state="unmounted"):
        assert not s.attempt(read, "f")


@scenario()
def old_version_is_reclaimed_and_nodes_go(s, a, b, c):
    s.do(write, "f", None, OLD)
    reader = s.client()
    gate = s.hold("read", "data/", reader)
    reading = s.reach(gate, reader, read, "f")
    s.do(write, "f", None, NEW)
    s.refuse("list", "names/")
    gate.open()
    assert not s.succeeds(reading)


@scenario()
def old_manifest_is_reclaimed_and_nodes_go(s, a, b, c):
    s.do(write, "f", None, TINY)
    reader = s.client()
    gate = s.hold("read", "names/", reader)
    reading = s.reach(gate, reader, read, "f")
    s.do(write, "f", None, TINY_2)
    s.refuse("list", "names/")
    gate.open()
    assert not s.succeeds(reading)


@scenario()
def only_a_damaged_old_manifest_is_left_and_nodes_go(s, a, b, c):
    s.do(write, "f", None, TINY)
    (old,) = s.ledger.of_path("f")
    a.node.values[old.key] = a.node.values[old.key]._replace(value=b"rot")
    s.refuse("delete", "names/", on=[a])
    reader = s.client()
    gate = s.hold("read", "names/", reader)
    reading = s.reach(gate, reader, read, "f")
    s.do(write, "f", None, TINY_2)
    s.refuse("list", "names/", on=[b, c])
    gate.open()
    assert not s.succeeds(reading)


@scenario()
def file_is_replaced_during_scrub(s, *_):
    s.do(write, "f", None, OLD)
    scrubber = s.client()
    gate = s.hold("read", "data/", scrubber)
    scrubbing = s.reach(gate, scrubber, examine)
    s.do(write, "f", None, NEW)
    gate.open()
    assert s.finish(scrubbing).superseded == ["vault/f"]


@scenario()
def nodes_drop_during_repair(s, a, b, c):
    with s.down(c):
        s.do(write, "f", None, OLD)
    repairer = s.client()
    gate = s.hold("read", "data/", repairer)
    repairing = s.reach(gate, repairer, repair, False)
    with s.down(a):
        gate.open()
        assert s.finish(repairing).unavailable == ["vault/f"]


@scenario()
def mount_is_dead_while_shards_are_listed(s, a, b, c):
    """It is back before anyone asks for its marker, so only reading shows that all is there."""
    with s.down(c):
        s.do(write, "f", None, OLD)
    repairer = s.client()
    gate = s.hold("list", "data/", repairer, on=[a])
    repairing = s.reach(gate, repairer, repair, False)
    with s.down(a, state="unmounted"):
        gate.open()
    assert not s.finish(repairing).lost


@scenario()
def only_whole_manifest_is_offline(s, a, b, c):
    s.do(write, "f", None, TINY)
    key = s.ledger.of_path("f")[0].key
    for disk in (b, c):
        disk.node.values[key] = disk.node.values[key]._replace(value=b"rot")
    with s.down(a):
        assert s.do(examine).unavailable == ["vault/f"]


@scenario()
def stored_code_has_rotted(s, *disks):
    s.do(write, "f", MIRROR, OLD)
    key = "codes/" + s.ledger.of_path("f")[0].striped.code.fingerprint
    for disk in disks:
        disk.node.values[key] = disk.node.values[key]._replace(value=b"rot")
    s.do(write, "g", MIRROR, NEW)
    s.do(read, "g")


@scenario()
def late_manifest_after_delete(s, a, b, c):
    writer = s.client()
    gate = s.hold("write", "names/", writer, on=[c])
    s.do(write, "f", None, TINY, by=writer)
    s.do(remove, "f")
    s.do(collect)
    gate.open()
    with s.down(a):
        s.do(read, "f")


def _deleted_long_ago_without(s, disk):
    s.do(write, "f", None, TINY)
    with s.down(disk):
        s.do(remove, "f")
    s.clock.wait(2 * GRACE)


@scenario()
def gc_after_node_missed_delete(s, a, b, c):
    _deleted_long_ago_without(s, c)
    s.refuse("delete", "names/", on=[c])
    s.attempt(collect)
    with s.down(a):
        s.do(read, "f")


@scenario()
def gc_catches_up_stale_node(s, a, b, c):
    _deleted_long_ago_without(s, c)
    assert s.do(collect).versions == 1


@scenario()
def gc_while_stale_node_is_down(s, a, b, c):
    _deleted_long_ago_without(s, c)
    with s.down(c):
        assert not s.attempt(collect)


@scenario()
def gc_twice_during_listing(s, a, b, c):
    _deleted_long_ago_without(s, c)
    lister = s.client()
    gate = s.hold("list", "names/", lister, on=[a, b])
    listing = s.reach(gate, lister, find, "")
    s.clock.wait(1)
    with s.asleep(lister):
        s.do(collect)
        s.do(collect)
        gate.open()
    s.finish(listing)


def _gc_before_publishing(s, client, call, *args):
    gate = s.hold("write", "names/", client)
    task = s.reach(gate, client, call, *args)
    s.do(collect)
    gate.open()
    s.finish(task)
    s.do(read, "g")


@scenario()
def gc_during_move_of_old_file(s, *_):
    s.do(write, "f", None, OLD)
    s.clock.wait(2 * GRACE)
    _gc_before_publishing(s, s.client(), move, "f", "g")


@scenario()
def gc_during_write_by_slow_clock(s, *_):
    _gc_before_publishing(s, s.client(skew=-2 * GRACE), write, "g", None, OLD)


@scenario()
def gc_sleeps_between_its_listings(s, *_):
    collector = s.client()
    gate = s.hold("list", "data/", collector)
    collecting = s.reach(gate, collector, collect)
    with s.asleep(collector):
        s.do(write, "f", None, OLD)
        s.clock.wait(2 * GRACE)
        gate.open()
    s.finish(collecting)
    s.do(read, "f")


def _overwrite_sleeps_past_grace(s, stop, operation):
    s.do(write, "f", None, OLD)
    writer = s.client()
    gate = stop(operation, "names/", writer)
    writing = s.reach(gate, writer, write, "f", None, NEW)
    with s.asleep(writer):
        s.clock.wait(2 * GRACE)
        assert s.do(collect).orphans == 1
        gate.open()
    return s.succeeds(writing)


@scenario()
def writer_sleeps_before_publishing(s, *_):
    _overwrite_sleeps_past_grace(s, s.hold, "list")
    s.do(read, "f")


@scenario()
def writer_sleeps_before_retry(s, *_):
    _overwrite_sleeps_past_grace(s, s.refuse, "write")
    s.do(read, "f")


@scenario()
def writer_sleeps_while_publishing(s, *disks):
    require(not _overwrite_sleeps_past_grace(s, s.hold, "write"), "acknowledged with no shards")
    old = s.ledger.of_path("f")[0]
    assert all(old.key in disk.node.values for disk in disks)


@scenario()
def slow_writer_lands_late(s, *_):
    s.do(write, "f", None, OLD)
    writer = s.client()
    lookup, manifests = s.hold("list", "names/", writer), s.hold("write", "names/", writer)
    writing = s.reach(lookup, writer, write, "f", None, NEW)
    with s.asleep(writer):
        s.clock.wait(0.9 * GRACE)
        lookup.open()
    s.succeeds(writing)
    s.clock.wait(0.2 * GRACE)
    s.do(collect)
    manifests.open()
    s.do(read, "f")


@scenario()
def repairer_sleeps_past_delete(s, a, b, c):
    with s.down(c):
        s.do(write, "f", None, TINY)
    repairer = s.client()
    gate = s.refuse("write", "names/", repairer)
    repairing = s.reach(gate, repairer, repair, False)
    with s.asleep(repairer):
        s.do(remove, "f")
        s.clock.wait(2 * GRACE)
        assert s.do(collect).tombstones == 1
        gate.open()
    s.finish(repairing)
    with s.down(a):
        s.do(read, "f")
