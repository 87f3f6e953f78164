"""Finds what is wrong with one version. It changes nothing."""

import asyncio
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from blake3 import blake3

from ecstore.errors import StorageError, UnavailableError
from ecstore.format import framing, keys
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, UnsupportedFormatError
from ecstore.maintenance.reports import Fault, FaultKind
from ecstore.maintenance.stock import Shards, kept_versions, list_shards, take_stock
from ecstore.nodes.base import KeyMissingError, NodeError
from ecstore.store import tree
from ecstore.store.asking import Answers
from ecstore.store.catalog import Name, require_known
from ecstore.store.copies import BadCopyError, no_copy
from ecstore.store.fetch import SegmentFetch
from ecstore.store.pool import Pool
from ecstore.store.recovery import payload_wants
from ecstore.store.striped import Segment, Striped, load_striped
from ecstore.store.writer import encode_segment

_MAX_ABSENT = 64  # a manifest may claim any number of segments, and one absent makes it lost


@dataclass(frozen=True)
class Sighting:
    """One version, as the nodes' listings showed it."""

    folder: str
    entry: Entry
    current: bool
    online: frozenset[int]
    copies: dict[int, int]
    """The size of its manifest on each slot that has it."""
    shards: Shards | None
    """None if they are still to be listed."""
    deep: bool = False


@dataclass
class Health:
    sighting: Sighting
    path: str
    manifest: Manifest | None = None
    faults: list[Fault] = field(default_factory=list)
    shards: dict[int, dict[int, FaultKind]] = field(default_factory=dict)
    """By segment, what is wrong with each shard that is not known to be whole."""
    bad_copies: set[int] = field(default_factory=set)
    spare: int = 0
    """About how many more losses it survives."""
    lost: bool = False
    unavailable: bool = False
    """It is lost, but would be readable if the offline nodes were back."""
    error: str | None = None
    gone: bool = False
    """It was superseded while it was examined, so nothing here matters."""


async def examine(pool: Pool, sighting: Sighting) -> Health:
    await pool.roster.connect()
    health = await _Examination(pool, sighting).run()
    # There may be millions of results, and they may travel; an inline manifest holds its content.
    if not health.faults or sighting.entry.kind == keys.INLINE:
        health.manifest = None
    # A writer may have been at work on this very name.
    if health.lost or any(fault.kind != "offline" for fault in health.faults):
        try:
            stock = await take_stock(pool, "", [sighting.folder], allow_stale=True)
        except StorageError:
            return health
        name = stock.names.get(sighting.folder)
        if name and max(name.holders) > sighting.entry:
            health.gone = sighting.entry not in kept_versions(pool, stock, name)
    return health


