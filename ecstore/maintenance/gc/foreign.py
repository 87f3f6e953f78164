"""Files on a node that are not ecstore's. They are named, and never removed."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress

from ecstore.format import keys, names
from ecstore.format.keys import IndexName
from ecstore.format.records import Manifest
from ecstore.maintenance.gc.listing_check import is_index_canary
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.keys import is_key, parent_of
from ecstore.store.cluster.admission import SYSTEM_FOLDERS
from ecstore.store.cluster.probes import is_probe
from ecstore.store.namespace.inventory import Inventory

_ID = re.compile(r"(?=([0-9a-f]{32}))")


async def foreign_at_top(node: NodeClient) -> list[str]:
    """What lies beside ecstore's own folders. A folder that cannot be listed stands for itself."""
    top = await node.listing("", recursive=False)
    found = [listed.key for listed in top.keys]
    for folder in top.folders:
        if folder not in (*keys.FOLDERS, *SYSTEM_FOLDERS):
            inside = []
            with suppress(NodeError):
                inside = [listed.key for listed in (await node.listing(folder, bulk=True)).keys]
            found += inside or [folder]
    return found


def foreign_in(inventory: Inventory, node: NodeClient) -> list[str]:
    def is_own(key: str) -> bool:
        if key.startswith(names.NAMES):
            entry = keys.parse_entry(key.rpartition("/")[2])
            return entry is not None and parent_of(key) in inventory.scan.loose
        if keys.parse_head_key(key) or keys.index_of_part(key) or is_index_canary(key):
            return True
        in_pool = any(keys.parse_identity([key])) or keys.claimed_key(key)
        return bool(in_pool or keys.fingerprint_of(key) or is_probe(key))

    return [key for key in inventory.listed[node] if not is_own(key)]


def ids_in(text: str) -> set[str]:
    return set(_ID.findall(text.lower()))


def mangled_heads(foreign: Iterable[str], listed: Iterable[IndexName]) -> list[str]:
    """The foreign files that may be all that is left of an index, and so lead to any shards."""
    known = {name.id for name in listed}
    return [key for key in foreign if key.startswith(keys.INDEX) and ids_in(key) - known]


async def versions_named(
    node: NodeClient, foreign: Iterable[str], among: Collection[str]
) -> set[str]:
    """The versions that foreign files mention: each may be a manifest under a mangled name."""
    named: set[str] = set()
    for key in foreign:
        if not key.startswith(keys.DATA):
            named |= ids_in(key)
        if key.startswith(names.NAMES) and is_key(key):
            with suppress(NodeError):
                content = await node.read(key, 0, Manifest.MAX_BYTES, small=True)
                named |= ids_in(str(content, "latin-1")).intersection(among)
    return named.intersection(among)
