"""Writes a record to many nodes, and says which of them count as holding it."""

from collections.abc import Collection

from ecstore.format.records import Manifest, Slot
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import may_use_reserve, using_reserve
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.quorum import Enough, all_of
from ecstore.store.cluster.records import Guard
from ecstore.store.cluster.requests import Answers, Request


async def put_on_each(
    members: Members, write: Request[None], nodes: Collection[NodeClient]
) -> Answers[None]:
    """Write to each of these nodes that proves its identity, waiting for silent ones too."""

    async def put(node: NodeClient) -> None:
        await members.confirm(node)
        await write(node)

    return await members.ask_all(put, all_of(nodes), nodes)


async def put_manifest(
    members: Members,
    manifest: Manifest,
    *,
    holders: Collection[NodeClient] = (),
    skip: dict[NodeClient, NodeError] | None = None,
    guard: Guard,
) -> Answers[Slot]:
    """As `put_on_majority`. A tombstone frees room, so it may draw on the nodes' reserves."""
    write = members.records.writer(manifest.key, manifest, guard)
    with using_reserve(may_use_reserve() or not manifest.entry.live):
        return await put_on_majority(members, write, holders, skip)


async def put_on_majority(
    members: Members,
    write: Request[None],
    holders: Collection[NodeClient],
    skip: dict[NodeClient, NodeError] | None = None,
    enough: Enough | None = None,
) -> Answers[Slot]:
    """Write to every voter but the record's `holders`. The caller checks `quorum.can_write`."""
    written_as: dict[NodeClient, str] = {}
    began, enough = members.descriptor, enough or members.quorum.can_write

    async def put(node: NodeClient) -> None:
        written_as[node] = (await members.confirm(node)).node_id
        if node not in holders or members.descriptor is not began:  # it may have been emptied
            await write(node)

    async def put_and_count() -> Answers[Slot]:
        written = await members.ask_all(put, enough, members.voters, skip)
        # A node may have been replaced, and its successor filled, while the last write was sent.
        counted = await members.confirm_all(written.values, members.quorum.can_write)
        counted.failures |= written.failures
        for node in list(counted.values):
            slot = members.slot_of(node)
            if slot is None or slot.node_id != written_as[node]:
                del counted.values[node]
                counted.failures[node] = NodeError("it was replaced")
        return counted

    return await members.under_one_descriptor(put_and_count, members.quorum.can_write)
