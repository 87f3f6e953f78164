"""Whether a file that the target already has can stand for the source's."""

import asyncio
import os

from ecstore.errors import DataLossError
from ecstore.store.data.shards import Faults, Shards, held_shards, list_shards
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader
from ecstore.store.read.verdict import check_segment
from ecstore.transfer.endpoints.base import Item
from ecstore.transfer.local import links
from ecstore.transfer.local.attributes import OnDisk, seconds_until_steady
from ecstore.transfer.stored import open_listed
from ecstore.util.threads import blocking


async def reusable(pool: Pool, path: str, listed: Item, spec: str | None) -> Reader | None:
    """The listed version, if it is current and as secret as the code that was asked for."""
    try:
        reader = await open_listed(pool, path, listed)
    except DataLossError:
        return None
    secrecy = reader.striped.code.secrecy if reader and reader.striped else 0
    if spec and (await pool.codes.choose(spec)).secrecy > secrecy:
        return None
    # A version that came after the listing may be on too few nodes to rely on.
    return reader if reader and reader.entry == listed else None


class ShardChecks:
    """It looks at each pack once, for all its files."""

    def __init__(self) -> None:
        self._packs: dict[str, bool] = {}
        self._turns: dict[str, asyncio.Lock] = {}

    async def decodes(self, reader: Reader, shards: Shards | None, warnings: list[str]) -> bool:
        """Whether enough shards are left. With None for them, they are listed here."""
        if (pack := reader.manifest.pack) is None:
            return await _decodes(reader, shards, warnings)
        if pack.id not in self._packs:
            async with self._turns.setdefault(pack.id, asyncio.Lock()):
                if pack.id not in self._packs:
                    self._packs[pack.id] = await _decodes(reader, shards, warnings)
        return self._packs[pack.id]


async def _decodes(reader: Reader, shards: Shards | None, warnings: list[str]) -> bool:
    if (striped := reader.striped) is None:
        return True
    pool = reader.pool
    if shards is None:
        nodes = pool.members.nodes_of(striped.striping.slots)
        shards = (await list_shards(pool, striped.id, nodes)).versions.get(striped.id, {})
    partial = False
    for segment in map(striped.segment, range(striped.segments)):
        lacking = set(range(striped.code.n)) - held_shards(segment, shards)
        partial |= bool(lacking)
        faults: Faults = dict.fromkeys(lacking, "missing")
        if error := await check_segment(pool, segment, reader.path, faults):
            # A second copy is no cure for nodes that hold the first and will not give it.
            if not isinstance(error, DataLossError) and error.obstacles - {"offline"}:
                raise error
            return False
    if partial:
        step = f"run 'ecstore scrub {pool.name}'"
        warnings.append(f"some files that were already stored lack shards; {step}")
    return True


async def same_content(path: str, status: os.stat_result, reader: Reader, checksum: bool) -> bool:
    """Times that differ prove nothing: the file was touched, or its disk rounds them."""
    if OnDisk.of(status).type != reader.entry.type:
        return False
    if reader.entry.type == "link":
        return await blocking(links.digest, path, status) == await reader.digest()
    if status.st_size != reader.size:
        return False
    if status.st_mtime_ns == reader.entry.mtime_ns and not checksum:
        return True
    await asyncio.sleep(seconds_until_steady(status.st_mtime_ns))
    return await blocking(links.digest, path, status) == await reader.digest()
