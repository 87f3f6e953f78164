"""Checks and mends the records that belong to the whole pool: its descriptor and its codes."""

from collections.abc import Sequence

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.records import UnsupportedFormatError
from ecstore.maintenance.reports import Fault
from ecstore.nodes.base import KeyMissingError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.codes import encode_code
from ecstore.store.namespace.records import BadCopyError, is_lost
from ecstore.store.pool import Pool

_GLANCE_BYTES = 4096  # a vector code's record is large, so only a deep scrub reads every copy whole


async def stored_codes(pool: Pool, nodes: Sequence[NodeClient]) -> list[str]:
    """The fingerprints that any of these nodes lists."""
    listings = await pool.members.ask_all(lambda node: node.listing(keys.CODES), bool, nodes)
    found = {listed.key for page in listings.values.values() for listed in page.keys}
    return sorted({pool.members.descriptor.code, *filter(None, map(keys.fingerprint_of, found))})


async def check_records(
    pool: Pool, nodes: Sequence[NodeClient], *, deep: bool, mend: bool
) -> list[tuple[Fault, bool]]:
    """Each fault, and whether it was mended."""
    descriptor = pool.members.descriptor
    records: dict[str, bytes | None] = {descriptor.key: descriptor.encode()}
    for fingerprint in await stored_codes(pool, nodes):
        try:
            records[keys.CODES + fingerprint] = encode_code(
                await pool.codes.load(fingerprint, pool.name)
            )
        except StorageError:
            records[keys.CODES + fingerprint] = None
        except UnsupportedFormatError:
            continue  # each version that uses it is reported
    faults = []
    for key, value in records.items():
        faults += await _check(pool, nodes, key, value, deep=deep, mend=mend)
    return faults


async def _check(
    pool: Pool,
    nodes: Sequence[NodeClient],
    key: str,
    value: bytes | None,
    *,
    deep: bool,
    mend: bool,
) -> list[tuple[Fault, bool]]:
    """`value` is None if no node gave a whole copy."""
    expected = value or b""
    start = 0 if deep else max(0, len(expected) - _GLANCE_BYTES)

    async def ask(node: NodeClient) -> None:
        reading = node.read(key, start, len(expected) - start + 1, small=True)
        if await pool.members.verify_if_missing(node, reading) != expected[start:] or value is None:
            raise BadCopyError("it differs from the whole copies")

    async def put(node: NodeClient) -> None:
        await pool.members.confirm(node)
        await node.write(key, [expected])

    copies = await pool.members.ask_all(ask, bool, nodes)
    bad = {k: why for k, why in copies.failures.items() if is_lost(why)}
    mended = {}
    if mend and bad and value:
        pool.members.descriptor.features.require("write")
        mended = (await pool.members.ask_all(put, lambda done: len(done) == len(bad), bad)).values
    return [
        (
            Fault(
                path=pool.name,
                node=node.name,
                kind="record-missing" if isinstance(why, KeyMissingError) else "record-corrupt",
            ),
            node in mended,
        )
        for node, why in bad.items()
    ]
