"""Finishes changes that reached only a minority, so that what was seen can be acted on."""

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.faults import NoRoomError, full_nodes, not_taken
from ecstore.store.cluster.records import no_copy
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import PathVersions, Scan
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.full_pool import delete_without_room
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


async def settle_tree(pool: Pool, path: str, *, to_remove: bool = False) -> dict[str, Entry]:
    """As `tree.find`, and a majority holds each file that it gives and each delete that it skips.

    Act on this result. A later listing could skip a file whose delete has only just begun.
    Files that are only wanted `to_remove` may stay on a minority if the other nodes are full.
    """
    deadline = WriteDeadline(pool, path)
    scan = await pool.catalog.scan(path, tree.prefixes_of(path), everyone=True)
    await _settle_all(pool, scan, path, deadline, to_remove)
    return await tree.files_at(pool.catalog, scan.names.values(), path)


async def settle_directory(pool: Pool, path: str) -> tuple[dict[str, Entry], list[str]]:
    """As `settle_tree` to remove a directory's own files, with each subdirectory that may exist."""
    deadline = WriteDeadline(pool, path)
    scan = await tree.scan_directory(pool.catalog, path, everyone=True)
    await _settle_all(pool, scan, path, deadline, to_remove=True)
    files, certain, possible = await tree.classify(pool.catalog, scan, path)
    return files, sorted({*certain, *possible})


async def _settle_all(
    pool: Pool, scan: Scan, path: str, deadline: WriteDeadline, to_remove: bool
) -> None:
    async def settle_one(name: PathVersions) -> None:
        try:
            await settle(pool, name, path, deadline)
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
    members, holders = pool.members, name.holders[entry]
    answers = await put_manifest(members, manifest, holders=holders, guard=deadline.check)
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
    return (await pool.catalog.read_copies(name, entry)).first
