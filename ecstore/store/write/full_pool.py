"""Deletes a file from a pool that has no room for its tombstone.

With no tombstone to outvote it, a version must leave every node, so every node must answer. The
order keeps the file whole or gone, wherever this is cut short.
"""

import logging
from collections.abc import Sequence

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.nodes.client.node_client import Link
from ecstore.store.cluster.quorum import NoRoomError, poll, put_manifest
from ecstore.store.cluster.requests import Request
from ecstore.store.namespace.catalog import Name, group_names, require_known
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import Lease
from ecstore.store.write.reclaim import delete_shards

log = logging.getLogger(__name__)

_MAX_ROUNDS = 4
_NEEDS_EVERY_NODE = "nodes are full, and deleting without room for a tombstone needs every node"


async def delete_without_room(
    pool: Pool, tombstone: Manifest, lease: Lease, answers: dict[str, str]
) -> None:
    """Remove all that the tombstone outranks. `answers` say why too few nodes took it."""
    subject = pool.catalog.full_path(tombstone.path)
    if pool.roster.descriptor.keep_seconds:
        problem = (
            "too few nodes took the delete, as they are full. It would free no room, since the "
            "pool keeps versions: run 'ecstore gc', or give the nodes more room"
        )
        raise NoRoomError(problem, subject, answers)
    await _Removal(pool, tombstone, lease, subject).run()


class _Removal:
    def __init__(self, pool: Pool, tombstone: Manifest, lease: Lease, subject: str) -> None:
        self._pool = pool
        self._roster = pool.roster
        self._tombstone = tombstone
        self._folder = names.folder_of(tombstone.path)
        self._lease = lease
        self._subject = subject

    async def run(self) -> None:
        removed: set[Entry] = set()
        for _ in range(_MAX_ROUNDS):  # a repairer may put a manifest back
            name = await self._look_up()
            old = sorted(entry for entry in name.holders if entry < self._tombstone.entry)
            if not old:
                break
            for entry in old:  # oldest first, so that none comes to light
                await self._remove_manifest(entry)
            removed.update(old)
        else:
            raise UnavailableError("it is being written or repaired; try again", self._subject)
        await self._remove_shards(sorted(removed))
        await self._record(name.holders.get(self._tombstone.entry, ()))

    async def _look_up(self) -> Name:
        roster, folder = self._roster, self._folder
        votes = await poll(roster, lambda link: link.listing(folder), self._subject, everyone=True)
        if len(votes) < len(roster.descriptor.slots):
            absent = {link.name: "no vote" for link in roster.links.values() if link not in votes}
            raise NoRoomError(_NEEDS_EVERY_NODE, self._subject, absent)
        name = group_names({k: page.keys for k, page in votes.items()}).get(folder) or Name(folder)
        for entry in name.holders:
            require_known(entry)
        return name

    async def _remove_manifest(self, entry: Entry) -> None:
        await self._on_every_node(lambda link: link.delete([self._folder + str(entry)]))

    async def _remove_shards(self, entries: Sequence[Entry]) -> None:
        async def remove(link: Link) -> None:
            for entry in entries:
                if entry.kind == keys.STRIPED:
                    await delete_shards(link, entry.version_id)

        await self._on_every_node(remove)

    async def _record(self, holders: Sequence[Link]) -> None:
        """The tombstone is still wanted, to outvote a manifest that is yet to arrive."""
        roster, guard = self._roster, self._lease.check
        answers = await put_manifest(roster, self._tombstone, holders=holders, guard=guard)
        if not roster.has_majority(answers.values):
            # A later writer might not see it on a minority, and so come to rank below it.
            await self._remove_manifest(self._tombstone.entry)
            log.info("%r is deleted, though the nodes have no room for a tombstone", self._subject)

    async def _on_every_node(self, request: Request[None]) -> None:
        async def checked(link: Link) -> None:
            await self._roster.confirm(link)
            self._lease.check()
            await request(link)

        everyone = len(self._roster.descriptor.slots)
        answers = await self._roster.ask_all(checked, lambda links: len(links) == everyone)
        if len(answers.values) < everyone:
            problem = f"{_NEEDS_EVERY_NODE}; the delete may or may not take effect"
            raise NoRoomError(problem, self._subject, self._roster.describe(answers))
