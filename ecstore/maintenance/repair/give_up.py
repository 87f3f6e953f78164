"""Does without the rows of an index that no node gives, so that reads, merges and gc go on."""

from collections.abc import AsyncIterator

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.index import IndexBuilder, PagePlace
from ecstore.format.keys import IndexName
from ecstore.format.rows import Row, Span, path_of
from ecstore.maintenance.repair.index_check import IndexHealth
from ecstore.maintenance.repair.indexes import IndexRepair
from ecstore.maintenance.repair.salvage import Salvage
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import HealthReport
from ecstore.nodes.client.node_client import NodeClient, metered
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.records import is_lost
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory, online_slots, take_inventory
from ecstore.store.namespace.rows import Rows, unreadable
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool
from ecstore.store.write.index_upload import IndexUpload


async def give_up_index(pool: Pool, index_id: str, how: ScrubOptions) -> HealthReport:
    """Salvage, put its readable rows in its place, and repair. Without `repair`, only look."""
    with metered() as traffic:
        check = await IndexRepair.begin(pool, deep=True)
        pool.members.descriptor.features.require("write")
        await _require_everyone(pool, check.inventory)
        health = next((h for h in check.healths if h.name.id == index_id), None)
        if health is None:
            raise ValueError(f"{pool.name} has no index {index_id!r}; scrub names the damaged ones")
        damaged = _DamagedIndex(pool, health, check.deadline)
        try:
            await damaged.find_lost()
            salvage = Salvage(pool, damaged.was_lost, dry_run=not how.repair)
            inventory = await take_inventory(pool, Scope.of_tree(""))
            await _require_everyone(pool, inventory)
            await salvage.run(inventory)
            if how.repair:
                await damaged.replace()
        except UnreadableIndexError as error:
            raise unreadable(error, pool.name) from None
        report = await scrub(pool, "", how)
    report.charge(traffic)
    report.salvaged, report.warnings = sorted(set(salvage.paths)), damaged.warnings()
    report.warnings += [f"{path} is in a pack, but cannot be read" for path in salvage.failed]
    report.warnings += [
        f"nothing was salvaged from {keys.shards_prefix(data_id)}, which may be a large file's "
        "shards, a write that never finished, or a damaged pack; gc takes what no row names"
        for data_id in salvage.unknown
    ]
    return report


async def _require_everyone(pool: Pool, inventory: Inventory) -> None:
    """Those that do not vote hold the shards that are to be salvaged."""
    away = len(await online_slots(pool, inventory)) < len(pool.members.descriptor.slots)
    if away or not pool.members.quorum.everyone(inventory.voters):
        problem = "no index was given up: every node must answer, and none be still being filled"
        raise UnavailableError(problem, pool.name, inventory.offline)


class _DamagedIndex:
    def __init__(self, pool: Pool, health: IndexHealth, deadline: Deadline) -> None:
        self._pool = pool
        self._health = health
        self._deadline = deadline
        self._lost: dict[PagePlace | None, UnreadableIndexError] = {}

    async def find_lost(self) -> None:
        """Refuses unless nodes that proved their identity say that they have no whole copy."""
        health, pool = self._health, self._pool
        self._lost = {gap.page: gap for gap in health.gaps}
        while True:  # a page may also match its checksum, and yet not be one
            try:
                async for _ in self._readable_pages():
                    pass
                break
            except UnreadableIndexError as error:
                self._lost[error.page] = error
        if not self._lost:
            raise ValueError(
                f"the index {health.name.id} was not given up: every row of it can be read; "
                "'ecstore repair --deep' mends its damaged copies"
            )
        for gap in self._lost.values():
            if not all(is_lost(gap.copies.failures.get(node)) for node in health.holders):
                problem = f"no index was given up: a node may have {gap.what} whole"
                raise UnavailableError(problem, pool.name, gap.copies.describe())

    def was_lost(self, key: str) -> bool:
        return any(page is None or page.first <= key <= page.last for page in self._lost)

    def warnings(self) -> list[str]:
        full_path = self._pool.catalog.full_path
        places = [
            f"from {full_path(path_of(page.first))} to {full_path(path_of(page.last))}"
            if page
            else f"anywhere in {self._pool.name}"
            for page in self._lost
        ]
        return [
            f"files {place} may be gone, and older versions or deleted files may show again"
            for place in places
        ]

    async def replace(self) -> None:
        """On its holders alone, so that what never counted does not come to."""
        members, health = self._pool.members, self._health
        if successor := await self._write_readable_rows():
            written = Rows(
                self._pool.catalog.indexes, {successor: health.holders}, "", self._deadline
            )
            async for rows in self._readable_pages():
                found = await written.within([Span(rows[0].key, rows[-1].key + "\0")])
                if not all(r.key in found and found[r.key].rows.get(r.entry) == r for r in rows):
                    problem = "no index was given up: its successor differs from it"
                    raise UnavailableError(problem, self._pool.name)

        async def remove(node: NodeClient) -> None:
            await members.confirm(node)
            self._deadline.check()
            await node.delete([health.name.key])

        removed = await members.ask_all(remove, set(health.holders).issubset, health.holders)
        if removed.failures:
            problem = "the index is still on some nodes; run the same command again"
            raise UnavailableError(problem, self._pool.name, removed.describe())

    async def _write_readable_rows(self) -> IndexName | None:
        pool, holders = self._pool, self._health.holders
        # As a merge's output, it must sort after what it replaces.
        created_ns = max(pool.runtime.now_ns(), keys.created_ns(self._health.name.id) + 1)
        index_id = keys.timed_id(created_ns, pool.runtime.random(8))
        builder = IndexBuilder(pool.members.descriptor.pool_id, index_id, pool.settings.page_size)
        others = [node for node in pool.members.voters if node not in holders]
        upload = IndexUpload(pool, index_id, self._deadline.check, others, set(holders).issubset)
        count = 0
        async for rows in self._readable_pages():
            count += len(rows)
            for part in await pool.runtime.compute(builder.add, rows):
                await upload.put_part(part)
        if not count:
            return None
        parts, head = builder.finish()
        for part in parts:
            await upload.put_part(part)
        took = await upload.put_head(head)
        if not took.values.keys() >= set(holders):
            problem = "no index was given up: not every node took its readable rows"
            raise UnavailableError(problem, pool.name, took.describe())
        return IndexName(head.id, head.rows)

    async def _readable_pages(self) -> AsyncIterator[list[Row]]:
        if index := self._health.index:
            indexes, holders = self._pool.catalog.indexes, self._health.holders
            for number, page in enumerate(index.pages):
                if page not in self._lost:
                    yield (await indexes.pages(index, [number], holders))[number]
