"""The scenarios in which clients publish, read and merge indexes."""

from contextlib import contextmanager, suppress

from ecstore.errors import StorageError
from ecstore.format.index import IndexBuilder
from tests.simulator.batches import (
    DELETE,
    Step,
    look_up_many,
    merge_all,
    remove_tree,
    transact,
    write_batch,
)
from tests.simulator.calls import read, remove, upgrade, write
from tests.simulator.clock import require
from tests.simulator.scenarios import AHEAD, NEW, OLD, TINY, TINY_2, scenario
from tests.simulator.upgrades import FORMAT_1
from tests.simulator.world import Limits

WITH_PARTS = Limits(page_size=1)


def put(s, path, size, by=None):
    """Publish one row in an index of its own."""
    assert not s.do(write_batch, Step(path, size), by=by)


def put_on_one(s, disk, *steps):
    """A transaction that fails, since its index reaches only this node."""
    gate = s.refuse("write", "index/", on=[other for other in s.slots if other is not disk])
    assert not s.attempt(transact, *steps)
    gate.open()


def spoil(s, prefix, *disks):
    for disk in disks:
        for key in [key for key in disk.node.values if key.startswith(prefix)]:
            disk.node.values[key] = disk.node.values[key]._replace(value=b"rot")
            s.landed(disk, key)


def is_readable(s, path):
    with suppress(StorageError):
        return s.do(read, path) is not None
    return False


@scenario()
def slow_pack(s, a, b, c):
    gate = s.hold("write", "data/", on=[a, b])
    writing = s.reach(gate, s.client(), write_batch, Step("f", OLD))
    s.clock.wait(0.5)
    gate.open()
    assert not s.finish(writing)


@scenario(limits=WITH_PARTS)
def part_misses_one_node(s, a, b, c):
    s.refuse("write", "pages/", on=[c])
    put(s, "f", OLD)


@scenario()
def index_reaches_one_node(s, a, b, c):
    s.do(write, "f", None, TINY)
    s.refuse("write", "index/", on=[b, c])
    s.do(write_batch, Step("f", NEW))
    with s.down(a):
        s.do(read, "f")


@scenario()
def two_files_share_a_pack(s, *_):
    assert not s.do(write_batch, Step("f", OLD), Step("g", NEW))
    assert len(s.ledger.packs) == 1


@scenario()
def file_is_written_between_two_indexes_of_a_batch(s, *_):
    client = s.client()
    writing = client.start(write_batch(client, Step("f", TINY), Step("f", NEW, pause=30)))
    s.clock.wait(25)
    s.do(write, "f", None, OLD, by=s.client(skew=AHEAD))
    assert not s.finish(writing)
    assert s.do(read, "f") == NEW


@scenario()
def batch_rewrites_a_row_that_it_cannot_see(s, a, b, c):
    client = s.client()
    gate = s.refuse("write", "index/", on=[b, c])
    writing = client.start(write_batch(client, Step("f", OLD), Step("f", NEW, pause=60)))
    s.clock.wait(55)
    gate.open()
    client.skew = -3 * AHEAD
    with s.down(a):
        s.finish(writing)
    assert s.do(read, "f") == NEW


@scenario()
def write_during_delete_of_tree(s, *_):
    put(s, "d/f", OLD)
    remover = s.client(skew=AHEAD)
    gate = s.hold("write", "index/", remover)
    removing = s.reach(gate, remover, remove_tree, "d")
    s.do(write, "d/f", None, NEW)
    gate.open()
    s.finish(removing)
    s.do(read, "d/f")


@scenario()
def remove_finds_half_a_transaction(s, a, b, c):
    s.do(write, "f", None, TINY)
    put_on_one(s, a, Step("f", DELETE), Step("g", NEW))
    s.do(remove, "f")
    with s.down(a):
        s.do(read, "g")


@scenario()
def batch_finds_half_deleted_file(s, a, b, c):
    s.do(write, "f", None, TINY)
    put_on_one(s, a, Step("f", DELETE))
    assert s.do(write_batch, Step("f", DELETE))
    with s.down(a):
        s.do(read, "f")


def _row_comes_between_two_listings(s, *steps):
    """The indexes are listed before a batch, and the names after it."""
    s.do(write, "f", None, TINY)
    reader = s.warm_client()
    gate = s.hold("list", "names/", reader)
    reading = s.reach(gate, reader, read, "f")
    with s.asleep(reader):
        assert not s.do(write_batch, Step("f", OLD), *steps)
        gate.open()
    s.finish(reading)


