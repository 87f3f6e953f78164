"""Relocates the versions that a policy picks: new shards, then an index, then the old shards go."""

import errno
from collections.abc import Callable, Collection, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import cast

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from ecstore.errors import DataLossError, StorageError, cause
from ecstore.format.keys import Entry
from ecstore.format.records import Pack, Slot, UnsupportedFormatError
from ecstore.format.rows import Row, path_of
from ecstore.maintenance.relocation.rings import bytes_by_slot, bytes_moved
from ecstore.maintenance.relocation.shards import Move, Moved, store_again
from ecstore.maintenance.relocation.sources import Found, Sources, needed
from ecstore.maintenance.reports import RelocationReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.nodes.client.room import spare_bytes
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.placement import Placement
from ecstore.store.cluster.quorum import none_needed
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.data.shards import delete_shards
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change
from ecstore.store.write.slot_choice import Unfit, unfit_slots
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_ROUND_BYTES = 2**28
_ROUND_MOVES = 256
_CLUSTER_FACTOR = 32
_ROUND_ROWS = 2**14
_ROWS_IN_MEMORY = 2**17
_SCAN_SHARE_OF_GRACE = 1 / 8  # it gives up at a quarter

Policy = Callable[[Striped], Placement | None]
"""Where a version or a pack should lie, or None to leave it. Each is asked about once in a scan."""


@dataclass(frozen=True)
class RelocationOptions:
    dry_run: bool = False
    runner: Runner = run_here
    callback: Callback = DEFAULT_CALLBACK
    """It hears of the bytes that have been moved."""


@dataclass(slots=True)
class _PackRows:
    seen: int = 0
    was_recoded: bool = False
    is_decided: bool = False
    move: Move | None = None


@dataclass
class _Round:
    moves: list[Move] = field(default_factory=list)
    size: int = 0
    rows: int = 0


class _OvertakenError(OSError):
    """The version was superseded, or relocated by someone else."""


