"""Relocates the wanted files of packs into fresh ones, so that the old packs can go."""

import errno
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from ecstore.errors import cause
from ecstore.format.keys import Entry
from ecstore.format.records import Pack
from ecstore.format.rows import Row, Span, path_of
from ecstore.maintenance.gc.pack_use import PackUse
from ecstore.maintenance.gc.row_set import RowSet
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.relocation.repack import read_files, stage_file
from ecstore.maintenance.reports import GcReport
from ecstore.store.namespace.scan import Cursor
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change, shards_of

_ROWS_IN_MEMORY = 2**16
_ROWS_PER_INDEX = 2**14
_BYTES_PER_INDEX = 64 * 2**20


class Repacker:
    def __init__(self, pool: Pool, survey: Survey, dead: RowSet, report: GcReport) -> None:
        self.written: list[str] = []
        """The ids of the packs that it has published."""
        self._pool = pool
        self._survey = survey
        self._dead = dead
        self._report = report

    async def run(self, due: list[PackUse]) -> None:
        """A pack that cannot be rewritten stays as it is, and is named in the report."""
        for use in (use for use in due if use.unsettled):
            self._postpone(use, "the nodes do not agree on its files; run 'ecstore repair'")
        due = [use for use in due if not use.unsettled]
        if self._report.dry_run:
            return self._estimate(due)
        for lot in _lots(due, lambda use: use.files / _ROWS_IN_MEMORY):
            rows = await self._wanted_rows(lot)
            for sources in _lots(lot, _share_of_an_index):
                await self._relocate(sources, rows)
        return None

    async def _wanted_rows(self, uses: list[PackUse]) -> dict[str, list[Row]]:
        found: dict[str, list[Row]] = {use.pack.id: [] for use in uses}
        cursor = Cursor(Span(uses[0].first, max(use.last for use in uses) + "\0"))
        while not cursor.at_end:
            for name in (await cursor.advance(self._survey.rows)).values():
                for row in name.rows.values():
                    pack = row.place
                    if isinstance(pack, Pack) and pack.id in found and row not in self._dead:
                        found[pack.id].append(row)
        return found

    async def _relocate(self, sources: list[PackUse], rows: dict[str, list[Row]]) -> None:
        batch, changes = Batch(self._pool, publishes=False), list[Change]()
        staged = list(sources)
        try:
            for use in sources:
                try:
                    striped, contents = await read_files(self._pool, rows[use.pack.id])
                except OSError as error:
                    staged.remove(use)
                    self._postpone(use, cause(error))
                    continue
                for row, content in contents:
                    changes.append(change := await stage_file(batch, striped, row, content))
                    change.precondition = partial(self._require_listed, row.entry)
            if changes:
                await batch.commit(changes)
        except (OSError, ValueError) as error:
            for use in staged:
                self._postpone(use, cause(error))
        else:
            self._report.repacked += len(staged)
            self.written += [stored.draft.version_id for stored in shards_of(changes)]
        finally:
            await batch.abort()

    def _require_listed(self, entry: Entry, name: PathVersions) -> None:
        """A row that another gc has dropped must not come back, however long this one took."""
        self._survey.deadline.check()
        if entry not in name.holders:
            raise OSError(errno.ESTALE, "Another gc has removed one of its files meanwhile")

    def _estimate(self, due: list[PackUse]) -> None:
        self._report.repacked += len(due)
        self._report.packs += len(due)
        for use in due:
            dead_share = max(0, 1 - use.size / use.pack.size)
            self._report.bytes_freed += int(self._survey.stored_bytes(use.pack.id) * dead_share)

    def _postpone(self, use: PackUse, why: str) -> None:
        path = self._pool.catalog.full_path(path_of(use.first))
        self._report.postponed.append(f"the pack that holds {path!r} keeps its dead bytes: {why}")


def _share_of_an_index(use: PackUse) -> float:
    return max(use.files / _ROWS_PER_INDEX, use.size / _BYTES_PER_INDEX)


def _lots(uses: Iterable[PackUse], share: Callable[[PackUse], float]) -> Iterator[list[PackUse]]:
    """Each lot ends once its shares add up to one."""
    lot, total = [], 0.0
    for use in uses:
        lot.append(use)
        if (total := total + share(use)) >= 1:
            yield lot
            lot, total = [], 0.0
    if lot:
        yield lot
