"""The scenarios in which nodes are replaced."""

from ecstore.errors import UnavailableError
from ecstore.format import keys
from tests.simulator.calls import collect, examine, read, replace_node, write
from tests.simulator.clock import Violation, require
from tests.simulator.scenarios import AHEAD, MIRROR, NEW, OLD, TINY, TINY_2, scenario
from tests.simulator.world import GRACE, Shape

DESCRIPTOR = "pool/0"


@scenario()
def replaced_node_comes_back(s, a, b, c):
    s.do(write, "f", None, TINY)
    reader = s.warm_client()
    with s.down(a):
        s.replace(0)
        with s.down(c):
            s.do(write, "f", None, TINY_2)
    with s.down(b):
        s.attempt(read, "f", by=reader)


@scenario()
def new_epoch_reaches_one_node(s, a, b, c):
    s.do(write, "f", None, TINY)
    reader = s.client()
    s.refuse("write", "pool/", on=[c])
    s.plan_replacement(0)
    with s.down(a):
        s.attempt(replace_node, 0)
        with s.down(c):
            s.attempt(write, "f", None, TINY_2)
    with s.down(b):
        s.attempt(read, "f", by=reader)


def _replace_while_publishing(s, size):
    writer = s.client()
    gate = s.hold("write", "names/", writer)
    writing = s.reach(gate, writer, write, "f", None, size)
    with s.asleep(writer):
        s.replace(0)
        gate.open()
    return s.succeeds(writing)


@scenario()
def manifest_lands_on_replaced_node(s, a, b, c):
    s.do(write, "f", None, TINY)
    s.refuse("write", "names/", on=[c])
    _replace_while_publishing(s, TINY_2)
    with s.down(b):
        s.do(read, "f")


@scenario()
def shards_lie_on_replaced_node(s, a, b, c):
    s.do(write, "f", None, OLD)
    s.refuse("write", "data/", on=[c])
    require(not _replace_while_publishing(s, NEW), "acknowledged with too few shards")


def _start_filling(s, c):
    """Of the nodes that are left, only the second holds the file."""
    with s.down(c):
        s.do(write, "f", None, TINY)
    new = s.plan_replacement(0)
    s.refuse("write", "names/", on=[c])
    gate = s.hold("write", "names/", on=[new])
    return new, gate, s.reach(gate, s.client(), replace_node, 0)


@scenario()
def lookup_meets_filling_node(s, a, b, c):
    _start_filling(s, c)
    with s.down(b):
        s.attempt(read, "f")


@scenario()
def node_becomes_ready_after_answering(s, a, b, c):
    new, gate, filling = _start_filling(s, c)
    reader = s.warm_client()
    s.refuse("list", "names/", reader, on=[b])
    asked = s.watch("list", "names/", reader, on=[new])
    reading = reader.start(read(reader, "f"))
    s.clock.run_until(lambda: asked.caught)
    with s.asleep(reader):
        s.clock.wait(0.1)
        gate.open()
        s.finish(filling)
    s.succeeds(reading)


@scenario(Shape(5, ("rs:k=2,m=2",)))
def interrupted_replacement_resurfaces(s, a, b, c, d, e):
    s.do(write, "f", None, TINY)
    reader, rival = s.client(), s.client(skew=AHEAD)
    s.plan_replacement(1)
    s.refuse("write", DESCRIPTOR, rival, on=[a, b, c, d])
    assert not s.attempt(replace_node, 1, by=rival)
    with s.down(a, e):
        s.replace(0)
        with s.down(d):
            s.do(write, "f", None, TINY_2)
    with s.down(b, c):
        s.attempt(read, "f", by=reader)


