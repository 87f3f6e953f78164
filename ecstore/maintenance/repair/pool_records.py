"""Checks and repairs the records that belong to the whole pool: its descriptor and its codes."""

from collections.abc import Sequence

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.records import Descriptor, Record, UnsupportedFormatError
from ecstore.maintenance.reports import Fault, FaultKind
from ecstore.nodes.base import KeyMissingError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.records import BadCopyError, is_lost
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.codes import record_of
from ecstore.store.pool import Pool

_TAIL_BYTES = 4096  # a vector code's record is large, so only a deep scrub reads every copy whole


async def stored_codes(pool: Pool, nodes: Sequence[NodeClient]) -> list[str]:
    """The fingerprints that any of these nodes lists, and that of the pool's own code."""
    return sorted({pool.members.descriptor.code, *await pool.codes.listed(nodes)})


async def check_records(
    pool: Pool, nodes: Sequence[NodeClient], *, deep: bool, repair: bool
) -> list[tuple[Fault, bool]]:
    """Each fault, and whether it was repaired. Only the voters among them are to hold codes."""
    members, faults = pool.members, []
    voters = [node for node in nodes if node in members.voters]
    for key, record in (await _expected(pool, voters)).items():
        is_descriptor = isinstance(record, Descriptor)
        bad = await _bad_copies(pool, nodes if is_descriptor else voters, key, record, deep)
        repaired = {}
        if repair and bad and record and await _may_be_copied(pool, record):
            members.descriptor.features.require("write")
            repaired = (await put_on_each(members, pool.records.writer(key, record), bad)).values
        for node, kind in bad.items():
            faults.append((Fault(path=pool.name, node=node.name, kind=kind), node in repaired))
    return faults


async def _may_be_copied(pool: Pool, record: Record) -> bool:
    return not (isinstance(record, Descriptor) and await pool.members.addresses.unconfirmed(record))


async def _expected(pool: Pool, nodes: Sequence[NodeClient]) -> dict[str, Record | None]:
    """By key. A record is None if no node gave a whole copy."""
    records: dict[str, Record | None] = {pool.members.descriptor.key: pool.members.descriptor}
    for fingerprint in await stored_codes(pool, nodes):
        key = keys.CODES + fingerprint
        try:
            records[key] = record_of(await pool.codes.load(fingerprint, pool.name))
        except StorageError:
            records[key] = None
        except UnsupportedFormatError:
            continue  # each version that uses it is reported
    return records


async def _bad_copies(
    pool: Pool, nodes: Sequence[NodeClient], key: str, record: Record | None, deep: bool
) -> dict[NodeClient, FaultKind]:
    compare = pool.records.comparer(key, record, None if deep else _TAIL_BYTES)

    async def ask(node: NodeClient) -> None:
        if not await pool.members.verify_if_missing(node, compare(node)) or record is None:
            raise BadCopyError("it differs from the whole copies")

    return {
        node: "record-missing" if isinstance(why, KeyMissingError) else "record-corrupt"
        for node, why in (await pool.members.ask_all(ask, nodes=nodes)).failures.items()
        if is_lost(why)
    }