class Relocator:
    def __init__(
        self, pool: Pool, options: RelocationOptions, leaving: Collection[int] = ()
    ) -> None:
        """`leaving` adds slots to those that are marked so."""
        self._leaving = leaving
        self.report = RelocationReport(dry_run=options.dry_run)
        self.picked = 0
        """How many versions and packs the scans have had to move."""
        self.can_go_on = False
        """Whether another scan may get further than the last."""
        self._pool = pool
        self._options = options
        self._batch = Batch(pool, publishes=False)
        self._scale = 1 if options.runner is run_here else _CLUSTER_FACTOR
        self._round_bytes = _ROUND_BYTES * self._scale
        self._round = _Round()
        self._full: set[int] = set()
        self._spare: dict[int, float] = {}
        """The bytes that each slot which can tell has room for, after the moves planned so far."""
        self._packs: dict[str, _PackRows] = {}
        self._rows_awaited = 0
        self._most_rows = _ROWS_IN_MEMORY
        self._has_put_off = False

    @property
    def staying(self) -> list[Slot]:
        slots = self._pool.members.descriptor.staying
        return [slot for slot in slots if slot.id not in self._leaving]

    def has_room(self, slot: int, size: float) -> bool:
        return size <= 0 or size <= self._spare.get(slot, size)

    def unfit(self, striped: Striped) -> dict[int, Unfit]:
        """A voter that is filled to the last byte could not take the index that ends the move."""
        size = max(bytes_by_slot(striped).values())
        low = {slot: Unfit.NEARLY_FULL for slot in self._spare if not self.has_room(slot, size)}
        return low | dict.fromkeys(self._full, Unfit.FULL) | unfit_slots(self._pool)

    def start_over(self) -> None:
        """Forget the failures so far, since the scans that follow try those versions again."""
        report = self.report
        report.errors, report.lost, report.unavailable, report.warnings = {}, {}, [], []
        self.picked, self.can_go_on = 0, False

    async def scan(self, policy: Policy, path: str = "") -> None:
        pool, self._packs, self._rows_awaited = self._pool, {}, 0
        self._has_put_off, packs_before = False, self.report.packs
        sources = Sources(pool, self._note_failure, read_only=self._options.dry_run)
        end = pool.runtime.steady() + pool.members.descriptor.grace_seconds * _SCAN_SHARE_OF_GRACE
        await self._measure_room()
        try:
            async with aclosing(sources.scan(path)) as scan:
                async for found in scan:
                    if isinstance(found.row.place, Pack):
                        await self._gather(found, found.row.place, policy)
                    elif move := await self._plan(found, policy):
                        await self._add(move)
                    if self.can_go_on and pool.runtime.steady() > end:
                        break
                else:
                    for pack in self._packs.values():
                        await self._release(pack, saw_all=sources.saw_one_state and not path)
            await self._run_round()
            if self._has_put_off and self.report.packs == packs_before:
                self._most_rows *= 2  # or those that fail would keep the others waiting for ever
        finally:
            await self._batch.abort()

    async def _measure_room(self) -> None:
        members = self._pool.members
        nodes = {node: slot.id for slot in self.staying if (node := members.nodes.get(slot.id))}
        spaces = await members.ask_all(
            lambda node: node.call(lambda driver: driver.space()), none_needed, nodes
        )
        self._spare = {nodes[k]: spare_bytes(*space) for k, space in spaces.values.items() if space}

    async def _gather(self, found: Found, pack: Pack, policy: Policy) -> None:
        """A pack's rows lie anywhere among the names, and one index must publish them all."""
        rows = self._packs.setdefault(pack.id, _PackRows())
        rows.seen += 1
        rows.was_recoded |= found.was_recoded and not found.is_needed
        if found.is_needed and rows.move:
            rows.move.rows.append(found.row)
        elif found.is_needed and not rows.is_decided:
            rows.is_decided = True
            if self._rows_awaited >= self._most_rows:
                self.can_go_on = self._has_put_off = True
            elif move := await self._plan(found, policy):
                rows.move = move
                self._rows_awaited += pack.files
        if rows.seen == pack.files:
            await self._release(rows, saw_all=True)

    async def _release(self, rows: _PackRows, *, saw_all: bool) -> None:
        if move := rows.move:
            rows.move, pack = None, cast(Pack, move.rows[0].place)
            self._rows_awaited -= pack.files
            mostly_dead = 2 * sum(row.entry.size for row in move.rows) < pack.size
            move.repack = len(move.rows) < pack.files and (mostly_dead or rows.was_recoded)
            move.frees_source = saw_all
            await self._add(move)

    async def _plan(self, found: Found, policy: Policy) -> Move | None:
        """In a dry run it is counted here, and there is nothing to move."""
        row = found.row
        try:
            striped = await self._striped(row)
            if (placement := policy(striped)) is None:
                return None
            if found.is_newer:
                raise UnsupportedFormatError("manifests of a later release")
        except (StorageError, UnsupportedFormatError, ValueError) as error:
            await self._fail([row], error)
            return None
        self.picked += 1
        held = bytes_by_slot(striped)
        for slot, size in (bytes_by_slot(striped, placement) - held).items():
            if slot in self._spare:
                self._spare[slot] -= size
        move = Move([row], placement, held.total())
        if not self._options.dry_run:
            return move
        self._count(move, striped)
        return None

    async def _add(self, move: Move) -> None:
        waiting = self._round
        waiting.moves.append(move)
        waiting.size, waiting.rows = waiting.size + move.size, waiting.rows + len(move.rows)
        is_many = len(waiting.moves) >= _ROUND_MOVES * self._scale or waiting.rows >= _ROUND_ROWS
        if is_many or waiting.size >= self._round_bytes:
            await self._run_round()
            await self._measure_room()

    async def _run_round(self) -> None:
        """Both copies take room until it ends, so rounds get smaller if nodes fill up."""
        moves, self._round = self._round.moves, _Round()
        results = await self._options.runner(self._pool, store_again, moves)
        changes = [await self._batch.take_over(x.parcel) if x.parcel else [] for x in results]
        for change in chain(*changes):
            change.precondition = partial(self._require_needed, cast(Entry, change.relocates))
        with using_reserve():  # moving shards off is how full nodes get room
            await self._batch.flush()
        self._batch.failures.clear()
        outcomes = zip(moves, results, changes, strict=True)
        await map_bounded(lambda each: self._conclude(*each), outcomes, NAMES_AT_ONCE)
        if full := {slot for moved in results for slot in moved.full}:
            self.can_go_on |= len(moves) > 1 or not full <= self._full
            self._full |= full
            self._round_bytes = min(self._round_bytes, sum(move.size for move in moves)) // 4
        elif any(not moved.failures for moved in results):
            self._round_bytes = min(2 * self._round_bytes + 1, _ROUND_BYTES * self._scale)

    def _require_needed(self, entry: Entry, name: PathVersions) -> None:
        """A version that gc has dropped must not come back, nor a rival's relocation be undone."""
        if entry not in needed(self._pool, name):
            raise _OvertakenError(errno.ESTALE, "It was changed meanwhile")

    async def _conclude(self, move: Move, moved: Moved, changes: list[Change]) -> None:
        errors = [change.error for change in changes]
        if failure := next((e for e in errors if e and not isinstance(e, _OvertakenError)), None):
            moved.failures.append((move.rows, failure))
        for rows, error in moved.failures:
            await self._fail(rows, error)
        if published := sum(bool(change.entry) and not change.error for change in changes):
            source = await self._striped(move.rows[0])
            self._count(move, source)
            if move.frees_source and published == len(move.rows):  # else a row still leads to it
                await self._reclaim(source)
        self.can_go_on |= bool(errors) and not failure

    async def _reclaim(self, source: Striped) -> None:
        nodes = self._pool.members.nodes
        holders = [nodes[slot] for slot in source.striping.slots if slot in nodes]
        await delete_shards(self._pool, source.id, holders)

    def _count(self, move: Move, source: Striped) -> None:
        report, sent = self.report, bytes_moved(source, move.placement)
        if move.repack:
            kept = sum(row.entry.size for row in move.rows)
            sent = move.size * kept // source.size
        else:
            report.bytes_copied += move.size - sent
        held, staying = bytes_by_slot(source), {slot.id for slot in self.staying}
        report.least_bytes += min(sent, sum(held[slot] for slot in held if slot not in staying))
        report.bytes_moved += sent
        report.packs += bool(source.manifest.pack)
        report.versions += not source.manifest.pack
        self._options.callback.relative_update(sent)

    async def _fail(self, rows: Sequence[Row], error: Exception) -> None:
        """It is no failure if a writer, or another relocation, has taken its shards away."""
        pool = self._pool
        seen, _ = await pool.catalog.lookup_many({path_of(row.key) for row in rows}, everyone=True)
        for row in rows:
            name = seen[path := path_of(row.key)]
            if row.entry in needed(pool, name):
                self._note_failure(pool.catalog.full_path(path), error, row.entry == name.newest)
            else:
                self.can_go_on = True

    def _note_failure(self, path: str, error: Exception, is_current: bool) -> None:
        report = self.report
        if isinstance(error, DataLossError) and not is_current:
            report.warnings.append(f"a kept version of {path} cannot be read: {cause(error)}")
            return
        if isinstance(error, DataLossError):
            report.lost[path] = cause(error)
            return
        report.errors[path] = cause(error)
        if isinstance(error, StorageError) and error.obstacles:
            report.unavailable.append(path)

    async def _striped(self, row: Row) -> Striped:
        return cast(Striped, await load_striped(self._pool, self._pool.catalog.manifest_of(row)))
