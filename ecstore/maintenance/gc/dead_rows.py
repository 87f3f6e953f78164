"""Drops dead rows, by merging the indexes that hold them into one without them."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from ecstore.format.keys import Entry, IndexName
from ecstore.format.rows import Row
from ecstore.maintenance.gc.renewal import Renewal
from ecstore.maintenance.gc.row_set import RowSet, identity
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.reports import GcReport
from ecstore.store.namespace.rows import Holders
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.merging import merge

FEW_ROWS = 2**15
"""So many are rewritten for even one that is dead."""

_REWRITTEN_PER_DROPPED = 8


@dataclass
class _Group:
    """The rows that can go if one set of indexes is merged."""

    dropped: bytearray = field(default_factory=bytearray)
    renewed: bytearray = field(default_factory=bytearray)
    renewed_loose: dict[str, Entry] = field(default_factory=dict)
    rows: int = 0
    versions: int = 0
    tombstones: int = 0


class DeadRows:
    def __init__(self, pool: Pool, survey: Survey, renewal: Renewal) -> None:
        self._pool = pool
        self._survey = survey
        self._renewal = renewal
        self._everyone = pool.members.quorum.everyone
        self._groups: dict[frozenset[IndexName], _Group] = defaultdict(_Group)

    def add(self, name: PathVersions, successor: Entry | None, old: list[Entry]) -> None:
        """Note those of a name's dead rows that may go. A spent tombstone has no successor."""
        if successor and not self._may_stand_in(name, successor):
            return
        # While a live version stays below it, the first tombstone tells when that was deleted.
        dates = successor and not successor.live and _leaves_live(name, successor, old)
        if successor and dates:
            old = [entry for entry in old if entry.order != successor.order]
        inputs = _inputs(name, successor, old)
        if not (old and all(self._everyone(self._survey.holders[index]) for index in inputs)):
            return
        group = self._groups[inputs]
        for entry in old:
            group.dropped += identity(name.rows[entry])
            group.rows += 1
            if not (successor and successor.order == entry.order):
                group.versions += entry.live
                group.tombstones += not entry.live
        if successor and self._renewal.is_needed(name, successor, old):
            if row := name.rows.get(successor):
                group.renewed += identity(row)
                group.dropped += b"" if dates else identity(row)
            else:
                group.renewed_loose[name.rows[old[0]].key] = successor

    async def drop(self, report: GcReport, *, purge: bool) -> None:
        chosen = list(self._groups) if purge else self._worthwhile()
        groups = [self._groups[inputs] for inputs in chosen]
        inputs = {index: self._survey.holders[index] for index in sorted(_union(chosen))}
        if inputs and not report.dry_run:
            await self._merge(inputs, groups)
        report.indexes += len(inputs)
        report.versions += sum(group.versions for group in groups)
        report.tombstones += sum(group.tombstones for group in groups)

    def _may_stand_in(self, name: PathVersions, successor: Entry) -> bool:
        # A lookup under way may have listed the names before a loose one came.
        settled = successor in name.rows or self._survey.expiry.copies_expired(name, successor)
        return settled and self._everyone(name.holders[successor])

    def _worthwhile(self) -> list[frozenset[IndexName]]:
        """Leaves out the largest indexes, until enough of what is rewritten is dead."""
        chosen = list(self._groups)
        while inputs := _union(chosen):
            dropped = sum(self._groups[each].rows for each in chosen)
            if sum(x.rows for x in inputs) <= max(FEW_ROWS, _REWRITTEN_PER_DROPPED * dropped):
                break
            largest = max(inputs, key=lambda index: (index.rows, index.id))
            chosen = [each for each in chosen if largest not in each]
        return chosen

    async def _merge(self, inputs: Holders, groups: list[_Group]) -> None:
        dropped = RowSet(group.dropped for group in groups)
        renewed = RowSet(group.renewed for group in groups)
        loose = {key: entry for group in groups for key, entry in group.renewed_loose.items()}

        def edit(name: PathVersions) -> Iterator[Row]:
            rows = list(name.rows.values())
            for row in rows:
                if row not in dropped:
                    yield row
                if not row.entry.live and row in renewed:
                    yield self._renewal.row(row.key, row.entry)
            if tombstone := loose.get(rows[0].key):
                yield self._renewal.row(rows[0].key, tombstone)

        await merge(self._pool, inputs, self._survey.deadline, edit, enough=self._everyone)


def _inputs(name: PathVersions, successor: Entry | None, old: list[Entry]) -> frozenset[IndexName]:
    """With the successor's, so that a listing which shows only the output shows the successor."""
    shown = name.indexes.get(successor, []) if successor else []
    return frozenset([*shown, *(index for entry in old for index in name.indexes[entry])])


def _leaves_live(name: PathVersions, successor: Entry, old: list[Entry]) -> bool:
    return any(entry.live and entry < successor for entry in name.holders.keys() - old)


def _union(sets: Collection[frozenset[IndexName]]) -> frozenset[IndexName]:
    return frozenset[IndexName]().union(*sets)
