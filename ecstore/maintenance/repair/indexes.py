"""Brings the indexes level: each that counts is whole on every node, and the leftovers are gone."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager

from ecstore.errors import StorageError, cause, describe_answers
from ecstore.format import names
from ecstore.format.keys import IndexName
from ecstore.format.records import Manifest
from ecstore.format.rows import Row, Span, span_under
from ecstore.maintenance.repair.check import ListedVersion, examine
from ecstore.maintenance.repair.index_check import IndexHealth, examine_indexes, list_indexes
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.namespace import retention
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory, online_slots
from ecstore.store.namespace.rows import Holders, Rows
from ecstore.store.namespace.scan import Cursor
from ecstore.store.pool import Pool
from ecstore.store.write.index_upload import spread_index
from ecstore.store.write.merging import merge
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_ROWS_AT_A_TIME = 256


async def level_indexes(pool: Pool) -> dict[IndexName, str]:
    """Copy each index that a majority lists to the other nodes, and remove what merges left.

    Returns why some are not level. It never makes a row count that did not before.
    """
    repair = await IndexRepair.begin(pool, deep=False)
    await repair.level()
    return repair.problems


class IndexRepair:
    """Its `healths` come to show what is left to do."""

    def __init__(self, pool: Pool, inventory: Inventory, deep: bool) -> None:
        self.inventory = inventory
        self.healths: list[IndexHealth] = []
        self.problems: dict[IndexName, str] = {}
        self._pool = pool
        self.deadline = inventory.deadline
        self._deep = deep
        self._slots = {node: pool.members.slot_of(node) for node in inventory.slots}
        self._leftovers: dict[IndexName, list[set[IndexName]]] = {}
        """For each, the sets of later indexes of which a node must hold one to do without it."""

    @classmethod
    async def begin(
        cls,
        pool: Pool,
        *,
        deep: bool,
        allow_stale: bool = False,
        spans: Sequence[Span] | None = None,
        inventory: Inventory | None = None,
    ) -> "IndexRepair":
        """Changes nothing. What a merge left behind has no faults, since nothing needs it."""
        await pool.members.connect()
        self = cls(pool, inventory or await list_indexes(pool, allow_stale=allow_stale), deep)
        self.healths = await examine_indexes(pool, self.inventory, deep=deep, spans=spans)
        for health in self.healths:
            if not (self._is_on_majority(health) or health.gaps):
                with self._noting(health):
                    await self._find_successors(health)
        return self

    async def level(self) -> None:
        for health in self.healths:
            if self._is_on_majority(health):
                await self._copy(health)
        for health in self.healths:
            if health.name in self._leftovers:
                with self._noting(health):
                    await self._remove_leftover(health)

    async def settle(self) -> None:
        """Put on every node the rows of the indexes that only a minority lists."""
        pool, due = self._pool, list[IndexHealth]()
        for health in self.healths:
            if self._is_on_majority(health) or health.name in self._leftovers or health.gaps:
                continue
            if self.inventory.may_be_acknowledged(health.holders):
                await self._copy(health)
            elif await self.is_fit_to_spread(health):
                due.append(health)
        for health in due if pool.members.quorum.can_write(self._slots) else ():
            with self._noting(health):
                pool.members.descriptor.features.require("write")
                merged = await merge(pool, {health.name: health.holders}, self.deadline)
                health.faults = {k: v for k, v in health.faults.items() if k not in merged.holders}

    async def is_fit_to_spread(self, health: IndexHealth) -> bool:
        """An index that was never acknowledged must not come to hide files that can be read."""
        with self._noting(health):
            if (path := await self._find_unreadable_file(health)) is None:
                return True
            path = self._pool.catalog.full_path(path)
            self.problems[health.name] = f"it was never acknowledged, and {path} cannot be read"
        return False

    def is_leftover(self, name: IndexName) -> bool:
        return name in self._leftovers

    def _is_on_majority(self, health: IndexHealth) -> bool:
        return self._pool.members.quorum.can_write(health.holders)

    async def _copy(self, health: IndexHealth) -> None:
        due = {k for k, kind in health.faults.items() if kind in ("index-missing", "index-corrupt")}
        if not due or health.gaps:  # a part with a gap could arrive late, over a whole one
            return
        with self._noting(health):
            spared = [node for node in health.holders if node not in due]
            took = await spread_index(
                self._pool, health.name, spared, self.deadline.check, due.issubset
            )
            for node in (node for node in took.values if node in due):
                del health.faults[node]
                health.lacks.pop(node, None)
                health.holders += [node] * (node not in health.holders)
            if failed := {k.name: str(why) for k, why in took.failures.items() if k in due}:
                self.problems[health.name] = describe_answers(failed)

    async def _find_successors(self, health: IndexHealth) -> None:
        """It is a leftover if later indexes, which a majority lists, hold all its rows."""
        later = {
            other.name: other.holders
            for other in self.healths
            if other.name > health.name and self._is_on_majority(other) and not other.gaps
        }
        if not later:
            return
        rows, choices = self._rows(later), set[frozenset[IndexName]]()
        async for own in self._rows_of(health):
            found = await rows.within([Span(k, k + "\0") for k in sorted({r.key for r in own})])
            for row in own:
                if not (name := found.get(row.key)) or name.rows.get(row.entry) != row:
                    return
                choices.add(frozenset(name.indexes[row.entry]))
        self._leftovers[health.name], health.faults = list(map(set, choices)), {}

    async def _remove_leftover(self, health: IndexHealth) -> None:
        members = self._pool.members
        members.descriptor.features.require("write")

        def can_do_without(node: NodeClient) -> bool:
            held = {other.name for other in self.healths if node in other.whole}
            return all(held & choice for choice in self._leftovers[health.name])

        async def remove(node: NodeClient) -> None:
            if await members.confirm(node) == self._slots.get(node):
                self.deadline.check()
                await node.delete([health.name.key])

        await members.ask_all(remove, nodes=filter(can_do_without, health.holders))

    async def _find_unreadable_file(self, health: IndexHealth) -> str | None:
        """One that the index would make count. An outranked row's shards may rightly be gone."""
        pool, online = self._pool, await online_slots(self._pool, self.inventory)
        readable: dict[str, bool] = {}

        async def check(row: Manifest) -> None:
            folder = names.folder_of(row.path)
            version = ListedVersion(folder, row.entry, True, online, {}, None, self._deep, row)
            readable[row.data_id] = not (await examine(pool, version)).readability.failure

        async for rows in self._rows_of(health):
            stored = [pool.catalog.manifest_of(row) for row in rows if row.place]
            new = {row.data_id: row for row in stored if row.data_id not in readable}
            await map_bounded(check, new.values(), NAMES_AT_ONCE)
            if doubted := [row for row in stored if not readable[row.data_id]]:
                found, _ = await pool.catalog.lookup_many({r.path for r in doubted}, everyone=True)
                for row in doubted:
                    name = found[row.path]
                    counts = pool.members.quorum.can_write(name.holders.get(row.entry, ()))
                    if not counts and retention.standing(pool, name, row.entry) != "superseded":
                        return row.path
        return None

    def _rows(self, holders: Holders) -> Rows:
        return Rows(self._pool.catalog.indexes, holders, self._pool.name, self.deadline)

    async def _rows_of(self, health: IndexHealth) -> AsyncIterator[list[Row]]:
        rows, cursor = self._rows({health.name: health.holders}), Cursor(span_under(""))
        while not cursor.at_end:
            found = await cursor.advance(rows)
            step = [row for name in found.values() for row in name.rows.values()]
            for start in range(0, len(step), _ROWS_AT_A_TIME):
                yield step[start : start + _ROWS_AT_A_TIME]

    @contextmanager
    def _noting(self, health: IndexHealth) -> Iterator[None]:
        """Trouble with one index stops no other's repair."""
        try:
            yield
        except (StorageError, UnreadableIndexError) as error:
            self.problems[health.name] = cause(error)
