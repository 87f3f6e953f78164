"""Finds out a node that cuts its listings short and reports success.

Shards do not say which file they belong to, so only a listing of all names shows an orphan. The
test is the same for every driver: a key that can be read before and after a listing must be in it.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from ecstore.format import keys, names
from ecstore.format.keys import Entry, IndexName
from ecstore.nodes.base import KeyMissingError, NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.keys import is_key, parent_of
from ecstore.nodes.reserve import using_reserve
from ecstore.store.data.shards import Shards, shards_on
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.util.tasks import PROBES_AT_ONCE, map_bounded

_SAMPLE = 64


class ShortListingError(NodeError):
    def __init__(self, key: str) -> None:
        super().__init__(f"it holds {key!r}, but left that out of a listing")


async def list_names_again(
    pool: Pool, inventory: Inventory, node: NodeClient, *, may_write: bool
) -> set[str]:
    """The node's keys under `names/`, or `ShortListingError`."""
    first = {key for key in inventory.listed[node] if key.startswith(names.NAMES)}
    only_elsewhere = {
        name.prefix + str(entry)
        for name in inventory.scan.loose.values()
        for entry, holders in name.holders.items()
        if node not in holders
    }
    canary = await pool.runtime.compute(_canary, pool.runtime, first) if may_write else None
    return await _list_again(pool, node, names.NAMES, first, only_elsewhere, canary)


async def list_indexes_again(
    pool: Pool, inventory: Inventory, node: NodeClient, *, may_write: bool
) -> list[IndexName]:
    """The node's indexes, or `ShortListingError`. The canary has no rows, as no index can."""
    first = {name.key for name in inventory.heads[node]}
    only_elsewhere = {name.key for heads in inventory.heads.values() for name in heads} - first
    canary = IndexName(pool.runtime.timed_id(), 0).key if may_write else None
    second = await _list_again(pool, node, keys.INDEX, first, only_elsewhere, canary)
    return sorted(filter(None, map(keys.parse_head_key, second)))


def is_index_canary(key: str) -> bool:
    return key.endswith(".0") and keys.parse_head_key(key[:-1] + "1") is not None


async def _list_again(
    pool: Pool,
    node: NodeClient,
    prefix: str,
    first: set[str],
    only_elsewhere: set[str],
    canary: str | None,
) -> set[str]:
    expected = first.union(await _held(node, only_elsewhere))
    try:
        if canary:
            with suppress(NodeFullError), using_reserve():
                await pool.records.writer(canary, None)(node)
                expected.add(canary)
        second = {listed.key for listed in (await node.listing(prefix, bulk=True)).keys}
        hidden = await _held(node, expected - second)
    finally:
        if canary and not node.silent():
            await node.delete([canary])
    if hidden:
        raise ShortListingError(hidden[0])
    return second


async def check_shards_listed(
    node: NodeClient,
    slot: int,
    striped: Iterable[str],
    shards: Mapping[str, Shards],
    before_ns: int,
) -> None:
    """Ask for the shards of the `striped` that showed none. An old one should have been listed."""
    unseen = (version_id for version_id in striped if slot not in shards.get(version_id, {}))

    async def check(version_id: str) -> None:
        for listed in (await shards_on(node, version_id)).get(version_id, {}).values():
            if listed.mtime_ns < before_ns:
                raise ShortListingError(listed.key)

    await map_bounded(check, _sample(unseen), PROBES_AT_ONCE)


def _canary(runtime: Runtime, listed: Collection[str]) -> str | None:
    """A key that adds an entry to the folder with the most, which any limit cuts first.

    A listing at its limit must then leave out this key or another. It is a tombstone that outranks
    nothing, so every client passes over it, and gc removes one that a crash has left.
    """
    entries: set[str] = set()
    for key in listed:
        while key != names.NAMES and key not in entries:
            entries.add(key)
            key = parent_of(key)
    widths = Counter(map(parent_of, entries))
    unique = runtime.random(8).hex()
    entry = Entry(0, unique, 0, runtime.timed_id(), keys.TOMBSTONE, 0, 0)
    for folder in [*sorted(widths, key=lambda each: (-widths[each], len(each), each)), names.NAMES]:
        # It holds directories, or a directory's files, or a file's versions.
        for rest in (f"{unique}/{names.FILES}{unique}/", f"{unique}/", ""):
            with suppress(ValueError):
                names.path_of(folder + rest)
                if is_key(key := f"{folder}{rest}{entry}"):
                    return key
    return None


async def _held(node: NodeClient, candidates: Iterable[str]) -> list[str]:
    """Those of an even sample of the keys that the node gives when it is asked for them by name."""

    async def holds(key: str) -> bool:
        try:
            await node.read(key, 0, 1)
        except KeyMissingError:
            return False
        return True

    sample = _sample(filter(is_key, candidates))
    found = await map_bounded(holds, sample, PROBES_AT_ONCE)
    return [key for key, held in zip(sample, found, strict=True) if held]


def _sample(candidates: Iterable[str]) -> list[str]:
    ordered = sorted(candidates)
    return ordered[:: len(ordered) // _SAMPLE + 1]
