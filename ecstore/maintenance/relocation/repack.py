"""Reads some of a pack's files, and stages them for a fresh pack as the same versions."""

from typing import cast

from blake3 import blake3

from ecstore.errors import DataLossError
from ecstore.format import keys
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.records import MAX_PACK_BYTES
from ecstore.format.rows import Row, path_of
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.pool import Pool
from ecstore.store.read.reader import read_payload
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change
from ecstore.store.write.writer import Writer

Contents = list[tuple[Row, memoryview]]


async def read_files(pool: Pool, rows: list[Row]) -> tuple[Striped, Contents]:
    """One pack's files, from one read, each checked against its digest."""
    striped = cast(Striped, await load_striped(pool, pool.catalog.manifest_of(rows[0])))
    trailer = DIGEST_SIZE * striped.striping.secret
    start = min(row.offset for row in rows)
    end = max(row.offset + row.entry.size for row in rows) + trailer
    payload = memoryview(bytearray(end - start))
    await read_payload(pool, striped, start, payload)

    def checked(row: Row) -> tuple[Row, memoryview]:
        held = payload[row.offset - start :][: row.entry.size + trailer]
        content = held[: row.entry.size]
        if blake3(content).hexdigest() != (row.digest or held[row.entry.size :].hex()):
            raise DataLossError(f"{path_of(row.key)!r} does not match its digest", pool.name)
        return row, content

    return striped, await pool.runtime.compute(list, map(checked, rows), size=len(payload))


async def stage_file(batch: Batch, source: Striped, row: Row, content: memoryview) -> Change:
    """A secret is coded afresh, as any write codes it."""
    path = path_of(row.key)
    async with Writer(batch.pool, path, source.code, holds=MAX_PACK_BYTES) as writer:
        await writer.finish(content)
        change = await batch.stage(writer, row.metadata)
    if change.kind != keys.PACKED:
        raise ValueError(f"{path!r} is larger than this client's segments")
    change.relocates = row.entry
    return change
