"""Finishes changes that reached only a minority, so that what was seen can be acted on."""

from collections.abc import Collection, Iterable

from ecstore.format import keys, names
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import Manifest, Metadata
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import may_use_reserve, using_reserve
from ecstore.store.cluster.deadline import FOR_WRITES, Deadline
from ecstore.store.cluster.faults import NoRoomError, full_nodes, not_taken
from ecstore.store.cluster.records import no_copy
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.namespace import tree
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.rows import unreadable
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.full_pool import delete_without_room
from ecstore.store.write.index_upload import spread_index
from ecstore.store.write.merging import merge
from ecstore.store.write.publish import Draft
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

_TOO_FEW = "its last change is on too few nodes to rely on"


async def settle_tree(pool: Pool, path: str, *, to_remove: bool = False) -> dict[str, Entry]:
    """As `tree.find`, and a majority holds each file that it gives and each delete that it skips.

    Act on this result. A later listing could skip a file whose delete has only just begun.
    Files that are only wanted `to_remove` may stay on a minority if the other nodes are full.
    """
    pool.require_present(path)
    deadline, files = pool.catalog.rows_deadline(path), dict[str, Entry]()
    scan = await pool.catalog.scan(path, Scope.of_tree(path), everyone=True)
    settled: set[IndexName] = set()
    async for chunk in scan.names():
        await settle_all(pool, chunk, path, deadline, to_remove=to_remove, settled=settled)
        files |= await tree.files_at(pool.catalog, chunk, path)
    return files


async def settle_directory(pool: Pool, path: str) -> tuple[dict[str, Entry], list[str]]:
    """As `settle_tree` to remove a directory's own files, with each subdirectory that may exist."""
    deadline = pool.catalog.rows_deadline(path)
    scan = await tree.scan_directory(pool.catalog, path, everyone=True)
    own = await scan.all_names()
    await settle_all(pool, own, path, deadline, to_remove=True)
    files, certain, possible = await tree.classify(pool.catalog, scan, own, path)
    return files, sorted({*certain, *possible, *await tree.folders_with_rows(scan, path)})


async def settle_all(
    pool: Pool,
    scanned: Iterable[PathVersions],
    path: str,
    deadline: Deadline,
    *,
    to_remove: bool,
    settled: set[IndexName] | None = None,
) -> None:
    """`settled` are the indexes that earlier calls for the same scan have copied."""
    settled = set() if settled is None else settled

    async def settle_one(name: PathVersions) -> None:
        try:
            await settle(pool, name, path, deadline, settled)
        except NoRoomError:
            if not (to_remove and name.live):
                raise

    can_write = pool.members.quorum.can_write
    unsure = [n for n in scanned if (entry := n.newest) and not can_write(n.holders[entry])]
    with using_reserve(not to_remove):  # or a half-written file would stop a sync's deletes
        for name in (name for name in unsure if name.newest in name.rows):  # many share an index
            await settle_one(name)
        await map_bounded(settle_one, [n for n in unsure if n.newest not in n.rows], NAMES_AT_ONCE)


async def settle(
    pool: Pool,
    name: PathVersions,
    subject: str,
    deadline: Deadline,
    settled: set[IndexName] | None = None,
) -> None:
    """See that a majority holds a name's newest version. The deadline began before the lookup."""
    entry = name.newest
    if entry is None or pool.members.quorum.can_write(name.holders[entry]):
        return None
    pool.require_present(subject)
    pool.members.descriptor.features.require("write")
    if entry in name.rows:
        return await settle_row(pool, name, entry, deadline, set() if settled is None else settled)
    if (manifest := await recover_manifest(pool, name, entry)) is None:
        again = await pool.catalog.lookup_prefix(name.prefix, name.path or subject, everyone=True)
        if again.newest == entry:
            copies = await pool.catalog.read_copies(again, entry)
            raise no_copy("a manifest", pool.catalog.full_path(subject), copies)
        return await settle(pool, again, subject, deadline)
    return await _settle_manifest(pool, manifest, name.holders[entry], deadline)


async def _settle_manifest(
    pool: Pool, manifest: Manifest, holders: Collection[NodeClient], deadline: Deadline
) -> None:
    members = pool.members
    answers = await put_manifest(members, manifest, holders=holders, guard=deadline.check)
    if members.quorum.can_write(answers.values):
        return None
    full, described = full_nodes(answers), members.describe(answers)
    if full and not manifest.entry.live:
        return await delete_without_room(pool, manifest, deadline, described)
    raise not_taken(_TOO_FEW, pool.catalog.full_path(manifest.path), described, len(full))


async def settle_row(
    pool: Pool, name: PathVersions, entry: Entry, deadline: Deadline, settled: set[IndexName]
) -> None:
    """Copy its whole index, so that a transaction stays all or nothing."""
    path, index = name.path or "", max(name.indexes[entry])
    if not settled.isdisjoint(name.indexes[entry]):
        return None
    # The row's holders may have it from other indexes, and then get this one too.
    holders = name.holders[entry] if len(name.indexes[entry]) == 1 else []
    try:
        with using_reserve(may_use_reserve() or not entry.live):
            await _copy_index(pool, index, holders, path, deadline)
    except UnreadableIndexError as error:
        again = await pool.catalog.lookup(path, everyone=True)
        if index in again.indexes.get(entry, ()):
            raise unreadable(error, pool.catalog.full_path(path)) from None
        return await settle(pool, again, path, deadline, settled)
    except NoRoomError:
        if entry.live:
            raise
        draft = Draft(pool, path)  # one tombstone may still fit
        tombstone = draft.manifest(entry.order, entry.kind, 0, Metadata(entry.mtime_ns))
        return await _settle_manifest(pool, tombstone, (), deadline)
    return settled.add(index)


async def _copy_index(
    pool: Pool, index: IndexName, holders: list[NodeClient], path: str, deadline: Deadline
) -> None:
    members, age = pool.members, (pool.runtime.now_ns() - keys.created_ns(index.id)) / 1e9
    is_old = age > members.descriptor.grace_seconds * FOR_WRITES
    if is_old and (await pool.catalog.indexes.head(index, holders)).part_sizes:
        # If it has been merged since the lookup, gc may be deleting the parts under that id.
        await merge(pool, {index: holders}, deadline)
        return
    answers = await spread_index(pool, index, holders, deadline.check)
    if not members.quorum.can_write(answers.values):
        subject, full = pool.catalog.full_path(path), len(full_nodes(answers))
        raise not_taken(_TOO_FEW, subject, members.describe(answers), full)


async def recover_manifest(pool: Pool, name: PathVersions, entry: Entry) -> Manifest | None:
    """A whole copy from any node. A tombstone says no more than its key, so it needs none."""
    path = tree.spelled_path(name)
    if path is not None and not entry.live:
        pool_id = pool.members.descriptor.pool_id
        return Manifest(pool_id=pool_id, escaped_path=names.escape(path), entry_name=str(entry))
    return (await pool.catalog.read_copies(name, entry)).first