class _Examination:
    def __init__(self, pool: Pool, sighting: Sighting) -> None:
        self._pool = pool
        self._sighting = sighting
        self._online = sighting.online
        links = pool.roster.links
        holders = [links[slot] for slot in sighting.copies if slot in links]
        self._name = Name(sighting.folder, {sighting.entry: holders})
        self._health = Health(sighting, pool.catalog.full_path(sighting.folder))
        self._faults: dict[tuple[FaultKind, int | None, int | None], int | None] = {}

    async def run(self) -> Health:
        health, sighting = self._health, self._sighting
        try:
            manifest = await self._check_manifest()
            health.spare = len(sighting.copies) - self._pool.roster.descriptor.half
            if manifest and (striped := await load_striped(self._pool, manifest)):
                await (self._read_shards if sighting.deep else self._count_shards)(striped)
            elif (
                manifest
                and manifest.digest
                and blake3(manifest.attachment).hexdigest() != manifest.digest
            ):
                self._wrong_digest()
        except StorageError as error:
            health.error = error.strerror
            if sighting.entry.live:
                self._lose(for_now=isinstance(error, UnavailableError))
        except UnsupportedFormatError as error:
            # With no faults, nothing tries to mend what it does not understand.
            health.lost, health.error = True, error.strerror
            return health
        version = None if sighting.current else sighting.entry.version_id
        for (kind, slot, segment), shard in self._faults.items():
            node = None if slot is None else self._pool.roster.name_of(slot)
            health.faults.append(
                Fault(
                    path=health.path,
                    node=node,
                    shard=shard,
                    segment=segment,
                    kind=kind,
                    version=version,
                )
            )
        return health

    async def _check_manifest(self) -> Manifest | None:
        """Reads none where the listings say all that is needed."""
        pool, sighting, health, entry = (
            self._pool,
            self._sighting,
            self._health,
            self._sighting.entry,
        )
        path = tree.spelled_path(pool.catalog, self._name)
        if path is not None:
            health.path = pool.catalog.full_path(path)
        require_known(entry)
        for slot in (each.id for each in pool.roster.descriptor.slots):
            if slot not in self._online:
                if entry.live:
                    self._faults["offline", slot, None] = None
            elif slot not in sighting.copies:
                self._faults[
                    "manifest-missing" if entry.live else "tombstone-missing", slot, None
                ] = None
        if sighting.deep or len(set(sighting.copies.values())) > 1 or 0 in sighting.copies.values():
            copies = await self._read_every_copy()
        elif path is None or entry.kind == keys.STRIPED:
            copies = await pool.catalog.read_copies(self._name, entry)
        else:
            return None
        for slot, link in pool.roster.links.items():
            if isinstance(copies.failures.get(link), BadCopyError):
                health.bad_copies.add(slot)
                self._faults["manifest-corrupt", slot, None] = None
        if not copies.values:
            if entry.live or path is None:
                raise no_copy("its manifest", health.path, copies)
            return None
        health.manifest = next(iter(copies.values.values()))
        health.path = pool.catalog.full_path(health.manifest.path)
        return health.manifest

    async def _read_every_copy(self) -> Answers[Manifest]:
        pool, entry = self._pool, self._sighting.entry
        key = self._name.folder + str(entry)
        holders = self._name.holders[entry]
        copies = await pool.roster.ask_all(
            lambda link: pool.catalog.read_copy(link, key), bool, holders
        )
        for slot, link in pool.roster.links.items():
            if link in copies.failures and _kind_of(copies.failures[link]) == "offline":
                self._faults["offline", slot, None] = None
        return copies

    async def _list_shards(self) -> Shards:
        if self._sighting.shards is not None:
            return self._sighting.shards
        links = [link for slot, link in self._pool.roster.links.items() if slot in self._online]
        version_id = self._sighting.entry.version_id
        found, slots = await list_shards(self._pool, keys.shards_prefix(version_id), links)
        self._online = frozenset(slots.values())
        return found.get(version_id, {})

    async def _count_shards(self, striped: Striped) -> None:
        listed = await self._list_shards()
        for segment in map(striped.segment, _worth_examining(striped, listed)):
            bad: dict[int, FaultKind] = {}
            size = segment.stored_size
            for shard in range(striped.code.n):
                key = listed.get(segment.slot(shard), {}).get(segment.key(shard))
                if segment.slot(shard) not in self._online:
                    bad[shard] = "offline"
                elif key is None or key.size != size:
                    bad[shard] = "missing" if key is None else "wrong-size"
            self._note(segment, bad)
            whole = [shard for shard in range(striped.code.n) if shard not in bad]
            if len(bad) > striped.code.tolerance and not await self._pool.runtime.compute(
                striped.code.decodes, whole
            ):
                await self._lose_segment(segment, bad)
            if segment.index % 256 == 255:
                await asyncio.sleep(0)

    async def _read_shards(self, striped: Striped) -> None:
        hasher, trailer = blake3(), b""
        compute = self._pool.runtime.compute
        listed = await self._list_shards() if striped.segments > _MAX_ABSENT else {}
        for segment in map(striped.segment, _worth_examining(striped, listed)):
            async with self._pool.memory.shards.hold(2 * striped.code.n * segment.stored_size):
                payload = await self._read_segment(segment)
                if payload is not None:
                    content = max(0, striped.entry.size - segment.start)
                    await compute(hasher.update, payload[:content], size=len(payload))
                    trailer += payload[content:]
        if not self._health.lost and hasher.hexdigest() != (
            striped.manifest.digest or trailer.hex()
        ):
            self._wrong_digest()

    async def _read_segment(self, segment: Segment) -> memoryview | None:
        pool, health = self._pool, self._health
        patience = pool.settings.straggler_timeout
        online = {
            s
            for s, link in pool.roster.links.items()
            if s in self._online and not link.silent(patience)
        }
        away = [shard for shard in range(segment.code.n) if segment.slot(shard) not in online]
        fetch = SegmentFetch(pool, segment, health.path, away, thrifty=True)
        footers = await fetch.read_everything()
        bad: dict[int, FaultKind] = dict.fromkeys(away, "offline")
        bad |= {shard: _kind_of(why) for shard, why in fetch.failed.items()}
        whole: dict[int, list[bytes]] = {}
        for shard, footer in footers.items():
            if footer is None:
                bad[shard] = "wrong-size"
            elif shard in fetch.corrupt or (digests := _digests(segment, shard, footer)) is None:
                bad[shard] = "corrupt"
            else:
                whole[shard] = digests
        payload = np.empty(segment.size, np.uint8).data
        try:
            await fetch.run(payload_wants(segment, 0, payload))
        except StorageError as error:
            health.error = error.strerror
            await self._lose_segment(segment, bad)
            self._note(segment, bad)
            return None
        bad |= dict.fromkeys(
            await pool.runtime.compute(_inconsistent, segment, payload, whole), "inconsistent"
        )
        self._note(segment, bad)
        return payload

    def _note(self, segment: Segment, bad: dict[int, FaultKind]) -> None:
        self._health.spare = min(self._health.spare, segment.code.tolerance - len(bad))
        if any(kind != "offline" for kind in bad.values()):
            self._health.shards[segment.index] = bad
        for shard, kind in sorted(bad.items()):
            # An offline node is one fault, however many segments it has a share of.
            fault = kind, segment.slot(shard), None if kind == "offline" else segment.index
            if self._faults.get(fault) is None:
                self._faults[fault] = shard

    async def _lose_segment(self, segment: Segment, bad: dict[int, FaultKind]) -> None:
        hoped = [shard for shard in range(segment.code.n) if bad.get(shard, "offline") == "offline"]
        decodes = await self._pool.runtime.compute(segment.code.decodes, hoped)
        self._lose(for_now=decodes and "offline" in bad.values())

    def _lose(self, *, for_now: bool) -> None:
        health = self._health
        health.unavailable = for_now and (health.unavailable or not health.lost)
        health.lost = True

    def _wrong_digest(self) -> None:
        self._lose(for_now=False)
        self._faults["wrong-digest", None, None] = None


