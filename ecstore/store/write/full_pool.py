"""Deletes a file from a pool that has no room for its tombstone.

With no tombstone to outvote it, a version must leave every node, so every node must answer. The
order keeps the file whole or gone, wherever this is cut short.
"""

import logging
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.faults import NoRoomError
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.cluster.requests import Request
from ecstore.store.data.shards import delete_shards_of
from ecstore.store.namespace import retention
from ecstore.store.namespace.inventory import take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions, require_known
from ecstore.store.pool import Pool
from ecstore.store.write.reclaim import reclaim_shards

log = logging.getLogger(__name__)

_MAX_ROUNDS = 4
_IN_AN_INDEX = (
    "too few nodes took the delete, as they are full, so it may or may not take effect. The file "
    "is in an index, which only a tombstone can outvote: delete a large file or run 'ecstore gc' "
    "first, or give the nodes more room"
)
_NEEDS_EVERY_NODE = (
    "nodes are full, and deleting without room for a tombstone needs every node; "
    "the delete may or may not take effect"
)


async def delete_without_room(
    pool: Pool, tombstone: Manifest, deadline: Deadline, answers: dict[str, str]
) -> None:
    """Remove all that the tombstone outranks. `answers` say why too few nodes took it."""
    subject = pool.catalog.full_path(tombstone.path)
    if retention.keeps_versions(pool):
        problem = (
            "too few nodes took the delete, as they are full, so it may or may not take effect. "
            "It would free no room, since the pool keeps versions: run 'ecstore gc', or give the "
            "nodes more room"
        )
        raise NoRoomError(problem, subject, answers)
    members, prefix = pool.members, names.folder_of(tombstone.path)

    async def on_every_voter(request: Request[None]) -> None:
        async def checked(node: NodeClient) -> None:
            deadline.check()
            await request(node)

        await members.on_every_voter(checked, partial(NoRoomError, _NEEDS_EVERY_NODE, subject))

    async def remove_manifest(entry: Entry) -> None:
        await on_every_voter(lambda node: node.delete([prefix + str(entry)]))

    removed: set[Entry] = set()
    for _ in range(_MAX_ROUNDS):  # a repairer may put a manifest back
        name = await _ask_everyone(pool, tombstone.path)
        row = max((entry for entry in name.rows if entry < tombstone.entry), default=None)
        if row and (row.live or not members.quorum.can_write(name.holders[row])):
            raise NoRoomError(_IN_AN_INDEX, subject, answers)
        if not (old := sorted(entry for entry in name.loose if entry < tombstone.entry)):
            break
        for entry in old:  # oldest first, so that no older one becomes current
            await remove_manifest(entry)
        removed.update(old)
    else:
        raise UnavailableError("it is being written or repaired; try again", subject)
    data_ids = name.own_shards(sorted(removed))
    await on_every_voter(lambda node: delete_shards_of(node, data_ids))
    await reclaim_shards(pool, data_ids, members.non_voters, {})
    # The tombstone is still wanted, to outvote a manifest that is yet to arrive.
    holders = name.holders.get(tombstone.entry, ())
    written = await put_manifest(members, tombstone, holders=holders, guard=deadline.check)
    if not members.quorum.can_write(written.values):
        # A later writer might not see it on a minority, and so come to rank below it.
        await remove_manifest(tombstone.entry)
        log.info("%r is deleted, though the nodes have no room for a tombstone", subject)


async def _ask_everyone(pool: Pool, path: str) -> PathVersions:
    members, prefix, subject = pool.members, names.folder_of(path), pool.catalog.full_path(path)
    inventory = await take_inventory(pool, Scope.of_name(prefix, path), path=path)
    if not members.quorum.everyone(voters := inventory.voters):
        absent = {node.name: "no vote" for node in members.voters if node not in voters}
        raise NoRoomError(_NEEDS_EVERY_NODE, subject, absent)
    name = await inventory.scan.name(prefix)
    for entry in name.holders:
        require_known(entry)
    return name