@scenario(Shape(5, ("rs:k=2,m=2",)))
def two_replacements_race(s, *_):
    first, second = s.client(), s.client()
    gates = [s.hold("write", DESCRIPTOR, client) for client in (first, second)]
    new = s.plan_replacement(0)
    s.plan_replacement(1)
    lower = s.reach(gates[0], first, replace_node, 0)
    higher = s.reach(gates[1], second, replace_node, 1)
    with s.asleep(second):
        gates[0].open()
        done = s.succeeds(lower)
        gates[1].open()
    assert s.succeeds(higher)
    urls = [slot.url for slot in second.pool.members.descriptor.slots]
    require(not done or new.url in urls, "a finished replacement was undone")


@scenario(Shape(2, ("rs:k=1,m=1",)))
def replacement_in_pool_of_two_is_interrupted(s, a, b):
    s.do(write, "f", None, OLD)
    gate = s.refuse("write", "pool/", on=[s.plan_replacement(0)])
    assert not s.attempt(replace_node, 0)
    gate.open()
    require(s.attempt(replace_node, 0), "it cannot be resumed")
    with s.down(b):
        s.do(read, "f")


def _needs_first_node(s, c, spec=None):
    """The third node lacks its shard, and takes none."""
    s.refuse("write", "data/", on=[c])
    s.do(write, "f", spec, OLD)


@scenario()
def replacement_of_needed_node_is_interrupted(s, a, b, c):
    _needs_first_node(s, c)
    new, client = s.plan_replacement(0), s.client()
    s.reach(s.hold("write", "names/", client, on=[new]), client, replace_node, 0)
    client.crash()
    require(s.attempt(read, "f"), "unreadable")


@scenario()
def needed_node_is_down_when_replaced(s, a, b, c):
    _needs_first_node(s, c)
    s.plan_replacement(0)
    with s.down(a):
        require(not s.attempt(replace_node, 0), "left unreadable")
    assert s.do(read, "f") == OLD


@scenario()
def last_spare_voter_is_replaced(s, a, b, c):
    s.do(write, "f", MIRROR, OLD)
    s.plan_replacement(0)
    with s.down(c):
        s.attempt(replace_node, 0)
        require(s.attempt(read, "f"), "unreadable")


SECRET = Shape(3, ("rs:k=2,m=1+secure:nodes=1",))


@scenario(SECRET)
def secret_is_scrubbed_before_it_is_copied(s, a, b, c):
    _needs_first_node(s, c)
    gate = s.hold("write", "data/", on=[s.plan_replacement(0)])
    filling = s.reach(gate, s.client(), replace_node, 0)
    require(s.do(examine).unavailable == ["vault/f"], "called lost")
    gate.open()
    s.finish(filling)
    assert s.do(read, "f") == OLD


@scenario(SECRET)
def replacement_with_secrets_fails_to_be_announced(s, *_):
    s.do(write, "f", None, OLD)
    new = s.plan_replacement(0)
    s.refuse("write", "pool/")
    assert not s.attempt(replace_node, 0)
    require(not new.node.values, "shown to a domain that the pool has no record of")


@scenario()
def overtaken_replacement_leaves_its_marker(s, *_):
    marker = keys.marker_key(s.definition.id, "0" * 32)
    client = s.client()
    client.run(s.plan_replacement(0).node.write(marker, [b"\n"]))
    try:
        s.do(replace_node, 0)
    except ValueError as refusal:
        raise Violation(f"it cannot be run again: {refusal}") from None


@scenario()
def node_is_replaced_during_gc(s, *_):
    gate = s.refuse("write", "names/")
    assert not s.attempt(write, "f", None, OLD)
    gate.open()
    s.clock.wait(2 * GRACE)
    collector = s.client()
    gate = s.hold("delete", "data/", collector)
    collecting = s.reach(gate, collector, collect)
    with s.asleep(collector):
        s.replace(0)
    collector.run(collector.pool.members.writable_nodes(collector.pool.members.quorum.can_write))
    gate.open()
    s.clock.run_until(collecting.done)
    error = collecting.exception()
    named = isinstance(error, UnavailableError) and error.answers[s.slots[0].url] != "ok"
    require(named, "gc does not stop and name the node that it has not listed")
    s.do(collect, by=collector)