def _worth_examining(striped: Striped, listed: Shards) -> list[int]:
    """Every segment with a shard in the listing, and the first few with none."""
    every = range(striped.segments)
    present = {keys.segment_of_shard(key) for shards in listed.values() for key in shards}
    absent = islice((index for index in every if index not in present), _MAX_ABSENT)
    return sorted([*(index for index in present if index in every), *absent])


def _kind_of(why: NodeError) -> FaultKind:
    """A node that answers with an error for one key, as for a bad sector, is not offline."""
    if isinstance(why, KeyMissingError):
        return "missing"
    return "corrupt" if type(why) in (NodeError, BadCopyError) else "offline"


def _digests(segment: Segment, shard: int, footer: bytes) -> list[bytes] | None:
    """None if the footer is damaged. A secret version's shards have an empty one."""
    return framing.parse_footer(footer, segment.code.n, segment.seed(shard)) if footer else []


def _inconsistent(
    segment: Segment, payload: memoryview, digests: dict[int, list[bytes]]
) -> list[int]:
    """Shards that pass their checksums but are not the payload's, as after a fault in memory."""
    if segment.striping.secret:  # its random symbols cannot be drawn again
        return []
    expected = _digests(segment, 0, bytes(encode_segment(segment, payload)[0][-1])) or []
    return [shard for shard, stored in digests.items() if stored[shard] != expected[shard]]
