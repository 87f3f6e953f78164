"""Checks and repairs the records that belong to the whole pool: its descriptor and its codes."""

from collections.abc import Sequence

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.records import Record, UnsupportedFormatError
from ecstore.maintenance.reports import Fault
from ecstore.nodes.base import KeyMissingError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.quorum import ANY_ONE
from ecstore.store.cluster.records import BadCopyError, is_lost
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.codes import record_of
from ecstore.store.pool import Pool

_TAIL_BYTES = 4096  # a vector code's record is large, so only a deep scrub reads every copy whole


async def stored_codes(pool: Pool, nodes: Sequence[NodeClient]) -> list[str]:
    """The fingerprints that any of these nodes lists."""
    listings = await pool.members.ask_all(
        lambda node: node.listing(keys.CODES), enough=ANY_ONE, nodes=nodes
    )
    found = {listed.key for page in listings.values.values() for listed in page.keys}
    return sorted({pool.members.descriptor.code, *filter(None, map(keys.fingerprint_of, found))})


async def check_records(
    pool: Pool, nodes: Sequence[NodeClient], *, deep: bool, repair: bool
) -> list[tuple[Fault, bool]]:
    """Each fault, and whether it was repaired."""
    descriptor = pool.members.descriptor
    records: dict[str, Record | None] = {descriptor.key: descriptor}
    for fingerprint in await stored_codes(pool, nodes):
        try:
            records[keys.CODES + fingerprint] = record_of(
                await pool.codes.load(fingerprint, pool.name)
            )
        except StorageError:
            records[keys.CODES + fingerprint] = None
        except UnsupportedFormatError:
            continue  # each version that uses it is reported
    faults = []
    for key, record in records.items():
        faults += await _check(pool, nodes, key, record, deep=deep, repair=repair)
    return faults


async def _check(
    pool: Pool,
    nodes: Sequence[NodeClient],
    key: str,
    record: Record | None,
    *,
    deep: bool,
    repair: bool,
) -> list[tuple[Fault, bool]]:
    """`record` is None if no node gave a whole copy."""
    compare = pool.records.comparer(key, record, None if deep else _TAIL_BYTES)

    async def ask(node: NodeClient) -> None:
        if not await pool.members.verify_if_missing(node, compare(node)) or record is None:
            raise BadCopyError("it differs from the whole copies")

    copies = await pool.members.ask_all(ask, enough=ANY_ONE, nodes=nodes)
    bad = {k: why for k, why in copies.failures.items() if is_lost(why)}
    repaired = {}
    if repair and bad and record:
        pool.members.descriptor.features.require("write")
        repaired = (await put_on_each(pool.members, pool.records.writer(key, record), bad)).values
    return [
        (
            Fault(
                path=pool.name,
                node=node.name,
                kind="record-missing" if isinstance(why, KeyMissingError) else "record-corrupt",
            ),
            node in repaired,
        )
        for node, why in bad.items()
    ]
