"""The scenarios in which a pool goes from format 1 to format 2."""

import errno

from ecstore.errors import UnavailableError
from ecstore.format.records import Metadata, UnsupportedFormatError
from ecstore.store.cluster.quorum import all_of
from ecstore.store.write.writer import Writer
from tests.simulator.calls import call, upgrade, write
from tests.simulator.clock import require
from tests.simulator.replacements import DESCRIPTOR
from tests.simulator.scenarios import TINY, scenario
from tests.simulator.world import Shape

FORMAT_1 = Shape(format=1)
TARGET = b"the target"


@call
async def write_link(this, path):
    """Returns whether the pool took it."""
    this.model.contents[len(TARGET)] = TARGET
    await this.pool.members.connect()
    await this.pool.members.confirm_afresh()
    async with await Writer.open(this.pool, path) as writer:
        await writer.finish(TARGET)
        try:
            await writer.commit(Metadata(type="link"))
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
            return False
    this.acknowledge()
    return True


def old_client(s):
    """It has just seen every node's markers, and refuses a descriptor of format 2."""
    client = s.client()
    load = client.pool.records.load_descriptor

    async def load_format_1(node, key):
        if (descriptor := await load(node, key)).format > 1:
            raise UnsupportedFormatError("format 2")
        return descriptor

    client.pool.records.load_descriptor = load_format_1
    client.run(client.pool.members.writable_nodes(all_of(s.slots)))
    return client


def is_stopped(client):
    async def look_up():
        try:
            await client.pool.catalog.lookup("f")
        except (UnsupportedFormatError, UnavailableError):
            return True
        return False

    return client.run(look_up())


def require_one_or_the_other(s, old, away=()):
    """Either the pool takes no link, or an old client that misses these nodes is stopped."""
    linked = s.do(write_link, "f")
    with s.down(*away):
        require(not linked or is_stopped(old), "an old client uses a pool with new records")


def _reach_one_node(s, b, c):
    s.do(write, "f", None, TINY)
    old = old_client(s)
    gate = s.refuse("write", DESCRIPTOR, on=[b, c])
    assert not s.attempt(upgrade)
    return old, gate


@scenario(FORMAT_1)
def upgrade_reaches_one_node(s, a, b, c):
    old, _ = _reach_one_node(s, b, c)
    require_one_or_the_other(s, old, away=[a])


@scenario(FORMAT_1)
def resumed_upgrade_reaches_one_node(s, a, b, c):
    old, _ = _reach_one_node(s, b, c)
    assert not s.attempt(upgrade)
    require_one_or_the_other(s, old, away=[a])


@scenario(FORMAT_1)
def old_client_still_trusts_its_descriptor(s, *_):
    s.do(write, "f", None, TINY)
    old = old_client(s)
    s.do(upgrade)
    require_one_or_the_other(s, old)


@scenario(FORMAT_1)
def second_descriptor_reaches_one_node(s, a, b, c):
    gate = s.refuse("write", "pool/00000003", on=[b, c])
    assert not s.attempt(upgrade)
    gate.open()
    s.do(upgrade)
    with s.down(a):
        require(s.do(write_link, "f"), "a finished upgrade does not hold")
