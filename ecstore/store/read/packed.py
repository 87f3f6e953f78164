"""Reads many packed files, with one read for each run of neighbours in a pack."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

from ecstore.format import keys
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.keys import Entry
from ecstore.format.records import Pack
from ecstore.format.rows import Row
from ecstore.store.data.buffers import filled_bytes
from ecstore.store.data.layout import load_striped
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, read_payload
from ecstore.util.tasks import map_bounded, spawn, stop

T = TypeVar("T")

_FILES_PER_PLAN = 32768
_RUNS_HELD = 4
_RUNS_IN_BUDGET = 16
_GAP_SHARE = 128  # of the longest run: bytes between two files that are read to save a request


class Wanted(NamedTuple):
    """A listed file that will probably be read."""

    pool: Pool
    path: str
    entry: Entry
    digest_only: bool = False
    """Only a secret's digest lies in the pack."""


@dataclass(eq=False)
class _Run:
    pool: Pool
    first: Row
    end: int
    unread: int = 0
    following: "_Run | None" = None
    started: bool = False


class PackReads:
    """Nothing is read until a file is asked for. What is not planned is left to its `Reader`."""

    def __init__(self, longest_run: int | None = None) -> None:
        self._longest_run = longest_run
        self._runs: dict[tuple[str, int], _Run] = {}
        """By a file's pack and offset."""
        self._held: dict[_Run, asyncio.Task[bytes | None]] = {}

    async def each(
        self,
        work: Callable[[T], Awaitable[object]],
        items: Iterable[T],
        wants: Callable[[T], Iterable[Wanted]],
        at_once: int,
    ) -> None:
        """Apply `work` in the order of the packs or, if it is one at a time, in the order given."""
        rest = iter(items)
        while some := list(islice(rest, _FILES_PER_PLAN)):
            places = await self._plan([list(wants(item)) for item in some])
            if at_once > 1:
                some = [
                    item for _, item in sorted(zip(places, some, strict=True), key=itemgetter(0))
                ]
            try:
                await map_bounded(work, some, at_once)
            finally:
                held, self._held, self._runs = self._held, {}, {}
                await stop(held.values())

    async def fill(self, reader: Reader) -> Reader:
        """Give a reader its bytes, if they are in a run that can be read."""
        pack, offset = reader.manifest.pack, reader.manifest.offset
        if not pack or not (run := self._runs.pop((pack.id, offset), None)):
            return reader
        self._start(run)
        if run.following:
            self._start(run.following)
        run.unread -= 1
        reading = self._held.get(run)
        try:
            if reading and (data := await asyncio.shield(reading)) is not None:
                start = offset - run.first.offset
                reader.held = data[start : start + _stored_size(pack, reader.size)]
        finally:
            if not run.unread and reading and reading.done():
                self._held.pop(run, None)
        return reader

    async def _plan(self, wants: list[list[Wanted]]) -> list[tuple[str, int]]:
        """Returns the pack and offset at which each item begins to read."""
        rows = await _find_rows(each for wanted in wants for each in wanted)
        files: dict[tuple[str, int], tuple[Pool, Row, Pack]] = {}
        firsts = []
        for wanted in wants:
            places = []
            for each in wanted:
                row = rows.get(each)
                pack = row.place if row and isinstance(row.place, Pack) else None
                if row and pack and (pack.striping.secret or not each.digest_only):
                    places.append((pack.id, row.offset))
                    files[places[-1]] = each.pool, row, pack
            firsts.append(places[0] if places else ("", 0))
        run = None
        for place in sorted(files):
            pool, row, pack = files[place]
            end, longest = row.offset + _stored_size(pack, row.entry.size), self._longest(pool)
            if not (
                run
                and run.first.place == pack
                and row.offset - run.end <= longest // _GAP_SHARE
                and end - run.first.offset <= longest
            ):
                before, run = run, _Run(pool, row, end)
                if before:
                    before.following = run
            run.end, run.unread, self._runs[place] = max(run.end, end), run.unread + 1, run
        return firsts

    def _longest(self, pool: Pool) -> int:
        most = min(pool.settings.pack_size, pool.settings.memory_budget // _RUNS_IN_BUDGET)
        return min(most, self._longest_run or most)

    def _start(self, run: _Run) -> None:
        """Once only. The oldest runs make room, and their remaining files are read one by one."""
        if not run.started:
            run.started, self._held[run] = True, spawn(_read(run))
            excess = sum(each.end - each.first.offset for each in self._held)
            excess -= _RUNS_HELD * self._longest(run.pool)
            for old in [old for old, reading in self._held.items() if reading.done()]:
                if excess > 0:
                    excess -= old.end - old.first.offset
                    del self._held[old]


async def _read(run: _Run) -> bytes | None:
    """None if it fails: damage may touch only some of its files, and each has to say so itself."""
    pool, start = run.pool, run.first.offset
    with suppress(OSError):
        if striped := await load_striped(pool, pool.catalog.manifest_of(run.first)):
            return await filled_bytes(run.end - start, partial(read_payload, pool, striped, start))
    return None


async def _find_rows(wants: Iterable[Wanted]) -> dict[Wanted, Row | None]:
    rows: dict[Wanted, Row | None] = {}
    unknown: dict[Pool, list[Wanted]] = {}
    for each in wants:
        if each.entry.kind == keys.PACKED:
            rows[each] = await each.pool.catalog.indexes.find_row(each.path, each.entry)
            if rows[each] is None:  # another client listed it, or its index has been merged
                unknown.setdefault(each.pool, []).append(each)
    for pool, files in unknown.items():
        with suppress(OSError):  # each file's own lookup will say why
            await pool.members.connect()
            found, _ = await pool.catalog.lookup_many({each.path for each in files})
            rows |= {each: found[each.path].rows.get(each.entry) for each in files}
    return rows


def _stored_size(pack: Pack, size: int) -> int:
    return size + (DIGEST_SIZE if pack.striping.secret else 0)
