"""Lists what every node holds, those still being filled included."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.data.layout import Segment
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import PathVersions, group_names
from ecstore.store.pool import Pool

Shards = dict[int, dict[str, Listed]]
"""One version's shard keys, by slot."""

FEW_FILES = 200
"""For up to this many files, a listing each is taken to cost less than one of all shards."""


@dataclass
class Inventory:
    names: dict[str, PathVersions]
    listed: dict[NodeClient, dict[str, Listed]]
    slots: dict[NodeClient, int]
    """The nodes that answered."""
    voters: list[NodeClient]
    offline: dict[str, str]

    def copies(self, name: PathVersions, entry: Entry) -> dict[NodeClient, Listed]:
        key = name.folder + str(entry)
        return {node: self.listed[node][key] for node in name.holders[entry]}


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


async def list_shards(
    pool: Pool,
    prefix: str,
    nodes: Iterable[NodeClient],
    foreign: dict[NodeClient, list[str]] | None = None,
    failures: dict[NodeClient, NodeError] | None = None,
) -> tuple[dict[str, Shards], dict[NodeClient, int]]:
    """The shard keys under a prefix by version id, and the slots of the nodes that answered.

    Other keys are added to `foreign`, and why a node did not answer to `failures`.
    """

    async def ask(node: NodeClient) -> tuple[int, Sequence[Listed]]:
        page = await node.listing(prefix, bulk=True, details=True)
        return (await pool.members.confirm(node)).id, page.keys

    asked = await pool.members.ask_all(ask, bool, nodes)
    answers = asked.values
    if failures is not None:
        failures |= asked.failures

    def group() -> dict[str, Shards]:
        found: dict[str, Shards] = {}
        for node, (slot, listing) in answers.items():
            for listed in listing:
                if version_id := keys.version_of_shard(listed.key):
                    found.setdefault(version_id, {}).setdefault(slot, {})[listed.key] = listed
                elif foreign is not None:
                    foreign.setdefault(node, []).append(listed.key)
        return found

    return await pool.runtime.compute(group), {node: slot for node, (slot, _) in answers.items()}


def held_shards(segment: Segment, shards: Shards) -> frozenset[int]:
    """Those of a segment that are listed in their slots, at their full size."""
    size = segment.stored_size
    return frozenset(
        shard
        for shard in range(segment.code.n)
        if (listed := shards.get(segment.slot(shard), {}).get(segment.key(shard)))
        and listed.size == size
    )


def kept_versions(pool: Pool, inventory: Inventory, name: PathVersions) -> list[Entry]:
    """The superseded versions that are still within `keep_versions`, newest first."""
    return retention.kept(pool, name, lambda entry: inventory.copies(name, entry).values())
