"""Deleting, copying and moving."""

import errno
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from itertools import takewhile
from typing import NamedTuple

from ecstore.coding.code import Code
from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.faults import NoRoomError, full_nodes, not_taken
from ecstore.store.cluster.records import no_copy
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.data.layout import Segment, Striped
from ecstore.store.data.shards import held_shards, list_shards
from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import PathVersions, Scan
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, with_current
from ecstore.store.same_pool import same_pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.full_pool import delete_without_room
from ecstore.store.write.publish import Draft, Order
from ecstore.store.write.writer import Precondition, Writer
from ecstore.util.tasks import NAMES_AT_ONCE, SEGMENTS_FETCHED_AT_ONCE, map_bounded


class Target(NamedTuple):
    pool: Pool
    path: str
    code: str | Code | None = None
    """None keeps the source's code within a pool, and its secrecy between pools."""


async def remove(pool: Pool, path: str) -> None:
    await _write_tombstone(pool, path, await _existing(pool, path))


async def remove_version(pool: Pool, path: str, entry: Entry) -> None:
    """Delete a file that was seen earlier. Whatever was written since then stays."""
    name = await _existing(pool, path)
    if name.live and name.live.write != entry.write:
        raise OSError(errno.ESTALE, "It was written meanwhile", pool.catalog.full_path(path))
    await _write_tombstone(pool, path, name, (entry.stamp, entry.write_id, keys.MOVED))


async def settle_tree(pool: Pool, path: str, *, to_remove: bool = False) -> dict[str, Entry]:
    """As `tree.find`, and a majority holds each file that it gives and each delete that it skips.

    Act on this result. A later listing could skip a file whose delete has only just begun.
    Files that are only wanted `to_remove` may stay on a minority if the other nodes are full.
    """
    deadline = WriteDeadline(pool, path)
    scan = await pool.catalog.scan(path, tree.prefixes_of(path), everyone=True)
    await _settle_all(scan, lambda name: settle(pool, name, path, deadline), to_remove)
    return await tree.files_at(pool.catalog, scan.names.values(), path)


async def settle_directory(pool: Pool, path: str) -> tuple[dict[str, Entry], list[str]]:
    """As `settle_tree` to remove a directory's own files, with each subdirectory that may exist."""
    deadline = WriteDeadline(pool, path)
    scan = await tree.scan_directory(pool.catalog, path, everyone=True)
    await _settle_all(scan, lambda name: settle(pool, name, path, deadline), to_remove=True)
    files, certain, possible = await tree.classify(pool.catalog, scan, path)
    return files, sorted({*certain, *possible})


async def _settle_all(
    scan: Scan, settle_name: Callable[[PathVersions], Awaitable[None]], to_remove: bool
) -> None:
    async def settle_one(name: PathVersions) -> None:
        try:
            await settle_name(name)
        except NoRoomError:
            if not (to_remove and name.live):
                raise

    with using_reserve(not to_remove):  # or a half-written file would stop a sync's deletes
        await map_bounded(settle_one, scan.names.values(), NAMES_AT_ONCE)


async def settle(pool: Pool, name: PathVersions, subject: str, deadline: WriteDeadline) -> None:
    """See that a majority holds a name's newest version. The deadline began before the lookup."""
    entry = name.newest
    if entry is None or pool.members.quorum.can_write(name.holders[entry]):
        return None
    pool.members.descriptor.features.require("write")
    if (manifest := await recover_manifest(pool, name, entry)) is None:
        again = await pool.catalog.lookup_prefix(name.prefix, subject, everyone=True)
        if again.newest == entry:
            copies = await pool.catalog.read_copies(again, entry)
            raise no_copy("a manifest", pool.catalog.full_path(subject), copies)
        return await settle(pool, again, subject, deadline)
    members = pool.members
    answers = await put_manifest(
        members, manifest, holders=name.holders[entry], guard=deadline.check
    )
    if members.quorum.can_write(answers.values):
        return None
    full, described = full_nodes(answers), members.describe(answers)
    if full and not entry.live:
        return await delete_without_room(pool, manifest, deadline, described)
    problem = "its last change is on too few nodes to rely on"
    raise not_taken(problem, pool.catalog.full_path(manifest.path), described, len(full))


