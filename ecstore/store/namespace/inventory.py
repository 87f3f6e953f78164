"""Lists the names on every voter, those still being filled included."""

import asyncio
from collections.abc import AsyncGenerator, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format.keys import Entry, IndexName
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.quorum import Quorum, none_needed
from ecstore.store.cluster.voting import poll_with_filling
from ecstore.store.namespace.listings import Listing, by_key
from ecstore.store.namespace.rows import Holders, holders_of
from ecstore.store.namespace.scan import Scan, Scope
from ecstore.store.namespace.scanner import Shown
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool


@dataclass
class Inventory:
    scan: Scan
    listed: dict[NodeClient, Mapping[str, Listed]]
    """The keys under the scope's prefixes."""
    heads: dict[NodeClient, Mapping[IndexName, Listed]]
    slots: dict[NodeClient, int]
    """The voters that answered, ready or not."""
    voters: list[NodeClient]
    offline: dict[str, str]
    quorum: Quorum
    deadline: Deadline
    """For copying or dropping the rows that it shows."""

    def names(self) -> AsyncGenerator[list[PathVersions], None]:
        return self.scan.names()

    def may_be_acknowledged(self, holders: Collection[NodeClient]) -> bool:
        """A node that is being filled says nothing of what its slot's last node held."""
        return self.quorum.may_be_acknowledged(holders, {*self.voters, *holders})

    def manifest_sizes(self, name: PathVersions, entry: Entry) -> dict[int, int]:
        """By slot. A row has none."""
        return {self.slots[node]: copy.size for node, copy in name.copies.get(entry, {}).items()}


async def online_slots(pool: Pool, inventory: Inventory) -> frozenset[int]:
    """Where shards can be looked for. The other nodes that are away join the `offline` ones."""
    others = await pool.members.confirm_all(pool.members.non_voters, none_needed)
    inventory.offline |= others.problems()
    return frozenset([*inventory.slots.values(), *(slot.id for slot in others.values.values())])


async def take_inventory(
    pool: Pool, scope: Scope, *, path: str = "", allow_stale: bool = False
) -> Inventory:
    """Unlike a lookup, it never does without an index that cannot be read."""
    pool.require_present(path)
    members, catalog = pool.members, pool.catalog
    subject, deadline = catalog.full_path(path), catalog.rows_deadline(path)

    async def list_names(node: NodeClient) -> Listing:
        found = Listing(pool.runtime)
        for prefix in scope.prefixes:
            await found.read(node, prefix, details=True)
        return found

    async def ask(node: NodeClient) -> Shown:
        return await catalog.with_indexes(node, partial(list_names, node), details=True)

    async def list_indexes(node: NodeClient) -> Collection[IndexName]:
        return (await asyncio.shield(catalog.indexes.listing(node))).heads

    async def list_again(distrust: Collection[NodeClient]) -> Holders:
        again, _ = await poll_with_filling(members, list_indexes, subject, allow_stale=allow_stale)
        if distrust or not again.values.keys() >= slots.keys():
            raise UnavailableError("a node left while it was listed", subject, again.problems())
        return holders_of({node: again.values[node] for node in slots})

    answers, voters = await poll_with_filling(members, ask, subject, allow_stale=allow_stale)
    slots = {node: slot.id for node in answers.values if (slot := members.slot_of(node))}
    shown = {node: answers.values[node] for node in slots}
    return Inventory(
        await catalog.scan_of(scope, shown, path, deadline, list_again),
        {node: by_key(each.page.keys) for node, each in shown.items()},
        {node: each.heads for node, each in shown.items()},
        slots,
        voters,
        {name: why for name, why in members.describe(answers).items() if why != "ok"},
        members.quorum,
        deadline,
    )
