"""Lists the names on every node, those still being filled included."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ecstore.errors import UnavailableError
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import PathVersions, group_names
from ecstore.store.pool import Pool


@dataclass
class Inventory:
    names: dict[str, PathVersions]
    listed: dict[NodeClient, dict[str, Listed]]
    slots: dict[NodeClient, int]
    """The nodes that answered."""
    voters: list[NodeClient]
    offline: dict[str, str]

    def copies(self, name: PathVersions, entry: Entry) -> dict[NodeClient, Listed]:
        return retention.copies(name, entry, self.listed)

    def manifest_sizes(self, name: PathVersions, entry: Entry) -> dict[int, int]:
        """By slot."""
        return {self.slots[node]: copy.size for node, copy in self.copies(name, entry).items()}


async def take_inventory(
    pool: Pool, path: str, prefixes: Sequence[str], *, allow_stale: bool = False
) -> Inventory:
    members = pool.members
    await members.connect()
    need = 1 if allow_stale else members.descriptor.half
    filling: set[NodeClient] = set()

    async def ask(node: NodeClient) -> dict[str, Listed]:
        voter_id = await members.voter_id(node)
        pages = [await node.listing(prefix, bulk=True, details=True) for prefix in prefixes]
        if (await members.confirm(node, fresh=True)).node_id != voter_id:
            filling.add(node)
        return {listed.key: listed for page in pages for listed in page.keys}

    def enough(nodes: Collection[NodeClient]) -> bool:
        return sum(not (node in filling or members.is_filling(node)) for node in nodes) >= need

    answers = await members.ask_all(ask, enough)
    slots = {node: slot.id for node in answers.values if (slot := members.slot_of(node))}
    voters = [node for node in slots if members.votes(node) and node not in filling]
    described = members.describe(answers)
    if len(voters) < need:
        problem = (
            f"only {len(voters)} of {len(members.descriptor.slots)} nodes can vote; {need} must"
        )
        raise UnavailableError(problem, pool.catalog.full_path(path), described)
    listed = {node: answers.values[node] for node in slots}
    listings = {node: found.values() for node, found in listed.items()}
    names = await pool.runtime.compute(
        group_names, listings, size=2048 * sum(map(len, listed.values()))
    )
    offline = {name: answer for name, answer in described.items() if answer != "ok"}
    return Inventory(names, listed, slots, voters, offline)
