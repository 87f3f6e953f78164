"""Which shards the nodes hold: lists, counts and deletes the shard keys of versions."""

import asyncio
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import NamedTuple

from ecstore.format import keys
from ecstore.nodes.base import Listed, ListedInArchive, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import ShardFault, fault_of
from ecstore.store.cluster.proof import unproven, verified
from ecstore.store.data.layout import Segment, Striped
from ecstore.store.namespace.listings import Listing, join
from ecstore.store.pool import Pool

Shards = dict[int, dict[str, Listed]]
"""One version's shard keys, by slot."""

Faults = dict[int, ShardFault]
"""What is wrong with the shards of one segment, by shard."""

FEW_FILES = 200
"""For up to this many files, a listing each is taken to cost less than one of all shards."""

MAX_ABSENT = 64  # a manifest may claim any number of segments, and one absent makes it lost


class ShardListing(NamedTuple):
    versions: Mapping[str, Shards]
    """By version id."""
    slots: dict[NodeClient, int]
    """The nodes that answered."""
    failures: dict[NodeClient, NodeError]
    foreign: dict[NodeClient, list[str]]
    """The keys that lie among the shards and are none."""


async def list_shards(
    pool: Pool, version_id: str | None = None, nodes: Iterable[NodeClient] | None = None
) -> ShardListing:
    """List the shards of one version or of all, on these nodes or on all."""

    async def ask(node: NodeClient) -> tuple[int, Listing]:
        await (listing := Listing(pool.runtime)).read(node, _prefix(version_id), details=True)
        return (await pool.members.confirm(node)).id, listing

    answers = await pool.members.ask_all(ask, nodes=nodes)

    def group() -> ShardListing:
        foreign = {
            node: [each.key for each in listing if not keys.version_of_shard(each.key)]
            for node, (_, listing) in answers.values.items()
        }
        return ShardListing(
            join(dict(answers.values.values()), _by_version_and_slot, keys.shards_prefix),
            {node: slot for node, (slot, _) in answers.values.items()},
            answers.failures,
            foreign,
        )

    return await pool.runtime.compute(group)


async def list_proven_shards(
    pool: Pool, slots: Iterable[int], version_id: str | None = None
) -> tuple[Mapping[str, Shards], dict[int, str]]:
    """As `list_shards`, but a node that shows none must prove its identity again.

    Returns the shards by version id, and why each slot that gave no listing did not.
    """
    members = pool.members
    nodes = {slot: members.nodes[slot] for slot in slots if slot in members.nodes}
    found, answered, failures, _ = await list_shards(pool, version_id, nodes.values())
    holding = await pool.runtime.compute(_holding, found, len(answered))
    failures |= await unproven(members, [k for k, slot in answered.items() if slot not in holding])
    return found, {
        slot: str(failures.get(node, "it has changed places with another node"))
        for slot, node in nodes.items()
        if node in failures or answered.get(node) != slot
    }


async def shards_on(
    node: NodeClient, version_id: str | None = None, *, details: bool = True
) -> dict[str, dict[str, Listed]]:
    """One node's shard keys, by version id. It need not be a member of the pool."""
    page = await node.listing(_prefix(version_id), bulk=version_id is None, details=details)
    return _by_version(page.keys)


async def delete_shards(pool: Pool, data_id: str, nodes: Collection[NodeClient]) -> None:
    """As far as can be done now. The rest is left for gc."""

    async def remove(node: NodeClient) -> None:
        await pool.members.confirm(node)
        await node.delete(await _shard_keys(node, data_id))

    if nodes:
        await pool.members.ask_all(remove, nodes=nodes)


async def delete_shards_of(node: NodeClient, data_ids: Iterable[str]) -> None:
    await node.delete(await shard_keys_of(node, data_ids))


async def shard_keys_of(node: NodeClient, data_ids: Iterable[str]) -> list[str]:
    return [key for data_id in data_ids for key in await _shard_keys(node, data_id)]


async def _shard_keys(node: NodeClient, version_id: str) -> list[str]:
    return list((await shards_on(node, version_id, details=False)).get(version_id, ()))


def held_shards(segment: Segment, listed: Shards) -> frozenset[int]:
    """Those of a segment that are listed in their slots, at their full size."""
    size = segment.stored_size
    return frozenset(
        s for s, key in enumerate(_keys_of(segment, listed)) if key and key.size == size
    )


def listed_segments(listed: Shards) -> set[int]:
    """The segments of which any shard is listed."""
    shards = (key for held in listed.values() for key in held if not keys.nonce_of(key))
    return set(map(keys.segment_of_shard, shards))


def worth_examining(striped: Striped, listed: Shards) -> list[int]:
    """Every segment with a shard in the listing, and the first few with none."""
    every, present = range(striped.segments), listed_segments(listed)
    absent = islice((index for index in every if index not in present), MAX_ABSENT)
    return sorted([*(index for index in present if index in every), *absent])


async def listed_faults(
    pool: Pool, segment: Segment, listed: Shards, online: Collection[int]
) -> Faults:
    """What listings show to be wrong with a segment's shards."""
    faults: Faults = {}
    archived: dict[int, NodeClient] = {}
    size = segment.stored_size
    for shard, key in enumerate(_keys_of(segment, listed)):
        slot = segment.slot(shard)
        if pool.members.descriptor.has_retired(slot):
            faults[shard] = "missing"
        elif slot not in online or slot not in pool.members.nodes:
            faults[shard] = "offline"
        elif key is None or key.size != size:
            faults[shard] = "missing" if key is None else "wrong-size"
        elif isinstance(key, ListedInArchive):  # a restored key is listed in the same way
            archived[shard] = pool.members.nodes[slot]
    return faults | await probe_shards(pool, segment, archived) if archived else faults


async def probe_shards(pool: Pool, segment: Segment, nodes: Mapping[int, NodeClient]) -> Faults:
    """Ask each node for one byte of its shard."""
    failures: dict[NodeClient, NodeError] = {}

    async def probe(shard: int, node: NodeClient) -> None:
        try:
            await node.read(segment.key(shard), 0, 1)
        except NodeError as error:
            failures[node] = error

    await asyncio.gather(*(probe(shard, node) for shard, node in nodes.items()))
    failures = await verified(pool.members, failures)
    return {shard: fault_of(failures[node]) for shard, node in nodes.items() if node in failures}


def _prefix(version_id: str | None) -> str:
    return keys.DATA if version_id is None else keys.shards_prefix(version_id)


def _by_version(listing: Iterable[Listed]) -> dict[str, dict[str, Listed]]:
    found: dict[str, dict[str, Listed]] = {}
    for listed in listing:
        if version_id := keys.version_of_shard(listed.key):
            found.setdefault(version_id, {})[listed.key] = listed
    return found


def _by_version_and_slot(listings: Mapping[int, Iterable[Listed]]) -> dict[str, Shards]:
    found: dict[str, Shards] = {}
    for slot, listing in listings.items():
        for version_id, held in _by_version(listing).items():
            found.setdefault(version_id, {})[slot] = held
    return found


def _holding(versions: Mapping[str, Shards], most: int) -> set[int]:
    """The slots that show any shard."""
    slots: set[int] = set()
    for shards in versions.values():
        slots.update(shards)
        if len(slots) == most:
            break
    return slots


def _keys_of(segment: Segment, listed: Shards) -> list[Listed | None]:
    return [listed.get(segment.slot(s), {}).get(segment.key(s)) for s in range(segment.code.n)]
