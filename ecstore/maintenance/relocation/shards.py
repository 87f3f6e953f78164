"""Stores a version's or a pack's shards again, on other slots and under a fresh id."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import cast

import numpy as np
from blake3 import blake3

from ecstore.errors import DataLossError, UnavailableError
from ecstore.format import keys
from ecstore.format.records import Pack, Striping
from ecstore.format.rows import Row, path_of
from ecstore.maintenance.relocation.repack import read_files, stage_file
from ecstore.maintenance.relocation.rings import restriped
from ecstore.maintenance.repair.rebuild import compute_shards
from ecstore.nodes.base import KeyDamagedError, KeyMissingError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import Placement
from ecstore.store.cluster.quorum import all_of
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.data.layout import Segment, Striped, load_striped
from ecstore.store.data.shards import held_shards, list_shards
from ecstore.store.pool import Pool
from ecstore.store.read.reader import read_payload
from ecstore.store.write.batch import Batch, Parcel
from ecstore.store.write.changes import Change
from ecstore.store.write.publish import Draft
from ecstore.store.write.slot_choice import Unfit, unfit_slots
from ecstore.store.write.writer import Writer
from ecstore.util.tasks import SEGMENTS_WRITTEN_AT_ONCE, map_bounded


@dataclass
class Move:
    rows: list[Row]
    """One version, or all that is needed of one pack."""
    placement: Placement
    size: int
    """The room that its shards take, on all slots together."""
    repack: bool = False
    """Leave the pack's other bytes behind. The weights then choose its slots."""
    frees_source: bool = True
    """False if the pack may have rows that were not seen."""


@dataclass
class Moved:
    """Shards that are stored and not yet published, or why they are not."""

    parcel: Parcel | None = None
    failures: list[tuple[list[Row], Exception]] = field(default_factory=list)
    full: list[int] = field(default_factory=list)
    """The slots that had no room."""


async def store_again(pool: Pool, move: Move) -> Moved:
    await pool.members.connect()
    if not pool.members.nodes.keys() >= set(move.placement.slots):
        await pool.members.refresh()  # a worker may have been idle since before they were added
    try:
        try:
            return await (_repack(pool, [move.rows]) if move.repack else _restripe(pool, move))
        except DataLossError:
            if not isinstance(move.rows[0].place, Pack):
                raise
        # The damage may lie where only some of the pack's files do.
        return await _repack(pool, [[row] for row in move.rows])
    except (OSError, ValueError) as error:
        # A copy has no frames, which hold whole segments.
        return Moved(failures=[(move.rows, copy(error))], full=_full_slots(pool))


async def _restripe(pool: Pool, move: Move) -> Moved:
    source = cast(Striped, await load_striped(pool, pool.catalog.manifest_of(move.rows[0])))
    await _require_online(pool, move)
    # Neither the new slots nor a copy's record would say which domains saw which shards.
    store = _code_afresh if source.striping.secret else _shard_by_shard
    return Moved(_parcel(move.rows, *await store(pool, source, move.placement)))


async def _require_online(pool: Pool, move: Move) -> None:
    """Before any byte is moved in vain."""
    members = pool.members
    nodes = [members.nodes[slot] for slot in move.placement.slots if slot in members.nodes]
    online = await members.confirm_all(nodes, all_of(nodes))
    if len(online.values) < len(move.placement.slots):
        problem = "it needs a node that is offline; bring that back, or add another"
        raise UnavailableError(problem, pool.name, online.problems())


async def _shard_by_shard(
    pool: Pool, source: Striped, placement: Placement
) -> tuple[Draft, Striping]:
    draft, striping = Draft(pool, source.manifest.path), restriped(source.striping, placement)
    draft.shards.must_be_whole = True
    nodes = [node for slot, node in pool.members.nodes.items() if slot in striping.slots]
    note = keys.nonce_key(draft.version_id, striping.nonce)

    def target(index: int) -> Segment:
        return replace(source.segment(index), version_id=draft.version_id, striping=striping)

    async def store(segments: Iterable[tuple[int, frozenset[int]]]) -> None:
        """A failure lets the others end, or their shards would land after the clean-up."""
        failures: list[OSError] = []

        async def store_one(each: tuple[int, frozenset[int]]) -> None:
            try:
                await _store_segment(pool, draft, source.segment(each[0]), target(each[0]), each[1])
            except OSError as error:
                failures.append(error)

        pending = takewhile(lambda _: not failures, segments)
        await map_bounded(store_one, pending, SEGMENTS_WRITTEN_AT_ONCE)
        if failures:
            raise failures[0]

    async def lacking() -> dict[int, frozenset[int]]:
        """A node copies a shard that was cut short as readily as a whole one."""
        listed = (await list_shards(pool, draft.version_id, nodes)).versions.get(
            draft.version_id, {}
        )
        every = frozenset(range(source.code.n))
        found = {i: every - held_shards(target(i), listed) for i in range(source.segments)}
        return {index: shards for index, shards in found.items() if shards}

    try:
        await store((index, frozenset()) for index in range(source.segments))
        if short := await lacking():
            await store(short.items())
            if await lacking():
                raise UnavailableError("a node does not list the shards that it took", pool.name)
        if source.manifest.pack:  # or it could not be salvaged from its shards alone
            await put_on_each(pool.members, lambda node: node.write(note, [b"\n"]), nodes)
    except BaseException:
        await draft.discard()
        raise
    return draft, striping


