"""Publishes many changes in one index: shards first, then the index, then reclaiming."""

import asyncio
import errno
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

from ecstore.errors import describe_answers
from ecstore.format import keys
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import NO_METADATA, Manifest, Metadata, Slot
from ecstore.format.rows import Row, sort_key
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import may_use_reserve, using_reserve
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.cluster.requests import Answers
from ecstore.store.namespace import retention
from ecstore.store.namespace.rows import Holders
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write import merging
from ecstore.store.write.index_upload import NewIndex
from ecstore.store.write.packing import Stored
from ecstore.store.write.preconditions import Precondition
from ecstore.store.write.publish import Order, new_entry, successor_order, warn_of_missed
from ecstore.store.write.reclaim import LooseUnderRows, find_places, reclaim_shards
from ecstore.store.write.settling import settle_all

log = logging.getLogger(__name__)

_CROWD_WAIT_SECONDS = 2.0
_MOST_BYTES = Manifest.MAX_BYTES


@dataclass(slots=True, eq=False)
class Change:
    """A write or a delete that waits for an index."""

    path: str
    kind: str
    size: int = 0
    metadata: Metadata = NO_METADATA
    digest: str | None = None
    stored: Stored | None = None
    offset: int = 0
    precondition: Precondition | None = None
    order: Order | None = None
    """None puts a write above every version, and a delete just above the live one."""
    relocates: Entry | None = None
    """The version whose bytes these are. It keeps its place in the order, and its times."""
    entry: Entry | None = None
    """Set once it has its place in the order."""
    error: OSError | None = None

    def new_entry(self, pool: Pool, order: Order) -> Entry:
        own = self.stored if self.kind == keys.STRIPED else None
        version_id = own.draft.version_id if own else pool.runtime.timed_id()
        return new_entry(pool, self.path, order, version_id, self.kind, self.size, self.metadata)

    def row(self, entry: Entry) -> Row:
        place, (_, mode, _, attributes) = self.stored.place if self.stored else None, self.metadata
        return Row(sort_key(self.path), entry, self.digest, mode, place, self.offset, attributes)


