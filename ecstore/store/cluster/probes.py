"""Keys that are written only to see what a node does with them."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ecstore.format import keys
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.runtime import Runtime

_PROBE = re.compile(keys.PROBES + "[0-9a-f]{32}")


def is_probe(key: str) -> bool:
    return _PROBE.fullmatch(key) is not None


@asynccontextmanager
async def probe_on(runtime: Runtime, node: NodeClient) -> AsyncIterator[str]:
    """A key that is on the node for the length of the block. gc removes one that is left."""
    key = keys.PROBES + runtime.random(16).hex()
    await node.write(key, [b"\n"])
    try:
        yield key
    except Exception:  # but not when cancelled, which must not wait for a node
        await node.delete([key])
        raise
    await node.delete([key])
