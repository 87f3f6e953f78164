"""Gives a node that is being filled every index, or those that have replaced it."""

from collections.abc import Callable

from ecstore.format import keys
from ecstore.format.index import Index
from ecstore.maintenance.repair.index_check import IndexHealth
from ecstore.maintenance.repair.indexes import IndexRepair
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.records import is_lost
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.namespace.catalog import MAX_RACES
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.rows import holders_of
from ecstore.store.pool import Pool
from ecstore.store.write.index_upload import spread_index


async def fill_indexes(pool: Pool, node: NodeClient, *, allow_stale: bool) -> dict[str, str]:
    """Returns, by node, what stood in the way."""
    deep = False
    for _ in range(MAX_RACES):
        repair = await IndexRepair.begin(pool, deep=deep, allow_stale=allow_stale)
        if node not in repair.inventory.slots:
            return {node.name: "not answering"} | repair.inventory.offline
        try:
            for health in repair.healths:
                if problems := await _give(pool, node, repair, health):
                    return problems
        except UnreadableIndexError:  # it has rot that listings do not show, or was just merged
            deep = True
            continue
        merged = holders_of(repair.inventory.heads).keys() - {h.name for h in repair.healths}
        if merged <= repair.inventory.heads[node].keys():
            return {}
    return {node.name: "the indexes are merged too fast to copy"}


async def _give(
    pool: Pool, node: NodeClient, repair: IndexRepair, health: IndexHealth
) -> dict[str, str]:
    if node in health.whole or repair.is_leftover(health.name):
        return {}
    counts = repair.inventory.may_be_acknowledged(health.holders)
    if health.gaps:
        if node in health.holders or not counts:
            return {}
        for failures in (gap.copies.failures for gap in health.gaps):
            if not all(is_lost(failures.get(holder)) for holder in health.holders):
                return {k.name: str(why) for k, why in failures.items()}
        return await _give_damaged(pool, node, health, repair.deadline.check)
    if not (counts or await repair.is_fit_to_spread(health)):
        return {}
    others = [other for other in pool.members.voters if other is not node]
    took = await spread_index(pool, health.name, others, repair.deadline.check, {node}.issubset)
    return {} if node in took.values else {node.name: str(took.failures.get(node, "it left"))}


async def _give_damaged(
    pool: Pool, node: NodeClient, health: IndexHealth, guard: Callable[[], None]
) -> dict[str, str]:
    """As damaged as the other copies. Without it, a vote could take its rows for absent."""
    indexes, index, lost = pool.catalog.indexes, health.index, {gap.page for gap in health.gaps}

    async def put_parts(index: Index) -> None:
        for part, size in enumerate(index.part_sizes):
            data = bytearray(size)
            for number, page in enumerate(index.pages):
                if page.part == part and page not in lost:
                    (stored,) = await indexes.stored_pages(index, [number], health.holders)
                    data[page.start : page.start + page.size] = stored
            await node.write(keys.part_key(health.name.id, part), [data], guard)

    async def put(node: NodeClient) -> None:
        if index:
            await put_parts(index)
        await pool.records.writer(health.name.key, index.head if index else None, guard)(node)

    return (await put_on_each(pool.members, put, [node])).problems()