async def _store_segment(
    pool: Pool, draft: Draft, old: Segment, new: Segment, distrusted: frozenset[int]
) -> None:
    """A shard is copied on its node if it stays, else read from its node, and else rebuilt."""
    path = pool.catalog.full_path(draft.path)
    sent = [s for s in range(old.code.n) if old.slot(s) != new.slot(s) or s in distrusted]

    async def put(node: NodeClient, shard: int) -> None:
        if shard not in values:
            with suppress(KeyMissingError, KeyDamagedError):
                return await node.copy(old.key(shard), new.key(shard), old.stored_size)
            values.update(await compute_shards(pool, old, path, [shard], [shard]))
        return await node.write(new.key(shard), values[shard])

    async with pool.memory.shards.hold((old.code.n + len(sent)) * old.stored_size):
        values = await compute_shards(pool, old, path, sent, ()) if sent else {}
        await draft.place(new, put)


async def _code_afresh(pool: Pool, source: Striped, placement: Placement) -> tuple[Draft, Striping]:
    is_pack, hasher, trailer = bool(source.manifest.pack), blake3(), b""
    async with Writer(pool, source.manifest.path, source.code, is_pack=is_pack) as writer:
        writer.placement, writer.draft.shards.must_be_whole = placement, True
        async with pool.memory.buffers.hold(
            source.segment(0).size + min(source.size, writer.segment_size)
        ):
            for segment in map(source.segment, range(source.segments)):
                payload = np.empty(segment.size, np.uint8).data
                await read_payload(pool, source, segment.start, payload)
                content = payload[: max(0, source.size - segment.start)]
                trailer += payload[len(content) :]
                await pool.runtime.compute(hasher.update, content, size=len(content))
                await writer.write(content, stable=True)
            if hasher.digest() != trailer:
                raise DataLossError("its content does not match its digest", pool.name)
            await writer.finish()
        return writer.draft, cast(Striping, writer.take_shards())


async def _repack(pool: Pool, reads: list[list[Row]]) -> Moved:
    """Files that are read alone may be lost alone."""
    batch, moved = Batch(pool, publishes=False), Moved()
    try:
        async with pool.memory.buffers.hold(2 * cast(Pack, reads[0][0].place).size):
            for rows in reads:
                try:
                    source, contents = await read_files(pool, rows)
                except DataLossError as error:
                    if len(rows) > 1:
                        raise
                    moved.failures.append((rows, copy(error)))
                    continue
                for row, content in contents:
                    await batch.add(await stage_file(batch, source, row, content))
            moved.parcel = await batch.hand_over()
    finally:
        await batch.abort()
    if batch.failures:
        rows = [row for each in reads for row in each if path_of(row.key) in batch.failures]
        moved.failures.append((rows, copy(next(iter(batch.failures.values())))))
        moved.full = _full_slots(pool)
    return moved


def _full_slots(pool: Pool) -> list[int]:
    return [slot for slot, why in unfit_slots(pool).items() if why == Unfit.FULL]


def _parcel(rows: list[Row], draft: Draft, striping: Striping) -> Parcel:
    old, place = rows[0].place, cast(Pack | Striping, striping)
    if isinstance(old, Pack):
        place = old.model_copy(update={"id": draft.version_id, "striping": striping})
    else:
        place = striping.model_copy(update={"data_id": draft.version_id})
    changes: list[tuple[Change, int | None]] = []
    for row in rows:
        entry = row.entry
        change = Change(path_of(row.key), entry.kind, entry.size, row.metadata, row.digest)
        change.offset, change.relocates = row.offset, entry
        changes.append((change, 0))
    return Parcel([(draft.version_id, place, draft.shards.receipt())], changes, {})
