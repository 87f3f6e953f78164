"""Finds the files of the packs that are not healthy, and which of them cannot be read."""

from collections.abc import AsyncIterator, Mapping

import numpy as np
from blake3 import blake3

from ecstore.errors import DataLossError, StorageError, UnavailableError, cause
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, Pack, UnsupportedFormatError
from ecstore.maintenance.repair.check import Readability
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.runner import Runner
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.namespace import retention
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.pool import Pool
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants
from ecstore.store.read.receive import ShardReads

PackedVersion = tuple[str, str, Entry, bool, Readability]
"""Its pack's id, its path, its entry, whether it is current, and whether it can be read."""

_READABLE = Readability()


async def files_of(
    pool: Pool, inventory: Inventory, packs: Mapping[str, Readability], runner: Runner
) -> AsyncIterator[PackedVersion]:
    """The inventory must be later than the packs' examination, since gc may have taken some."""
    gaps = Gaps(inventory)
    async for chunk in inventory.names():
        doubted: list[tuple[Manifest, bool]] = []
        for name in (name for name in chunk if name.rows and not gaps.hide(name)):
            for number, entry in enumerate(retention.wanted(pool, name)):
                row = name.rows.get(entry)
                if not (row and isinstance(row.place, Pack) and row.place.id in packs):
                    continue
                if packs[row.place.id].failure:
                    doubted.append((pool.catalog.manifest_of(row), not number))
                else:
                    path = pool.catalog.full_path(name.path or "")
                    yield row.place.id, path, entry, not number, _READABLE
        rows = [row for row, _ in doubted]
        found = await runner(pool, _try_to_read, rows)
        await _judge(pool, [each for each in zip(rows, found, strict=True) if each[1].lost])
        for (file, current), readability in zip(doubted, found, strict=True):
            yield file.data_id, pool.catalog.full_path(file.path), file.entry, current, readability


async def read_bytes(pool: Pool, striped: Striped, start: int, size: int, path: str) -> memoryview:
    """Part of a payload. Unlike a user's read, it starts no repair."""
    out, step = np.empty(size, np.uint8).data, striped.striping.segment_size
    for index in range(start // step, -(-(start + size) // step)):
        segment = striped.segment(index)
        low, high = max(start, segment.start), min(start + size, segment.start + step)
        wants = payload_wants(segment, low - segment.start, out[low - start : high - start])
        width = min(segment.framing.width, high - low)
        async with pool.memory.shards.hold(segment.code.k * segment.code.alpha * width):
            await SegmentFetch(ShardReads(pool, segment, path), hedge=False).run(wants)
    return out


async def _try_to_read(pool: Pool, row: Manifest) -> Readability:
    await pool.members.connect()
    readability, path, size = Readability(), pool.catalog.full_path(row.path), row.entry.size
    try:
        if striped := await load_striped(pool, row):
            stored_size = size + DIGEST_SIZE * striped.striping.secret
            stored = await read_bytes(pool, striped, row.offset, stored_size, path)
            if blake3(stored[:size]).hexdigest() != (row.digest or stored[size:].hex()):
                raise DataLossError("its content does not match its digest", path)
    except StorageError as error:
        readability.fail(error)
    except UnsupportedFormatError as error:
        readability.fail(UnavailableError(cause(error), obstacles=["newer-format"]))
    return readability


async def _judge(pool: Pool, lost: list[tuple[Manifest, Readability]]) -> None:
    """As `verdict.judge` of each, in one vote."""
    if not lost:
        return
    try:
        found, _ = await pool.catalog.lookup_many({row.path for row, _ in lost}, everyone=True)
    except UnavailableError as no_vote:
        for _, readability in lost:
            readability.failure = no_vote
        return
    for row, readability in lost:
        if row.entry not in retention.wanted(pool, found[row.path]):
            readability.failure, readability.superseded = None, True
