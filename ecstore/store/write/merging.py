"""Merges indexes, so that a lookup has few to read."""

import logging
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from typing import NamedTuple

from ecstore.errors import StorageError, UnavailableError
from ecstore.format import keys
from ecstore.format.keys import IndexName
from ecstore.format.rows import Row, Span, span_under
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.cluster.quorum import Enough
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.rows import Holders, Rows
from ecstore.store.namespace.scan import Cursor
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.index_upload import NewIndex

log = logging.getLogger(__name__)

FAN_IN = 8
CROWD = 200
"""With this many indexes listed, a batch merges before it adds another."""

_WRITER_BYTES = 64 * 2**20
_MAX_TIERS = 10
_OVERDUE = 4 * FAN_IN

Edit = Callable[[PathVersions], Iterable[Row]]
"""The rows that a merge is to write for a name. Asked twice, it must give the same."""


class Merged(NamedTuple):
    name: IndexName | None
    """None if no row was left."""
    holders: list[NodeClient]


def every_row(name: PathVersions) -> Iterable[Row]:
    return name.rows.values()


def tier(name: IndexName) -> int:
    """Indexes of one tier differ by a factor of at most 8. All under 512 rows are in the first."""
    return max(0, (name.rows.bit_length() - 7) // 3)


def by_tier(pool: Pool, holders: Holders) -> list[list[IndexName]]:
    """Those that a majority lists, oldest first. A merge would publish any other."""
    tiers: dict[int, list[IndexName]] = {}
    for name in sorted(holders):
        if pool.members.quorum.can_write(holders[name]):
            tiers.setdefault(tier(name), []).append(name)
    return [tiers[each] for each in sorted(tiers)]


async def merge_if_due(pool: Pool, written: IndexName, listed: Collection[IndexName]) -> None:
    """A writer's share of merging, after it has added an index to those `listed`."""
    newest: IndexName | None = written
    while newest and sum(tier(name) == tier(newest) for name in {*listed, newest}) >= FAN_IN:
        deadline = pool.catalog.rows_deadline("")
        listed = holders = await _listed_or_none(pool)
        group = next((group for group in by_tier(pool, holders) if newest in group), [])
        # Of rivals, the one that wrote last merges, unless it has evidently died.
        if len(group) < FAN_IN or (group[-1] != newest and len(group) < _OVERDUE):
            return
        newest = await _merge_if_small(pool, {name: holders[name] for name in group}, deadline)


async def thin_crowd(pool: Pool) -> None:
    """Merge the smallest indexes, unless someone else has made room by now."""
    deadline = pool.catalog.rows_deadline("")
    if len(holders := await _listed_or_none(pool)) >= CROWD:
        names = [name for group in by_tier(pool, holders) for name in group][: CROWD // 2]
        await _merge_if_small(pool, {name: holders[name] for name in names}, deadline)


async def merge_all_due(pool: Pool) -> int:
    """The merges that writers have left, of any size. Returns how many indexes they took in."""
    taken = 0
    for _ in range(_MAX_TIERS):
        deadline = pool.catalog.rows_deadline("")
        holders = await pool.catalog.vote_on_indexes("")
        if not (group := next((g for g in by_tier(pool, holders) if len(g) >= FAN_IN), None)):
            break
        await merge(pool, {name: holders[name] for name in group}, deadline)
        taken += len(group)
    return taken


async def merge(
    pool: Pool,
    inputs: Holders,
    deadline: Deadline,
    edit: Edit = every_row,
    enough: Enough | None = None,
) -> Merged:
    """Put one index in place of these, on `enough` nodes: by default, a majority.

    The deadline began before they were listed. Raises `UnreadableIndexError` if one is damaged or
    gone. Their parts are left for gc, since a listing under way may still lead to them.
    """
    members, runtime = pool.members, pool.runtime
    enough = enough or members.quorum.can_write
    # Its key must sort after theirs, so that a listing which misses them shows it.
    created_ns = max(runtime.now_ns(), keys.created_ns(max(inputs).id) + 1)
    output = NewIndex(pool, keys.timed_id(created_ns, runtime.random(8)), deadline.check, enough)
    count = 0
    async for _, rows in _edited(pool, inputs, deadline, edit):
        await output.add(rows)
        count += len(rows)
    merged = Merged(None, members.voters)
    if count:
        head = await output.store_parts()
        took = await output.publish(head)
        if not enough(took.values):
            problem = "too few nodes took a merged index"
            raise not_taken(problem, pool.name, members.describe(took), len(full_nodes(took)))
        merged = Merged(name := IndexName(head.id, head.rows), list(took.values))
        await _compare(pool, inputs, {name: merged.holders}, deadline, edit)

    async def remove(node: NodeClient) -> None:
        await members.confirm(node)
        deadline.check()
        await node.delete([name.key for name in sorted(inputs) if node in inputs[name]])

    await members.ask_all(remove, nodes=merged.holders)
    return merged


async def _edited(
    pool: Pool, inputs: Holders, deadline: Deadline, edit: Edit
) -> AsyncIterator[tuple[Span, list[Row]]]:
    """The rows to write, in order, each lot with the span that it covers."""
    rows, cursor = Rows(pool.catalog.indexes, inputs, pool.name, deadline), Cursor(span_under(""))
    unread = sum(name.rows for name in inputs)
    while not cursor.at_end:
        low, found = cursor.low, await cursor.advance(rows)
        unread -= sum(len(held) for name in found.values() for held in name.indexes.values())
        edited = [row for key in sorted(found) for row in sorted(edit(found[key]), key=_entry)]
        yield Span(low, cursor.low), edited
    if unread:
        raise UnavailableError(f"a merge missed {unread:,} rows, and was given up", pool.name)


async def _compare(
    pool: Pool, inputs: Holders, output: Holders, deadline: Deadline, edit: Edit
) -> None:
    """Read the output back, since a fault in memory would else cost the only copy of a row."""
    written = Rows(pool.catalog.indexes, output, pool.name, deadline)
    async for span, expected in _edited(pool, inputs, deadline, edit):
        found = await written.within([span])
        if [row for name in found.values() for row in name.rows.values()] != expected:
            problem = "a merged index differs from those that it was made of, so they stay"
            raise UnavailableError(problem, pool.name)


async def _merge_if_small(pool: Pool, inputs: Holders, deadline: Deadline) -> IndexName | None:
    """The write that led here has succeeded, so a failure is only logged."""
    indexes = pool.catalog.indexes
    try:
        sizes = [(await indexes.head(name, nodes)).size for name, nodes in inputs.items()]
        if len(inputs) > 1 and sum(sizes) <= _WRITER_BYTES:
            return (await merge(pool, inputs, deadline)).name
    except (StorageError, UnreadableIndexError, ValueError) as error:
        log.info("the indexes of %s were not merged: %s", pool.name, error)
    return None


async def _listed_or_none(pool: Pool) -> Holders:
    try:
        return await pool.catalog.vote_on_indexes("")
    except UnavailableError:
        return {}


def _entry(row: Row) -> keys.Entry:
    return row.entry
