"""Deletes a file from a pool that has no room for its tombstone.

With no tombstone to outvote it, a version must leave every node, so every node must answer. The
order keeps the file whole or gone, wherever this is cut short.
"""

import logging
from collections.abc import Sequence
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import NoRoomError
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.cluster.requests import Request
from ecstore.store.cluster.voting import poll
from ecstore.store.data.shards import delete_shards_of
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import PathVersions, group_names, require_known
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline

log = logging.getLogger(__name__)

_MAX_ROUNDS = 4
_NEEDS_EVERY_NODE = (
    "nodes are full, and deleting without room for a tombstone needs every node; "
    "the delete may or may not take effect"
)


async def delete_without_room(
    pool: Pool, tombstone: Manifest, deadline: WriteDeadline, answers: dict[str, str]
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
    await _Removal(pool, tombstone, deadline, subject).run()


class _Removal:
    def __init__(
        self, pool: Pool, tombstone: Manifest, deadline: WriteDeadline, subject: str
    ) -> None:
        self._pool = pool
        self._members = pool.members
        self._tombstone = tombstone
        self._prefix = names.folder_of(tombstone.path)
        self._deadline = deadline
        self._subject = subject

    async def run(self) -> None:
        removed: set[Entry] = set()
        for _ in range(_MAX_ROUNDS):  # a repairer may put a manifest back
            name = await self._look_up()
            old = sorted(entry for entry in name.holders if entry < self._tombstone.entry)
            if not old:
                break
            for entry in old:  # oldest first, so that no older one becomes current
                await self._remove_manifest(entry)
            removed.update(old)
        else:
            raise UnavailableError("it is being written or repaired; try again", self._subject)
        await self._on_every_node(lambda node: delete_shards_of(node, sorted(removed)))
        await self._record(name.holders.get(self._tombstone.entry, ()))

    async def _look_up(self) -> PathVersions:
        members, prefix = self._members, self._prefix
        votes = await poll(members, lambda node: node.listing(prefix), self._subject, everyone=True)
        if not members.quorum.everyone(votes):
            absent = {node.name: "no vote" for node in members.nodes.values() if node not in votes}
            raise NoRoomError(_NEEDS_EVERY_NODE, self._subject, absent)
        name = group_names({k: page.keys for k, page in votes.items()}).get(prefix) or PathVersions(
            prefix
        )
        for entry in name.holders:
            require_known(entry)
        return name

    async def _remove_manifest(self, entry: Entry) -> None:
        await self._on_every_node(lambda node: node.delete([self._prefix + str(entry)]))

    async def _record(self, holders: Sequence[NodeClient]) -> None:
        """The tombstone is still wanted, to outvote a manifest that is yet to arrive."""
        members, guard = self._members, self._deadline.check
        answers = await put_manifest(members, self._tombstone, holders=holders, guard=guard)
        if not members.quorum.can_write(answers.values):
            # A later writer might not see it on a minority, and so come to rank below it.
            await self._remove_manifest(self._tombstone.entry)
            log.info("%r is deleted, though the nodes have no room for a tombstone", self._subject)

    async def _on_every_node(self, request: Request[None]) -> None:
        async def checked(node: NodeClient) -> None:
            self._deadline.check()
            await request(node)

        error = partial(NoRoomError, _NEEDS_EVERY_NODE, self._subject)
        await self._members.on_every_node(checked, error)
