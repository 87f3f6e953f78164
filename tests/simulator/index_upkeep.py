"""The scenarios in which gc, repair and a replacement work on packs and indexes."""

from tests.simulator.batches import DELETE, Step, merge_all, write_batch
from tests.simulator.calls import (
    collect,
    find,
    read,
    read_pinned,
    remove,
    repair,
    replace_node,
    write,
)
from tests.simulator.clock import require
from tests.simulator.index_scenarios import (
    between_two_pages,
    is_readable,
    put,
    unreadable_index_on_one_node,
)
from tests.simulator.scenarios import AHEAD, NEW, OLD, TINY, TINY_2, scenario
from tests.simulator.world import GRACE


@scenario()
def repair_meets_unreadable_index(s, a, b, c):
    unreadable_index_on_one_node(s, a, b, c)
    s.do(repair, True)
    with s.down(a):
        require(is_readable(s, "f"), "the old version is hidden")


@scenario()
def repair_cannot_give_a_node_the_merged_index(s, a, b, c):
    put(s, "f", OLD)
    put(s, "g", NEW)
    s.refuse("write", "index/", on=[c])
    s.do(merge_all)
    s.do(repair, False)


@scenario()
def new_node_takes_no_index(s, a, b, c):
    s.do(write, "g", None, TINY)
    with s.down(c):
        put(s, "f", 0)
    s.refuse("write", "index/", on=[c, s.plan_replacement(0)])
    s.attempt(replace_node, 0)
    with s.down(b):
        s.attempt(read, "f")


def _collect_thrice(s):
    """A tombstone goes only once it is alone, and it may be there twice."""
    for _ in range(3):
        s.do(collect)


def _between_names_and_indexes(s, change):
    reader = s.warm_client()
    gate = s.hold("list", "index/", reader)
    reading = s.reach(gate, reader, find, "")
    with s.asleep(reader):
        change()
        _collect_thrice(s)
        gate.open()
    s.finish(reading)


@scenario()
def manifest_replaces_row_during_lookup(s, *_):
    put(s, "f", OLD)
    s.clock.wait(2 * GRACE)
    _between_names_and_indexes(s, lambda: s.do(write, "f", None, TINY))


@scenario()
def gc_clears_deleted_manifest_during_lookup(s, *_):
    s.do(write, "f", None, TINY)
    assert not s.do(write_batch, Step("f", DELETE))
    s.clock.wait(2 * GRACE)
    _between_names_and_indexes(s, lambda: None)


def _row_deleted_long_ago(s):
    put(s, "f", 0)
    put(s, "g", OLD)
    s.do(remove, "f")
    s.clock.wait(2 * GRACE)


@scenario()
def merge_lands_after_gc(s, *_):
    _row_deleted_long_ago(s)
    merger = s.client()
    gate = s.hold("write", "index/", merger)
    s.reach(gate, merger, merge_all)
    merger.crash()
    _collect_thrice(s)
    gate.open()
    s.do(read, "f")


@scenario()
def slow_merge_follows_slow_gc(s, *_):
    _row_deleted_long_ago(s)
    collector, merger = s.client(), s.client()
    gates = [s.refuse("write", "index/", client) for client in (collector, merger)]
    collecting = s.reach(gates[0], collector, collect)
    with s.asleep(collector):
        s.clock.wait(0.45 * GRACE)
        gates[0].open()
        merging = s.reach(gates[1], merger, merge_all)
    with s.asleep(merger):
        s.succeeds(collecting)
        s.clock.wait(0.45 * GRACE)
        gates[1].open()
        late = s.hold("write", "index/", merger)
    s.succeeds(merging)
    s.clock.wait(0.15 * GRACE)
    _collect_thrice(s)
    late.open()
    s.do(read, "f")


@scenario()
def slow_clock_overwrites_between_two_pages(s, *_):
    put(s, "g", TINY)
    assert not s.do(write_batch, Step("f", OLD), Step("h", TINY_2))
    with between_two_pages(s):
        put(s, "f", NEW, by=s.client(skew=-AHEAD))
        s.do(collect)


def _pack_with_dead_bytes(s):
    assert not s.do(write_batch, Step("f", OLD), Step("g", TINY))
    put(s, "g", TINY_2)


@scenario()
def write_during_repack(s, *_):
    _pack_with_dead_bytes(s)
    collector = s.client(skew=AHEAD)
    gate = s.hold("write", "data/", collector)
    collecting = s.reach(gate, collector, collect, True)
    s.do(write, "f", None, NEW)
    gate.open()
    assert s.finish(collecting).repacked
    assert s.do(read, "f") == NEW


@scenario()
def repack_misses_one_node(s, a, b, c):
    _pack_with_dead_bytes(s)
    s.refuse("write", "data/", on=[c])
    s.attempt(collect, True)
    with s.down(a):
        require(is_readable(s, "f"), "gc has made a file weaker")


@scenario()
def open_file_is_repacked(s, *_):
    _pack_with_dead_bytes(s)
    reader = s.client()
    reading = reader.start(read_pinned(reader, "f", 60))
    s.clock.wait(1)
    assert s.do(collect, True).repacked
    s.finish(reading)
    assert s.counts["open file followed a repack"]
