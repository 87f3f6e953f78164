"""Finds the versions that a relocation must not leave behind, and gives each as a row."""

from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import Features
from ecstore.format.rows import Row, sort_key
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.records import no_copy
from ecstore.store.namespace import retention
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions, require_known
from ecstore.store.pool import Pool
from ecstore.store.read.verdict import judge
from ecstore.store.write.settling import settle_row
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


class Found(NamedTuple):
    row: Row
    is_needed: bool
    was_recoded: bool = False
    """Then a pack may hold in the clear what has since been made secret."""
    is_newer: bool = False
    """Its manifest has fields from a later release, which the row lacks."""


def needed(pool: Pool, name: PathVersions) -> list[Entry]:
    """The versions that a user may open, and those that a vote without a minority would show.

    It goes by no clock, so a kept version counts until gc has removed it.
    """
    found = retention.distinct(name)
    settled = (
        i for i, entry in enumerate(found) if pool.members.quorum.can_write(name.holders[entry])
    )
    return found[: max(next(settled, len(found)) + 1, len(retention.restorable(pool, name)))]


class Sources:
    """One scan."""

    def __init__(
        self,
        pool: Pool,
        failed: Callable[[str, StorageError, bool], None],
        *,
        read_only: bool,
    ) -> None:
        """`failed` hears of each manifest that cannot be read, and whether it is current."""
        self.saw_one_state = True
        """False once it has listed the indexes again: a new one's earlier rows are then unseen."""
        self._pool = pool
        self._failed = failed
        self._read_only = read_only
        self._deadline = pool.catalog.rows_deadline("")
        self._settled: set[IndexName] = set()

    async def scan(self, path: str) -> AsyncGenerator[Found, None]:
        """Every needed version that has shards, and the other rows that point into packs."""
        pool = self._pool
        scan = await pool.catalog.scan(path, Scope.of_tree(path), everyone=True)
        listed = scan.rows.holders
        async for chunk in scan.names():
            self.saw_one_state = scan.rows.holders is listed
            loose: list[tuple[PathVersions, Entry]] = []
            for name in chunk:
                entries = needed(pool, name)
                for entry in entries:
                    require_known(entry)
                    await self._settle_relocation(name, entry)
                    if entry.kind == keys.STRIPED and entry not in name.rows:
                        loose.append((name, entry))
                for entry, row in name.rows.items():
                    if entry.kind == keys.PACKED or (row.place and entry in entries):
                        yield Found(row, entry in entries, _was_recoded(name, entry))
            for read in await map_bounded(self._read_loose, loose, NAMES_AT_ONCE):
                if read:
                    yield read

    async def _settle_relocation(self, name: PathVersions, entry: Entry) -> None:
        """Until a majority holds a relocation, a vote may show the copy that it was made from."""
        if self._read_only or entry not in name.rows or len(name.holders) == 1:
            return
        is_relocation = any(other.order == entry.order for other in name.holders if other < entry)
        if is_relocation and not self._pool.members.quorum.can_write(name.holders[entry]):
            with using_reserve():
                await settle_row(self._pool, name, entry, self._deadline, self._settled)

    async def _read_loose(self, version: tuple[PathVersions, Entry]) -> Found | None:
        pool, (name, entry) = self._pool, version
        copies = await pool.catalog.read_copies(name, entry)
        subject = pool.catalog.full_path(name.path or name.prefix)
        if manifest := copies.first:
            fields = manifest.digest, manifest.mode, manifest.striping, 0, manifest.attributes
            is_newer = bool(manifest.model_extra) or manifest.features != Features()
            return Found(Row(sort_key(manifest.path), entry, *fields), True, is_newer=is_newer)
        error = no_copy("its manifest", subject, copies)
        if verdict := await judge(pool, name.prefix, entry, error, subject):
            self._failed(subject, verdict, entry == name.newest)
        return None


def _was_recoded(name: PathVersions, entry: Entry) -> bool:
    later = (each for each in name.holders if each.live and each.write == entry.write)
    return any(each.generation > entry.generation for each in later)
