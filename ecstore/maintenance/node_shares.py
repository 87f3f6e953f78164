"""Finds each node's share of the shards, if the pool is small enough for that to be cheap."""

from collections.abc import Sequence

from ecstore.coding.code import Code
from ecstore.format import keys
from ecstore.maintenance.reports import NodeStatus
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import shares
from ecstore.store.pool import Pool

MOST_KEYS = 5000
"""Listed on each node. An S3 server gives them in five pages."""


async def add_shares(pool: Pool, code: Code, rows: Sequence[NodeStatus]) -> None:
    """A share needs every node's bytes, so none is given while a node is offline."""
    members = pool.members
    online = {members.nodes[row.slot]: row for row in rows if row.state != "offline"}
    for node, size in (await members.ask_all(_shard_bytes, nodes=online)).values.items():
        online[node].shard_bytes = size
    targets = await pool.runtime.compute(shares, code.n, members.descriptor.staying)
    sizes = [row.shard_bytes for row in rows if row.shard_bytes is not None]
    for row in rows:
        row.target_share = targets.get(row.slot, 0.0)
        if len(sizes) == len(rows) and any(sizes):
            row.share = (row.shard_bytes or 0) / sum(sizes)


async def _shard_bytes(node: NodeClient) -> int | None:
    size, count, cursor = 0, 0, None
    while count < MOST_KEYS:
        page = await node.page(keys.DATA, cursor=cursor, limit=MOST_KEYS, bulk=True, details=True)
        size, count = size + sum(key.size for key in page.keys), count + len(page.keys)
        if (cursor := page.cursor) is None:
            return size
    return None
