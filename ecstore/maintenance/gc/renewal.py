"""Writes a tombstone again, as a row whose age starts anew.

A slow merge or repair may bring back what gc has just removed, and the tombstone must outlast it.
"""

from collections.abc import Iterable

from blake3 import blake3

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.rows import Row
from ecstore.maintenance.gc.survey import Survey
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.index_upload import NewIndex


class Renewal:
    def __init__(self, pool: Pool, survey: Survey) -> None:
        self._pool = pool
        self._survey = survey
        self._salt = pool.runtime.random(8)

    def is_needed(self, name: PathVersions, successor: Entry, old: Iterable[Entry]) -> bool:
        """Before these versions go. A younger tombstone among them may itself be a renewal."""

        def is_younger(entry: Entry) -> bool:
            if entry in name.rows:
                return keys.created_ns(entry.version_id) > keys.created_ns(successor.version_id)
            return not self._survey.expiry.copies_expired(name, entry)

        return not successor.live and any(entry.live or is_younger(entry) for entry in old)

    def row(self, key: str, tombstone: Entry) -> Row:
        """The same each time that it is asked for."""
        expiry, old_id = self._survey.expiry, tombstone.version_id
        # By the later clock, or a slow one here would make it old from the start.
        now = max(expiry.now, expiry.median_now, keys.created_ns(old_id) + 1)
        version_id = keys.timed_id(now, blake3(self._salt + old_id.encode()).digest(8))
        return Row(key, tombstone._replace(version_id=version_id))

    async def publish(self, tombstones: Iterable[Row]) -> None:
        """Renew these in an index of their own. Raises unless every voter took it."""
        pool, members = self._pool, self._pool.members
        everyone = members.quorum.everyone
        index = NewIndex(pool, pool.runtime.timed_id(), self._survey.deadline.check, everyone)
        await index.add(sorted(self.row(row.key, row.entry) for row in tombstones))
        took = await index.publish(await index.store_parts())
        if not everyone(took.values):
            problem = "not every node took their tombstones again"
            raise not_taken(problem, pool.name, members.describe(took), len(full_nodes(took)))
