"""Relocates the wanted files of packs into fresh ones, so that the old packs can go."""

import errno
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

from blake3 import blake3

from ecstore.errors import DataLossError, UnavailableError, cause
from ecstore.format import keys
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.keys import Entry
from ecstore.format.records import MAX_PACK_BYTES, Metadata, Pack
from ecstore.format.rows import Row, Span, path_of
from ecstore.maintenance.gc.pack_use import PackUse
from ecstore.maintenance.gc.row_set import RowSet
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.reports import GcReport
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.namespace.scan import Cursor
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.reader import read_payload
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change, shards_of
from ecstore.store.write.writer import Writer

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
                    striped, contents = await self._read(rows[use.pack.id])
                except OSError as error:
                    staged.remove(use)
                    self._postpone(use, cause(error))
                    continue
                for row, content in contents:
                    changes.append(await self._stage(batch, striped, row, content))
            if changes:
                await batch.packer.flush()
                self._require_whole(changes)
                await batch.commit(changes)
        except (OSError, ValueError) as error:
            for use in staged:
                self._postpone(use, cause(error))
        else:
            self._report.repacked += len(staged)
            self.written += [stored.draft.version_id for stored in shards_of(changes)]
        finally:
            await batch.abort()

    async def _read(self, rows: list[Row]) -> tuple[Striped, list[tuple[Row, memoryview]]]:
        """One pack's wanted files, from one read, each checked against its digest."""
        pool = self._pool
        striped = cast(Striped, await load_striped(pool, pool.catalog.manifest_of(rows[0])))
        trailer = DIGEST_SIZE * striped.striping.secret
        start = min(row.offset for row in rows)
        end = max(row.offset + row.entry.size for row in rows) + trailer
        payload = memoryview(bytearray(end - start))
        await read_payload(pool, striped, start, payload)

        def checked(row: Row) -> tuple[Row, memoryview]:
            held = payload[row.offset - start :][: row.entry.size + trailer]
            content = held[: row.entry.size]
            if blake3(content).hexdigest() != (row.digest or held[row.entry.size :].hex()):
                raise DataLossError(f"{path_of(row.key)!r} does not match its digest", pool.name)
            return row, content

        return striped, await pool.runtime.compute(list, map(checked, rows), size=len(payload))

    async def _stage(self, batch: Batch, source: Striped, row: Row, content: memoryview) -> Change:
        """A secret is coded afresh, as any write codes it."""
        entry, path = row.entry, path_of(row.key)
        async with Writer(self._pool, path, source.code, holds=MAX_PACK_BYTES) as writer:
            await writer.finish(content)
            metadata = Metadata(entry.mtime_ns, row.mode, entry.type, row.attributes)
            change = await batch.stage(writer, metadata)
        if change.kind != keys.PACKED:
            raise ValueError(f"{path!r} is larger than this client's segments")
        change.relocates, change.precondition = entry, partial(self._require_listed, entry)
        return change

    def _require_listed(self, entry: Entry, name: PathVersions) -> None:
        """A row that another gc has dropped must not come back, however long this one took."""
        self._survey.deadline.check()
        if entry not in name.holders:
            raise OSError(errno.ESTALE, "Another gc has removed one of its files meanwhile")

    def _require_whole(self, changes: list[Change]) -> None:
        """A write may miss a node, but a relocation must not leave a file weaker than it was."""
        for stored in shards_of(changes):
            if missed := not stored.error and stored.draft.shards.missed:
                raise UnavailableError("not every node took its shard", self._pool.name, missed)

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
