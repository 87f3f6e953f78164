"""Scenarios for the rules that keep it safe to send requests early, and to reuse answers."""

import asyncio
from contextlib import suppress

from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.write.preconditions import must_be_new
from ecstore.store.write.writer import Writer
from tests.simulator.calls import call, children, exists, read_known, remove, write
from tests.simulator.clock import require
from tests.simulator.scenarios import (
    AHEAD,
    NEW,
    OLD,
    TINY,
    TINY_2,
    only_holder_in_reach_is_unmounted,
    scenario,
)


@scenario()
def known_file_is_replaced_but_not_reclaimed(s, *_):
    reader = s.client()
    s.do(write, "f", None, OLD)
    s.do(read_known, "f", by=reader)
    s.refuse("delete", "")
    s.do(write, "f", None, NEW)
    s.do(read_known, "f", by=reader)


@scenario()
def exists_meets_dead_mount(s, *disks):
    only_holder_in_reach_is_unmounted(s, *disks, exists, "f")


@scenario()
def folders_outgrow_one_page(s, *disks):
    for size, path in enumerate(("d/f", "e/f", "g/f", "h/f")):
        s.do(write, path, None, size)
    for disk in disks:
        disk.node.page_size = 1
    s.do(children, "")


def _written_beside_last_shards(s, precondition, seconds):
    """What a write publishes, and what is then current, if a faster clock's overtakes it."""
    slow = s.warm_client()

    @call
    async def store(this):
        async with await Writer.open(this.pool, "f") as writer:
            writer.commits_at_once = True
            await writer.finish(bytes(NEW))
            with suppress(FileExistsError):
                return await writer.commit(precondition=precondition(this.pool, "f"))

    gate = s.hold("write", "data/", slow)
    storing = s.reach(gate, slow, store)
    s.clock.wait(0.1)
    s.do(write, "f", None, TINY, by=s.client(skew=AHEAD))
    s.clock.wait(seconds)
    gate.open()
    return s.finish(storing), slow.run(slow.pool.catalog.lookup("f")).live


@scenario()
def file_appears_beside_last_shards(s, *_):
    published, _ = _written_beside_last_shards(s, must_be_new, 0)
    require(published is None, "it replaced a file")


@scenario()
def last_shards_take_long(s, *_):
    published, current = _written_beside_last_shards(s, lambda pool, path: None, 2.5)
    require(published.entry == current, "it ranks below")


@scenario()
def client_changes_what_it_has_listed(s, *_):
    client = s.client(reuses=3600)
    for change, *args in (write, None, TINY), (remove,), (write, None, TINY_2):
        s.do(change, "d/f", *args, by=client)
        s.do(read_known, "d/f", by=client)
        found = client.run(client.pool.recent.ask(tree.exists, "d"))
        require(found == (change is write), "stale directory")


@scenario()
def answer_is_overtaken_by_own_change(s, *_):
    client = s.client(reuses=3600)

    async def slowly(catalog, path):
        name = await Catalog.lookup(catalog, path)
        await asyncio.sleep(5)
        return name.live

    asking = client.start(client.pool.recent.ask(slowly, "f"))
    s.clock.wait(1)
    s.do(write, "f", None, TINY, by=client)
    s.finish(asking)
    require(client.run(client.pool.recent.ask(slowly, "f")), "false absence")
