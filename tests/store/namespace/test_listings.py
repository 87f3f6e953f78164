"""A listing that is sorted through a file gives what one in memory does, in little memory."""

import asyncio
import random
import tracemalloc

import pytest

from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed, ListedInArchive, Page
from ecstore.store.create import PoolCreation
from ecstore.store.data.shards import list_shards
from ecstore.store.namespace import listings, tree
from ecstore.store.namespace.inventory import take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util import sorted_runs
from tests.store.write.test_batch import contents, in_batch
from tests.support.memory import MemoryNode
from tests.support.pools import noise


class Showing(MemoryNode):
    """It lists what `show` gives for a prefix, without holding it."""

    show = staticmethod(lambda prefix: iter(()))

    async def list(self, prefix, *, cursor=None, **options):
        if prefix not in (names.NAMES, keys.DATA):
            return await super().list(prefix, cursor=cursor, **options)
        rest = cursor or self.show(prefix)
        page = [listed for _, listed in zip(range(50), rest, strict=False)]
        return Page(page, (), rest if page else None)


async def pool_showing(show):
    runtime, nodes = Runtime(), {f"memory://{i}": Showing(str(i)) for i in range(3)}
    runtime.open_node = lambda url, timeouts: nodes[url]
    definition = await PoolCreation("p", list(nodes), Settings(), runtime).create(None)
    for number, node in enumerate(nodes.values()):
        node.show = lambda prefix, number=number: show(number, prefix)
    await (pool := Pool(definition, Settings(), runtime)).members.connect()
    return pool


def key_of(prefix, number, path):
    entry = Entry(number, "0" * 16, 0, f"{number:032x}", keys.STRIPED, 9, 0)
    if prefix == keys.DATA:
        return keys.shard_key(entry.version_id, 0, 0)
    return names.folder_of(path) + str(entry)


@pytest.fixture
def spill(monkeypatch):
    def beyond(count, block_items):
        monkeypatch.setattr(listings, "KEYS_IN_MEMORY", count)
        monkeypatch.setattr(listings, "_BLOCKS_AT_A_TIME", 4)
        monkeypatch.setattr(sorted_runs, "_BLOCK_ITEMS", block_items)
        monkeypatch.setattr(sorted_runs, "_FAN_IN", 4)

    return beyond


@pytest.mark.parametrize("seed", range(4))
def test_long_listings_join_as_short_ones_do(spill, seed):
    def show(node, prefix):
        chance = random.Random(seed + node)
        paths = ["hot"] * 40 + ["é" * 200, "a", "a/b", "a-", *(f"d/{n}" for n in range(60))]
        held = [key_of(prefix, n, path) for n, path in enumerate(paths)]
        held += [f"{key[:-9]}/nested" for key in held[::9]] + [f"{prefix}\udcff", f"{prefix}x/y"]
        for key in chance.choices(held, k=[0, 9, 200, 200][(seed + node) % 4]):
            yield (ListedInArchive if len(key) % 2 else Listed)(key, node, len(key))

    async def survey():
        inventory = await take_inventory(pool, Scope.of_tree(""))
        loose, shards = inventory.scan.loose, await list_shards(pool)
        found = [name async for chunk in inventory.names() for name in chunk]
        assert len(found) == len(loose) > 0
        assert "names/@/absent/" not in loose
        assert all(loose[name.prefix].copies == name.copies for name in found)
        return (
            {
                n.prefix: (n.path, {e: set(k) for e, k in n.holders.items()}, n.copies)
                for n in found
            },
            {
                node: {(k, v, type(v)) for k, v in on.items()}
                for node, on in inventory.listed.items()
            },
            {version: shards.versions[version] for version in list(shards.versions)},
            {node: set(foreign) for node, foreign in shards.foreign.items()},
        ), isinstance(loose, dict)

    with asyncio.Runner() as runner:
        pool = runner.run(pool_showing(show))
        expected, in_memory = runner.run(survey())
        assert in_memory
        spill(10, 3)
        assert runner.run(survey()) == (expected, False)


def test_commands_agree_when_every_listing_is_long(disks, spill):
    files = {f"d{n % 3}/F{n}": noise(n * 2000, n) for n in range(14)} | {"é" * 200: b"hashed"}
    for path, content in files.items():
        disks.fs.pipe_file(f"vault/{path}", content)
    changes = {"d0/F0": b"row", "d1/F1": None, "é" * 200: b"hashed row", "d3/new": b"new"}
    in_batch(disks.fs, changes)
    disks.fs.pipe_file("vault/d3/new", b"loose")
    files = {p: data for p, data in (files | changes | {"d3/new": b"loose"}).items() if data}
    lost = disks.shard("d1/F13", 2)
    lost.unlink()
    spill(1, 2)
    fs = disks.client()
    assert contents(fs) == files
    assert len(fs.ls("vault")) == 5
    report = fs.repair("vault")
    assert (report.objects, [fault.path for fault in report.damage]) == (
        len(files),
        ["vault/d1/F13"],
    )
    assert lost.exists()
    fs.gc("vault")
    assert contents(fs) == files
    assert fs.scrub("vault", deep=True).damage == []
    fs.rm("vault/d2", recursive=True)
    assert fs.find("vault") == sorted(f"vault/{p}" for p in files if not p.startswith("d2/"))


async def count_files(pool):
    return sum([len(files) async for files in tree.walk(pool.catalog, "")])


async def count_names(pool):
    inventory = await take_inventory(pool, Scope.of_tree(""))
    return sum([len(chunk) async for chunk in inventory.names()])


async def count_shards(pool):
    return sum(1 for _ in (await list_shards(pool)).versions.values())


@pytest.mark.parametrize("count", [count_files, count_names, count_shards])
def test_each_further_loose_name_takes_under_100_bytes(spill, monkeypatch, count):
    async def peak(total):
        def show(node, prefix):
            numbers = ((n * 7919 + node) % total for n in range(total))
            return (Listed(key_of(prefix, n, f"d{n % 9}/{n}")) for n in numbers)

        pool = await pool_showing(show)
        tracemalloc.start()
        try:
            assert await count(pool) == total
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    spill(256, 64)
    monkeypatch.setattr("ecstore.store.namespace.scan._NAMES_AT_A_TIME", 64)
    few, many = (asyncio.run(peak(total)) for total in (1000, 6000))
    assert many - few < 100 * 5000
