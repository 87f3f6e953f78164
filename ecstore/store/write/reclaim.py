"""Takes superseded versions off the nodes, once a majority holds what replaced them."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, Slot, UnsupportedFormatError
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.quorum import all_of
from ecstore.store.cluster.requests import Answers, Request
from ecstore.store.data.layout import Striped, load_striped, shard_by_node
from ecstore.store.data.shards import delete_shards_of, shard_keys_of
from ecstore.store.namespace.scanner import LISTING_SECONDS
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.util.tasks import NAMES_AT_ONCE, PROBES_AT_ONCE, map_bounded, together

log = logging.getLogger(__name__)


Places = Mapping[str, Mapping[NodeClient, Sequence[str] | None]]
"""By data id, a version's shard keys on each of its nodes, or None where they must be listed.

A version that is left out is looked for on the voters.
"""

_MOST_SEGMENTS = 4096  # a manifest may claim any number


async def find_places(pool: Pool, old: Iterable[tuple[PathVersions, Entry]]) -> Places:
    """To be called while the manifests are there."""
    places = {}

    async def find(version: tuple[PathVersions, Entry]) -> None:
        name, entry = version
        holders = [node for node in name.holders[entry] if not node.silent()]
        with suppress(StorageError, UnsupportedFormatError):
            manifest = (await pool.catalog.read_copies(name, entry, holders)).first
            if manifest and (striped := await load_striped(pool, manifest)):
                places[striped.id] = _keys_by_node(pool, striped)

    await map_bounded(find, [k for k in old if k[1].kind == keys.STRIPED], NAMES_AT_ONCE)
    return places


def _keys_by_node(pool: Pool, striped: Striped) -> Mapping[NodeClient, Sequence[str] | None]:
    if striped.segments > _MOST_SEGMENTS:
        return dict.fromkeys(pool.members.nodes_of(striped.striping.slots))
    found: dict[NodeClient, list[str]] = {}
    for segment in map(striped.segment, range(striped.segments)):
        for node, shard in shard_by_node(pool, segment, range(striped.code.n)).items():
            found.setdefault(node, []).append(segment.key(shard))
    return found


async def reclaim(
    pool: Pool,
    name: PathVersions,
    old: Sequence[Entry],
    nodes: Collection[NodeClient],
    places: Places,
) -> None:
    """Remove versions from `nodes`, which must be a majority and hold a newer one.

    Their shards also leave the nodes that do not vote. What cannot be removed is left for gc.
    """
    due = _by_node(pool, name.own_shards(old), nodes, places)

    async def remove(node: NodeClient) -> None:
        manifests = [name.prefix + str(entry) for entry in old] if node in nodes else []
        await _remove(pool, due, places, node, manifests)

    await _remove_from(pool, remove, due)


async def reclaim_shards(
    pool: Pool, old: Sequence[str], nodes: Collection[NodeClient], places: Places
) -> None:
    """As `reclaim`, by data id, for versions that rows on `nodes` outrank. Manifests must wait."""
    due = {node: ids for node, ids in _by_node(pool, old, nodes, places).items() if ids}
    if due:
        await _remove_from(pool, partial(_remove, pool, due, places), due)


def _by_node(
    pool: Pool, old: Sequence[str], holders: Collection[NodeClient], places: Places
) -> dict[NodeClient, list[str]]:
    """A voter that lacks the successor keeps its shards, with the manifest that leads to them."""
    due, voters = {node: list[str]() for node in holders}, pool.members.voters
    for data_id in old:
        for node in places.get(data_id, holders):
            if node in holders or node not in voters:
                due.setdefault(node, []).append(data_id)
    return due


async def _remove(
    pool: Pool,
    due: Mapping[NodeClient, list[str]],
    places: Places,
    node: NodeClient,
    manifests: Sequence[str] = (),
) -> None:
    """One request will do for both, since a majority's newer version keeps every vote from them."""

    async def keys_of(data_id: str) -> Sequence[str]:
        return places.get(data_id, {}).get(node) or await shard_keys_of(node, [data_id])

    finding = map_bounded(keys_of, due[node], PROBES_AT_ONCE)
    _, found = await together(pool.members.confirm(node), finding)
    await node.delete([*manifests, *(key for each in found for key in each)])


class LooseUnderRows:
    """Manifests that rows outrank. Those that are not yet due when the work ends are left for gc.

    A lookup lists names and indexes side by side, so it could miss both if one left at once.
    """

    WAIT_SECONDS = 2 * LISTING_SECONDS

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._waiting: deque[tuple[float, Sequence[str], dict[NodeClient, Slot | None]]] = deque()

    def add(self, manifests: Sequence[str], nodes: Collection[NodeClient]) -> None:
        """The nodes have just been seen to hold the rows."""
        if manifests:
            slots = {node: self._pool.members.slot_of(node) for node in nodes}
            self._waiting.append(
                (self._pool.runtime.steady() + self.WAIT_SECONDS, manifests, slots)
            )

    async def remove_due(self) -> None:
        while self._waiting and self._waiting[0][0] <= self._pool.runtime.steady():
            _, manifests, slots = self._waiting.popleft()
            await _remove_from(self._pool, partial(self._remove, manifests, slots), slots)

    async def remove_all(self, guard: Callable[[], None]) -> None:
        """Wait for those that are not yet due."""
        while self._waiting:
            await asyncio.sleep(max(0.001, self._waiting[0][0] - self._pool.runtime.steady()))
            guard()
            await self.remove_due()

    async def _remove(
        self, manifests: Sequence[str], slots: dict[NodeClient, Slot | None], node: NodeClient
    ) -> None:
        if await self._pool.members.confirm(node) == slots[node]:
            await node.delete(manifests)


async def _remove_from(pool: Pool, remove: Request[None], nodes: Collection[NodeClient]) -> None:
    for name, problem in (await pool.members.ask_all(remove, nodes=nodes)).problems().items():
        log.info("%s keeps an old version until gc: %s", name, problem)


async def reclaim_where_full(
    pool: Pool,
    name: PathVersions,
    successor: Manifest,
    old: Sequence[Entry],
    nodes: Collection[NodeClient],
    guard: Callable[[], None],
    *,
    all_seen: bool,
) -> Answers[bool]:
    """Remove versions from nodes that had no room for their successor, which a majority holds.

    Shards go first, to make that room. A node that has lost its old manifests answers whether it
    holds the successor. `all_seen` says that no node holds a version besides those in `old`.
    """
    manifests = [name.prefix + str(entry) for entry in old]
    # No older version could become current, and to show nothing agrees with the tombstone.
    can_forget = all_seen and len(old) == 1 and not successor.entry.live
    write = pool.records.writer(successor.key, successor, guard)

    async def put(node: NodeClient) -> None:
        with using_reserve(not successor.entry.live):
            await write(node)

    async def remove(node: NodeClient) -> bool:
        await pool.members.confirm(node)
        await delete_shards_of(node, name.own_shards(old))
        try:
            await put(node)
        except NodeFullError:
            if not can_forget:
                raise
        else:
            await node.delete(manifests)
            return True
        await node.delete(manifests)
        with suppress(NodeFullError):
            await put(node)
            return True
        return False

    return await pool.members.ask_all(remove, all_of(nodes), nodes)
