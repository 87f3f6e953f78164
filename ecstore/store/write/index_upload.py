"""Puts an index on the voters: a new one, or one that some of them lack."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from ecstore.format import keys
from ecstore.format.index import Head, IndexBuilder
from ecstore.format.keys import IndexName
from ecstore.format.records import Slot
from ecstore.format.rows import Row
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.quorum import Enough
from ecstore.store.cluster.records import Guard
from ecstore.store.cluster.replication import put_on_majority
from ecstore.store.cluster.requests import Answers
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.pool import Pool


class IndexUpload:
    """A node gets the head only once it has every part. The caller checks `quorum.can_write`."""

    def __init__(
        self,
        pool: Pool,
        index_id: str,
        guard: Guard,
        holders: Collection[NodeClient] = (),
        enough: Enough | None = None,
    ) -> None:
        """Nothing is sent to the `holders`. Silent nodes are waited for only to have `enough`."""
        pool.require_present()
        pool.members.descriptor.features.require("write")
        self._members = pool.members
        self._id = index_id
        self._guard = guard
        self._holders = holders
        self._enough = enough or pool.members.quorum.can_write
        self._nodes = pool.members.voters
        self.began = pool.members.descriptor
        self._parts = 0
        self._written_as: dict[NodeClient, str] = {}
        self._failures: dict[NodeClient, NodeError] = {}

    async def put_part(self, part: bytes) -> None:
        key = keys.part_key(self._id, self._parts)
        self._parts += 1

        async def put(node: NodeClient) -> None:
            if node not in self._holders:
                await self._admit(node)
                await node.write(key, [part], self._guard)

        self._failures |= (await self._members.ask_all(put, self._enough, self._nodes)).failures

    async def put_head(self, head: Head) -> Answers[Slot]:
        key = IndexName(head.id, head.rows).key
        write = self._members.records.writer(key, head, self._guard)

        async def put(node: NodeClient) -> None:
            await self._admit(node)
            if self._parts and (
                node not in self._nodes or self._members.descriptor is not self.began
            ):
                await self._require_parts(node)
            await write(node)

        return await put_on_majority(self._members, put, self._holders, enough=self._enough)

    async def _admit(self, node: NodeClient) -> None:
        if why := self._failures.get(node):
            raise type(why)(*why.args)
        node_id = (await self._members.confirm(node)).node_id
        if self._written_as.setdefault(node, node_id) != node_id:
            raise NodeError("it was replaced")

    async def _require_parts(self, node: NodeClient) -> None:
        """It may have only just become a voter, or have been emptied since it took them."""
        listed = {each.key for each in (await node.listing(f"{keys.PAGES}{self._id}/")).keys}
        if any(keys.part_key(self._id, part) not in listed for part in range(self._parts)):
            raise NodeError("it has only just joined")


class NewIndex:
    """Stores its parts as they fill, so that it may have any number of rows."""

    def __init__(
        self, pool: Pool, index_id: str, guard: Guard, enough: Enough | None = None
    ) -> None:
        pool_id, page_size = pool.members.descriptor.pool_id, pool.settings.page_size
        self._builder = IndexBuilder(pool_id, index_id, page_size)
        self._upload = IndexUpload(pool, index_id, guard, enough=enough)
        self._pool, self._guard, self._enough = pool, guard, enough
        self._runtime = pool.runtime

    async def add(self, rows: list[Row]) -> None:
        """They must ascend, from above the earlier ones."""
        await self._put(await self._runtime.compute(self._builder.add, rows, size=_work(rows)))

    async def store_parts(self) -> Head:
        """Nothing leads to the index until `publish` is given its head."""
        parts, head = self._builder.finish()
        head.encode()  # refuses one that is too large
        await self._put(parts)
        return head

    async def publish(self, head: Head) -> Answers[Slot]:
        pool, took = self._pool, await self._upload.put_head(head)
        if took.values and took.failures and pool.members.descriptor is not self._upload.began:
            with suppress(UnreadableIndexError):  # other nodes vote now, which lack the parts
                name = IndexName(head.id, head.rows)
                return await spread_index(pool, name, took.values, self._guard, self._enough)
        return took

    async def _put(self, parts: Iterable[bytes]) -> None:
        for part in parts:
            await self._upload.put_part(part)


async def spread_index(
    pool: Pool,
    name: IndexName,
    holders: Collection[NodeClient],
    guard: Guard,
    enough: Enough | None = None,
) -> Answers[Slot]:
    """Copy an index, checked, to every voter but its `holders`. Raises `UnreadableIndexError`."""
    indexes, sources = pool.catalog.indexes, list(holders)
    index = await indexes.head(name, sources)
    upload = IndexUpload(pool, name.id, guard, holders, enough)
    for part in range(len(index.part_sizes)):
        run = [number for number, page in enumerate(index.pages) if page.part == part]
        await upload.put_part(b"".join(await indexes.stored_pages(index, run, sources)))
    return await upload.put_head(index.head)


def _work(rows: list[Row]) -> int:
    return 2048 * len(rows)
