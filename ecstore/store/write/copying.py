"""Copies and moves a file, on the nodes where that is possible."""

from contextlib import aclosing
from itertools import takewhile
from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.data.layout import Segment, Striped
from ecstore.store.data.shards import held_shards, list_shards
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, with_current
from ecstore.store.same_pool import same_pool
from ecstore.store.write import deleting
from ecstore.store.write.batch import Batch
from ecstore.store.write.preconditions import Precondition
from ecstore.store.write.publish import Draft, Order
from ecstore.store.write.writer import Writer, write_folder
from ecstore.util.tasks import SEGMENTS_FETCHED_AT_ONCE, map_bounded, together


class Target(NamedTuple):
    pool: Pool
    path: str
    code: str | Code | None = None
    """None keeps the source's code within a pool, and its secrecy between pools."""


async def copy(pool: Pool, path: str, target: Target) -> None:
    await with_current(pool, path, lambda reader: copy_version(reader, target))


async def move(pool: Pool, path: str, target: Target) -> None:
    async def copy_away(reader: Reader) -> Entry:
        await copy_version(reader, target, mtime_ns=reader.entry.mtime_ns)
        return reader.entry

    if await is_in_place(pool, path, target):
        await pool.catalog.resolve(path)
        return
    # Fail before copying if the source cannot be deleted.
    _, name = await together(Draft(pool, path).writable_nodes(), deleting.require_live(pool, path))
    moved = await with_current(pool, path, copy_away, await open_path(pool, path, name))
    name.holders.setdefault(moved, [])
    # Just above the version that was copied, so that a write made meanwhile survives.
    await deleting.write_tombstone(pool, path, name, (moved.stamp, moved.write_id, keys.MOVED))


async def is_in_place(pool: Pool, path: str, target: Target) -> bool:
    await pool.members.connect()
    await target.pool.members.connect()
    return path == target.path and await same_pool(pool, target.pool)


async def copy_version(
    reader: Reader,
    target: Target,
    *,
    mtime_ns: int | None = None,
    precondition: Precondition | None = None,
) -> Manifest:
    """Copy on the nodes where that gives a whole version, else by reading and writing."""
    if reader.entry.type == "folder":
        metadata = reader.manifest.metadata._replace(mtime_ns=mtime_ns)
        return await write_folder(target.pool, target.path.rpartition("/")[0], metadata)
    code = await _code_for(reader, target)
    striped = reader.striped
    has_own_shards = target.pool.members is reader.pool.members and not reader.manifest.pack
    if has_own_shards and striped and code.fingerprint == striped.code.fingerprint:
        copied = await _copy_on_nodes(reader, striped, target, mtime_ns, precondition)
        if copied:
            return copied
    return await rewrite(reader, target, code, mtime_ns=mtime_ns, precondition=precondition)


async def copy_in_batch(
    reader: Reader,
    target: Target,
    batch: Batch | None,
    *,
    mtime_ns: int | None = None,
    precondition: Precondition | None = None,
) -> None:
    """As `copy_version`, but a file that is small enough for a pack joins the batch."""
    metadata = reader.manifest.metadata._replace(mtime_ns=mtime_ns)
    if batch is None or reader.size > batch.packer.largest_file:
        await copy_version(reader, target, mtime_ns=mtime_ns, precondition=precondition)
    else:
        async with batch.writer(target.path, await _code_for(reader, target)) as writer:
            await _write(reader, writer, target.pool)
            await batch.add_written(writer, metadata, precondition)


async def rewrite(
    reader: Reader,
    target: Target,
    code: Code,
    *,
    mtime_ns: int | None = None,
    precondition: Precondition | None = None,
    order: Order | None = None,
) -> Manifest:
    async with await Writer.open(target.pool, target.path, code) as writer:
        writer.commits_at_once = precondition is None
        await _write(reader, writer, target.pool)
        metadata = reader.manifest.metadata._replace(mtime_ns=mtime_ns)
        return await writer.commit(metadata, precondition=precondition, order=order)


async def _write(reader: Reader, writer: Writer, pool: Pool) -> None:
    footprint = reader.stream_footprint + min(reader.size, writer.segment_size)
    async with pool.memory.buffers.hold(footprint), aclosing(reader.stream()) as pieces:
        await writer.write_all(pieces)
        await writer.finish()


async def _code_for(reader: Reader, target: Target) -> Code:
    if isinstance(target.code, Code):
        return target.code
    chosen = await target.pool.codes.choose(target.code)
    source = reader.code
    if target.code is not None or source is None:
        return chosen
    if target.pool.members is reader.pool.members:
        return source
    return await target.pool.codes.adopt(source) if source.secrecy > chosen.secrecy else chosen


async def _copy_on_nodes(
    reader: Reader,
    source: Striped,
    target: Target,
    mtime_ns: int | None,
    precondition: Precondition | None,
) -> Manifest | None:
    pool = target.pool
    draft = Draft(pool, target.path)
    whole = not (await draft.writable_nodes(source.striping.slots)).failures
    whole &= {slot.id for slot in pool.members.descriptor.staying} >= set(source.striping.slots)

    async def copy_segment(index: int) -> None:
        nonlocal whole
        old = source.segment(index)
        new = Segment(draft.version_id, old.striping, old.code, index, old.size)

        async def put(node: NodeClient, shard: int) -> None:
            await node.copy(old.key(shard), new.key(shard), old.stored_size)

        try:
            if not await draft.place(new, put):
                whole = False
        except UnavailableError:
            whole = False

    if not whole:
        return None
    try:
        if precondition is None:
            draft.look_ahead()
        segments = takewhile(lambda _: whole, range(source.segments))
        copies = map_bounded(copy_segment, segments, SEGMENTS_FETCHED_AT_ONCE)
        _, right_sizes = await together(copies, _sizes_are_right(pool, source))
        if not (whole and right_sizes):
            return None
        seen = await draft.predecessors(precondition)
        if seen.live and seen.live != source.entry:
            # Nodes copy rot as readily as data, and the file that this replaces may be good.
            await _read_through(reader)
            seen = await draft.predecessors(precondition)
        manifest = draft.manifest(
            draft.successor(seen),
            keys.STRIPED,
            source.entry.size,
            source.manifest.metadata._replace(mtime_ns=mtime_ns),
            digest=source.manifest.digest,
            striping=source.striping.model_copy(update={"data_id": None}),
        )
        await draft.publish(manifest, seen)
        return manifest
    finally:
        await draft.discard()


async def _read_through(reader: Reader) -> None:
    """Raises unless the whole content can be read and matches its digest."""
    buffers = reader.pool.memory.buffers
    async with buffers.hold(reader.stream_footprint), aclosing(reader.stream()) as pieces:
        async for _ in pieces:
            pass


async def _sizes_are_right(pool: Pool, source: Striped) -> bool:
    """A node copies a shard that was cut short as readily as a whole one."""
    nodes = pool.members.nodes_of(source.striping.slots)
    listed = (await list_shards(pool, source.id, nodes)).versions.get(source.id, {})
    segments = map(source.segment, range(source.segments))
    return all(len(held_shards(segment, listed)) == source.code.n for segment in segments)
