"""Finds what is wrong with each node's copy of each index. It changes nothing."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ecstore.format import keys
from ecstore.format.index import Index
from ecstore.format.keys import IndexName
from ecstore.format.rows import Span
from ecstore.maintenance.reports import FaultKind
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import fault_of
from ecstore.store.cluster.records import is_lost
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.rows import holders_of
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool

HEAD = -1


@dataclass
class IndexHealth:
    name: IndexName
    holders: list[NodeClient]
    """The nodes that list it."""
    faults: dict[NodeClient, FaultKind]
    index: Index | None = None
    lacks: dict[NodeClient, set[int]] = field(default_factory=dict)
    """The numbers of the pages that a holder did not give whole, and `HEAD` for the head."""
    gaps: list[UnreadableIndexError] = field(default_factory=list)
    """What no node gives."""

    @property
    def whole(self) -> list[NodeClient]:
        return [node for node in self.holders if node not in self.faults]

    def lacking_on_all(self, nodes: Collection[NodeClient]) -> set[int]:
        lacks = [self.lacks.get(node, set()) for node in self.holders if node in nodes]
        return set.intersection(*lacks) if lacks else {HEAD}


async def list_indexes(pool: Pool, *, allow_stale: bool = False) -> Inventory:
    return await take_inventory(pool, Scope((), ()), allow_stale=allow_stale)


async def examine_indexes(
    pool: Pool,
    inventory: Inventory,
    *,
    deep: bool,
    spans: Sequence[Span] | None = None,
) -> list[IndexHealth]:
    """Those that reach into the `spans`, oldest first. One that is being merged away is left out.

    Unless `deep`, a copy is read only if the listings show a key to be missing or of another size.
    """
    if not (listed := holders_of(inventory.heads)):
        return []
    check = _Check(pool, inventory, deep)
    await check.list_parts()
    healths = [h for name in sorted(listed) if (h := await check.run(name, listed[name], spans))]
    if not any(health.faults or health.gaps for health in healths):
        return healths
    # A writer or a merge may have been at work.
    again = (await list_indexes(pool, allow_stale=True)).heads
    for health in healths:
        for node in (node for node in again if health.name in again[node]):
            if health.faults.get(node) == "index-missing":
                del health.faults[node]
                health.holders.append(node)
    return [h for h in healths if all(h.name in again[k] for k in h.holders if k in again)]


class _Check:
    def __init__(self, pool: Pool, inventory: Inventory, deep: bool) -> None:
        self._pool = pool
        self._indexes = pool.catalog.indexes
        self._heads = inventory.heads
        self._deep = deep
        self._part_sizes: dict[NodeClient, dict[str, int]] = {}

    async def list_parts(self) -> None:
        """After the heads, which reach a node last."""

        async def ask(node: NodeClient) -> dict[str, int]:
            page = await node.listing(keys.PAGES, bulk=True, details=True)
            return {listed.key: listed.size for listed in page.keys}

        if not self._deep:
            self._part_sizes = (await self._pool.members.ask_all(ask, nodes=self._heads)).values

    async def run(
        self, name: IndexName, holders: list[NodeClient], spans: Sequence[Span] | None
    ) -> IndexHealth | None:
        lacking = [node for node in self._heads if node not in holders]
        health = IndexHealth(name, holders, dict.fromkeys(lacking, "index-missing"))
        await self._load_head(health)
        index = health.index
        if index and spans is not None and not any(map(index.pages_in, spans)):
            return None
        head_size = len(index.head.encode()) if index else None
        unsure = [k for k in holders if self._deep or self._heads[k][name].size != head_size]
        await self._read_heads(health, unsure)
        if index and HEAD in health.lacking_on_all(holders):  # only this client still had it
            self._indexes.known.pop(name, None)
            await self._load_head(health)
        if index := health.index:
            for part in range(len(index.part_sizes)):
                await self._read_part(health, index, part)
            for number in sorted(health.lacking_on_all(holders) - {HEAD}):
                try:
                    await self._indexes.stored_pages(index, [number], holders)
                except UnreadableIndexError as error:
                    health.gaps.append(error.with_traceback(None))
        return health

    async def _load_head(self, health: IndexHealth) -> None:
        try:
            health.index = await self._indexes.head(health.name, health.holders)
        except UnreadableIndexError as error:
            health.index = None
            health.gaps.append(error)

    async def _read_heads(self, health: IndexHealth, nodes: list[NodeClient]) -> None:
        members = self._pool.members

        async def read(node: NodeClient) -> None:
            await members.verify_if_missing(node, self._indexes.read_head(node, health.name))

        failures = (await members.ask_all(read, nodes=nodes)).failures if nodes else {}
        for node, why in failures.items():
            _note(health, node, [HEAD], why)

    async def _read_part(self, health: IndexHealth, index: Index, part: int) -> None:
        key, size = keys.part_key(index.name.id, part), index.part_sizes[part]
        nodes = [k for k in health.holders if self._part_sizes.get(k, {}).get(key) != size]
        if not nodes:
            return
        members = self._pool.members
        pages = {number: page for number, page in enumerate(index.pages) if page.part == part}

        async def read(node: NodeClient) -> None:
            # One byte more than there should be, to notice a key that is too long.
            data = await members.verify_if_missing(node, node.read(key, 0, size + 1))
            bad = [
                n for n, page in pages.items() if not page.matches(data[page.start :][: page.size])
            ]
            if bad or len(data) != size:
                _note(health, node, bad)

        async with self._pool.memory.shards.hold(len(nodes) * size):
            for node, why in (await members.ask_all(read, nodes=nodes)).failures.items():
                _note(health, node, pages, why)


def _note(
    health: IndexHealth, node: NodeClient, lacks: Collection[int], why: NodeError | None = None
) -> None:
    health.lacks.setdefault(node, set()).update(lacks)
    if why is None or is_lost(why):
        health.faults[node] = "index-corrupt"
    else:
        health.faults.setdefault(node, fault_of(why))
