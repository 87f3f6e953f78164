"""Counts what is still wanted of each pack, and so finds those to delete and those to rewrite."""

from collections.abc import Collection
from dataclasses import dataclass

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.records import Pack
from ecstore.format.rows import Row
from ecstore.maintenance.gc.row_set import RowSet
from ecstore.maintenance.gc.survey import Survey
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool

_LIST_BYTES = 32  # about what a file adds to its pack's closing list


@dataclass(slots=True)
class PackUse:
    pack: Pack
    files: int = 0
    size: int = 0
    first: str = ""
    last: str = ""
    """These four describe its wanted rows."""
    exposes: bool = False
    """It holds in the clear a file that has been recoded to be secret."""
    unsettled: bool = False
    """Some node lacks one of its wanted rows, or one of them is being relocated."""

    def is_due(self, *, purge: bool) -> bool:
        mostly_dead = 2 * self.size < self.pack.size
        return 0 < self.files < self.pack.files and (purge or self.exposes or mostly_dead)


class PackUses:
    """Give it every name of one survey: an index holds all of a pack's wanted rows, or none."""

    def __init__(self, pool: Pool, survey: Survey) -> None:
        self.dead_rows = RowSet()
        self._pool = pool
        self._survey = survey
        self._uses: dict[str, PackUse] = {}

    def add(self, name: PathVersions, dead: Collection[Entry]) -> None:
        for entry, row in name.rows.items():
            if not (use := self._use_of(row)):
                continue
            if entry in dead:
                self.dead_rows.add(row)
                continue
            use.files += 1
            use.size += entry.size + _LIST_BYTES
            use.first, use.last = min(use.first or row.key, row.key), max(use.last, row.key)
            use.unsettled |= not self._may_relocate(name, entry)

    async def exposes(self, name: PathVersions, entry: Entry) -> bool:
        """Note if a dead row is the plain form of a secret. It must then stay, as the only sign."""
        use = self._use_of(name.rows[entry])
        if use is None or use.pack.striping.secret:
            return False
        for later in name.holders:
            recoded = later.write == entry.write and later.generation > entry.generation
            if recoded and later.kind in (keys.STRIPED, keys.PACKED):
                manifest = (await self._pool.catalog.read_copies(name, later)).first
                if manifest is None:
                    return True
                if manifest.striping and manifest.striping.secret:
                    use.exposes = True
                    return True
        return False

    def unwanted(self) -> list[str]:
        return [pack_id for pack_id, use in self._uses.items() if not use.files]

    def due(self, *, purge: bool) -> list[PackUse]:
        due = (use for use in self._uses.values() if use.is_due(purge=purge))
        return sorted(due, key=lambda use: (use.first, use.pack.id))

    def _may_relocate(self, name: PathVersions, entry: Entry) -> bool:
        """To relocate a row that only a minority holds would publish it."""
        if len(name.holders) > 1 and any(e > entry for e in name.holders if e.order == entry.order):
            return False
        on_every_voter = self._pool.members.quorum.everyone(name.holders[entry])
        return on_every_voter and not self._survey.on_a_minority(name, entry)

    def _use_of(self, row: Row) -> PackUse | None:
        """None unless the row leads to a pack of which something is left."""
        pack = row.place
        if not (isinstance(pack, Pack) and pack.id in self._survey.shards):
            return None
        if pack.id not in self._uses:
            self._uses[pack.id] = PackUse(pack)
        return self._uses[pack.id]