class Publisher:
    """Writes one batch's indexes, one at a time."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._members = pool.members
        self._unsettled: dict[str, Entry] = {}
        """Its rows that may be on a minority, where a later vote need not show them."""
        self._outranked = LooseUnderRows(pool)

    async def publish(self, changes: Sequence[Change], *, atomic: bool) -> None:
        """A change that fails alone gets its `error`, unless that is to fail them all.

        What fails them all is raised. It may then have taken effect, but only for all.
        """
        pool, deadline = self._pool, self._pool.catalog.rows_deadline("")
        seen, listed = await self._look_up({change.path for change in changes})
        await self._check_shards(changes)
        relied_on = [seen[c.path] for c in changes if _relies_on_newest(c, seen[c.path])]
        await settle_all(pool, relied_on, "", deadline, to_remove=True)
        rows = self._rows(changes, seen, atomic)
        changes = [change for change in changes if not change.error]
        if not rows:
            return
        name, holders = await self._put_index(rows, changes, deadline)
        deadline.check()
        missed = holders.problems()
        for stored in shards_of(changes):
            stored.draft.check_still_stored()
            missed |= stored.draft.shards.left_behind()
        await self._reclaim(changes, seen, list(holders.values))
        if missed:
            log.warning("%d changes missed nodes: %s", len(rows), describe_answers(missed))
            warn_of_missed(pool, missed)
        await merging.merge_if_due(pool, name, listed)

    async def _look_up(self, paths: set[str]) -> tuple[dict[str, PathVersions], Holders]:
        pool = self._pool
        seen, listed = await pool.catalog.lookup_many(paths, everyone=True)
        if len(listed) >= merging.CROWD:
            await asyncio.sleep(_CROWD_WAIT_SECONDS * pool.runtime.random(1)[0] / 256)
            await merging.thin_crowd(pool)
            return await pool.catalog.lookup_many(paths, everyone=True)
        return seen, listed

    async def _check_shards(self, changes: Sequence[Change]) -> None:
        for stored in shards_of(change for change in changes if change.relocates):
            stored.draft.shards.must_be_whole = True
        for stored in shards_of(changes):
            try:
                if not stored.error:
                    await stored.draft.check_stored()
            except OSError as error:
                stored.error = error

    def _rows(
        self, changes: Sequence[Change], seen: dict[str, PathVersions], atomic: bool
    ) -> list[Row]:
        """Each joins its name, so that a later change of that path is checked against it."""
        rows = []
        for change in changes:
            name = seen[change.path]
            try:
                row = self._row(change, name)
            except (OSError, ValueError) as error:
                if atomic:
                    raise
                change.error = (
                    error if isinstance(error, OSError) else OSError(errno.EINVAL, str(error))
                )
            else:
                name.holders[row.entry], name.rows[row.entry] = [], row
                change.entry = row.entry
                rows.append(row)
        return sorted(rows, key=itemgetter(0, 1))

    def _row(self, change: Change, name: PathVersions) -> Row:
        pool, stored, attributes = self._pool, change.stored, change.metadata.attributes
        if stored and stored.error:
            raise stored.error
        if attributes and attributes.xattrs and len(attributes.model_dump_json()) > _MOST_BYTES:
            raise ValueError(f"its attributes are over {_MOST_BYTES >> 20} MiB")
        if change.precondition:
            change.precondition(name)
        if change.relocates:
            version_id = keys.relocated_id(change.relocates.version_id, pool.runtime.random(5))
            return change.row(change.relocates._replace(version_id=version_id))
        return change.row(change.new_entry(pool, change.order or self._order(change, name)))

    def _order(self, change: Change, name: PathVersions) -> Order:
        if change.kind != keys.TOMBSTONE:
            known = filter(None, (name.newest, self._unsettled.get(change.path)))
            return successor_order(self._pool, max(known, default=None))
        if (live := name.live) is None:
            raise self._pool.catalog.not_found(change.path)
        return live.stamp, live.write_id, keys.MOVED  # so that a write made meanwhile survives

    async def _put_index(
        self, rows: list[Row], changes: Sequence[Change], deadline: Deadline
    ) -> tuple[IndexName, Answers[Slot]]:
        pool, drafts = self._pool, [stored.draft for stored in shards_of(changes)]

        def guard() -> None:
            for each in (deadline, *(draft.deadline for draft in drafts)):
                each.check()

        index = NewIndex(pool, pool.runtime.timed_id(), guard)
        unsettled = {change.path: change.entry for change in changes if change.entry}
        with using_reserve(may_use_reserve() or not any(row.entry.live for row in rows)):
            try:
                await index.add(rows)
                head = await index.store_parts()
            except ValueError as error:
                raise OSError(errno.EFBIG, f"Not stored: {error}", pool.name) from None
            for draft in drafts:
                draft.publishing = True
            self._unsettled |= unsettled
            try:
                holders = await index.publish(head)
            finally:
                for path in unsettled:
                    pool.recent.forget(path)
        if not self._members.quorum.can_write(holders.values):
            problem = "too few nodes took the change, so it may or may not take effect"
            answers = self._members.describe(holders)
            raise not_taken(problem, pool.name, answers, len(full_nodes(holders)))
        for path in unsettled:
            del self._unsettled[path]
        return IndexName(head.id, head.rows), holders

    async def _reclaim(
        self, changes: Sequence[Change], seen: dict[str, PathVersions], nodes: list[NodeClient]
    ) -> None:
        striped: dict[Entry, PathVersions] = {}
        manifests: set[str] = set()
        for change in changes:
            name = seen[change.path]
            if change.relocates:  # its shards are the caller's to remove, since a pack has others
                if change.relocates in name.loose:
                    manifests.add(name.prefix + str(change.relocates))
            elif change.entry and len(name.holders) > 1:
                for entry in retention.reclaimable(self._pool, name, change.entry):
                    if entry.kind == keys.STRIPED:
                        striped[entry] = name
                    if entry not in name.rows:
                        manifests.add(name.prefix + str(entry))
        places = await find_places(self._pool, ((name, entry) for entry, name in striped.items()))
        data_ids = [name.data_id(entry) for entry, name in striped.items()]
        await reclaim_shards(self._pool, data_ids, nodes, places)
        await self._outranked.remove_due()
        self._outranked.add(sorted(manifests), nodes)


def _relies_on_newest(change: Change, name: PathVersions) -> bool:
    """A delete that finds nothing does. So does a relocation, or it would split a transaction."""
    if change.relocates:
        return change.relocates == name.newest and change.relocates in name.rows
    return change.kind == keys.TOMBSTONE and not name.live


def shards_of(changes: Iterable[Change]) -> list[Stored]:
    return list(dict.fromkeys(change.stored for change in changes if change.stored))