async def recover_manifest(pool: Pool, name: PathVersions, entry: Entry) -> Manifest | None:
    """A whole copy from any node. A tombstone says no more than its key, so it needs none."""
    path = tree.spelled_path(name)
    if path is not None and not entry.live:
        pool_id = pool.members.descriptor.pool_id
        return Manifest(pool_id=pool_id, escaped_path=names.escape(path), entry_name=str(entry))
    return next(iter((await pool.catalog.read_copies(name, entry)).values.values()), None)


async def copy(pool: Pool, path: str, target: Target) -> None:
    await with_current(pool, path, lambda reader: copy_version(reader, target))


async def move(pool: Pool, path: str, target: Target) -> None:
    async def copy_away(reader: Reader) -> Entry:
        await copy_version(reader, target, mtime_ns=reader.entry.mtime_ns)
        return reader.entry

    await pool.members.connect()
    await target.pool.members.connect()
    if path == target.path and await same_pool(pool, target.pool):
        await pool.catalog.resolve(path)
        return
    await Draft(pool, path).writable_nodes()  # fail before copying if the source cannot be deleted
    name = await _existing(pool, path)
    moved = await with_current(pool, path, copy_away)
    name.holders.setdefault(moved, [])
    # Just above the version that was copied, so that a write made meanwhile survives.
    await _write_tombstone(pool, path, name, (moved.stamp, moved.write_id, keys.MOVED))


async def copy_version(
    reader: Reader,
    target: Target,
    *,
    mtime_ns: int | None = None,
    precondition: Precondition | None = None,
) -> Manifest:
    """Copy on the nodes where that gives a whole version, else by reading and writing."""
    code = await _code_for(reader, target)
    striped = reader.striped
    if target.pool is reader.pool and striped and code.fingerprint == striped.code.fingerprint:
        copied = await _copy_on_nodes(reader, striped, target, mtime_ns, precondition)
        if copied:
            return copied
    return await rewrite(reader, target, code, mtime_ns=mtime_ns, precondition=precondition)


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
        footprint = reader.stream_footprint + min(reader.size, writer.segment_size)
        async with target.pool.memory.buffers.hold(footprint), aclosing(reader.stream()) as pieces:
            await writer.write_all(pieces)
            await writer.finish()
        return await writer.commit(
            mtime_ns=mtime_ns, mode=reader.manifest.mode, precondition=precondition, order=order
        )


async def _code_for(reader: Reader, target: Target) -> Code:
    if isinstance(target.code, Code):
        return target.code
    chosen = await target.pool.codes.choose(target.code)
    source = reader.code
    if target.code is not None or source is None:
        return chosen
    if target.pool is reader.pool:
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
    whole = not (await draft.writable_nodes()).failures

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

    try:
        segments = takewhile(lambda _: whole, range(source.segments))
        await map_bounded(copy_segment, segments, SEGMENTS_FETCHED_AT_ONCE)
        if not (whole and await _sizes_are_right(pool, source)):
            return None
        checked = precondition is not None
        seen = await pool.catalog.predecessors(target.path, checked=checked)
        if seen.live and seen.live != source.entry:
            # Nodes copy rot as readily as data, and the file that this replaces may be good.
            if precondition:
                precondition(seen)
            await _read_through(reader)
            seen = await pool.catalog.predecessors(target.path, checked=checked)
        if precondition:
            precondition(seen)
        manifest = draft.manifest(
            draft.successor(seen),
            keys.STRIPED,
            source.entry.size,
            mtime_ns,
            mode=source.manifest.mode,
            digest=source.manifest.digest,
            striping=source.striping,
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
    version_id = source.entry.version_id
    listed = (await list_shards(pool, version_id)).versions.get(version_id, {})
    segments = map(source.segment, range(source.segments))
    return all(len(held_shards(segment, listed)) == source.code.n for segment in segments)


async def _existing(pool: Pool, path: str) -> PathVersions:
    """The name of a live file. A file that is reported as deleted stays so."""
    deadline = WriteDeadline(pool, path)
    name = await pool.catalog.lookup(path, everyone=True)
    if not name.live:
        await settle(pool, name, path, deadline)
        raise pool.catalog.not_found(path)
    return name


async def _write_tombstone(
    pool: Pool, path: str, seen: PathVersions, order: Order | None = None
) -> None:
    draft = Draft(pool, path)
    await draft.publish(draft.manifest(order or draft.successor(seen), keys.TOMBSTONE), seen)
