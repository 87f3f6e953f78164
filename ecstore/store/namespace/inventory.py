"""Lists the names on every node, those still being filled included."""

from collections.abc import Sequence
from dataclasses import dataclass

from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.voting import poll_with_filling
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import BYTES_PER_KEY, PathVersions, group_names
from ecstore.store.pool import Pool


@dataclass
class Inventory:
    names: dict[str, PathVersions]
    listed: dict[NodeClient, dict[str, Listed]]
    slots: dict[NodeClient, int]
    """The nodes that answered."""
    voters: list[NodeClient]
    offline: dict[str, str]

    def manifest_sizes(self, name: PathVersions, entry: Entry) -> dict[int, int]:
        """By slot."""
        copies = retention.copies(name, entry, self.listed)
        return {self.slots[node]: copy.size for node, copy in copies.items()}


async def take_inventory(
    pool: Pool, prefixes: Sequence[str], *, path: str = "", allow_stale: bool = False
) -> Inventory:
    members = pool.members

    async def ask(node: NodeClient) -> dict[str, Listed]:
        pages = [await node.listing(prefix, bulk=True, details=True) for prefix in prefixes]
        return {listed.key: listed for page in pages for listed in page.keys}

    subject = pool.catalog.full_path(path)
    answers, voters = await poll_with_filling(members, ask, subject, allow_stale=allow_stale)
    slots = {node: slot.id for node in answers.values if (slot := members.slot_of(node))}
    listed = {node: answers.values[node] for node in slots}
    listings = {node: found.values() for node, found in listed.items()}
    size = BYTES_PER_KEY * sum(map(len, listed.values()))
    names = await pool.runtime.compute(group_names, listings, size=size)
    offline = {name: why for name, why in members.describe(answers).items() if why != "ok"}
    return Inventory(names, listed, slots, voters, offline)