@scenario()
def names_are_listed_long_after_indexes(s, *disks):
    _row_comes_between_two_listings(s, Step("g", NEW, pause=30))
    assert not any(map(s.ledger.of_path("f")[0].is_on, disks))


@scenario()
def names_are_listed_just_after_indexes(s, *_):
    _row_comes_between_two_listings(s, Step("f", NEW))


@scenario()
def disk_is_unmounted_between_two_listings_of_a_write(s, a, b, c):
    s.do(write, "f", None, TINY)
    with s.down(c):
        put(s, "f", OLD, by=s.client(skew=AHEAD))
    writer = s.warm_client()
    s.refuse("list", "names/", on=[b])
    gate = s.hold("list", "index/", on=[a])
    writing = s.reach(gate, writer, write, "f", None, TINY_2)
    with s.down(a, state="unmounted"):
        gate.open()
        assert not s.succeeds(writing)


@scenario(FORMAT_1)
def idle_client_misses_an_upgrade(s, *_):
    s.do(write, "f", None, TINY)
    idle = s.warm_client()
    s.do(upgrade)
    put(s, "f", NEW)
    s.do(read, "f", by=idle)


@scenario(limits=WITH_PARTS)
def every_copy_of_a_page_rots(s, a, b, c):
    s.do(write, "f", None, TINY)
    put(s, "f", NEW)
    spoil(s, "pages/", a, b)
    assert s.do(read, "f") == NEW
    spoil(s, "pages/", c)
    assert not s.attempt(read, "f")


def unreadable_index_on_one_node(s, a, b, c):
    """It was never acknowledged, and its pack has rotted."""
    s.do(write, "f", None, TINY)
    put(s, "g", OLD)
    put_on_one(s, a, Step("f", NEW))
    spoil(s, "data/" + s.ledger.of_path("f")[-1].striped.id, a, b, c)


@scenario()
def merge_meets_unreadable_index(s, a, b, c):
    unreadable_index_on_one_node(s, a, b, c)
    s.do(merge_all)
    with s.down(a):
        require(is_readable(s, "f"), "the old version is hidden")


@scenario()
def merge_meets_tombstone(s, *_):
    s.do(write, "f", None, TINY)
    assert not s.do(write_batch, Step("f", DELETE))
    put(s, "g", OLD)
    s.do(merge_all)
    s.do(read, "f")


def _two_indexes(s):
    put(s, "f", OLD)
    put(s, "g", NEW)


@contextmanager
def between_two_pages(s):
    """Of a lookup's listings of the indexes. Its client has read their heads before."""
    reader = s.client()
    s.do(look_up_many, "f", "g", by=reader)
    for disk in s.slots:
        disk.node.page_size, disk.node._random = 1, None
    first = s.hold("list", "index/", reader)
    reading = s.reach(first, reader, look_up_many, "f", "g")
    second = s.hold("list", "index/", reader)
    first.open()
    s.clock.wait(0.02)
    with s.asleep(reader):
        yield
        second.open()
    s.finish(reading)


@scenario()
def slow_clock_merges_between_two_pages(s, *_):
    _two_indexes(s)
    with between_two_pages(s):
        s.do(merge_all, by=s.client(skew=-AHEAD))


@scenario()
def merge_reaches_one_node(s, a, b, c):
    with s.down(c):
        _two_indexes(s)
    first = min(s.ledger.indexes)
    s.refuse("write", "index/", on=[b, c])
    s.attempt(merge_all)
    spoil(s, first, b)
    with s.down(c):
        require(is_readable(s, "f"), "one damaged copy makes a file unreadable")


@scenario()
def merge_misses_one_node(s, a, b, c):
    _two_indexes(s)
    s.refuse("write", "index/", on=[c])
    s.do(merge_all)


@scenario()
def merge_loses_a_row_in_memory(s, *_):
    _two_indexes(s)
    client = s.client()
    compute = client.machine.compute

    def faulty(work, *args, size=None):
        builds = getattr(work, "__func__", None) is IndexBuilder.add
        return compute(work, *([[r for r in args[0] if r.key[-1] != "g"]] if builds else args))

    client.machine.compute = faulty
    s.attempt(merge_all, by=client)
    s.do(read, "g")
