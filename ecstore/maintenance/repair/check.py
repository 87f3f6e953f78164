"""Finds what is wrong with one version, or with one pack. It changes nothing."""

import asyncio
from copy import copy
from dataclasses import dataclass, field

from blake3 import blake3

from ecstore.errors import DataLossError, StorageError, UnavailableError, cause
from ecstore.format import keys, packs
from ecstore.format.keys import Entry
from ecstore.format.records import CorruptRecordError, Manifest, UnsupportedFormatError
from ecstore.maintenance.repair.verify import verify_segment
from ecstore.maintenance.reports import Fault, FaultKind
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import OBSTACLES, fault_of
from ecstore.store.cluster.proof import verified
from ecstore.store.cluster.records import BadCopyError, no_copy
from ecstore.store.cluster.requests import Answers
from ecstore.store.data.layout import Segment, Striped, load_striped
from ecstore.store.data.shards import (
    MAX_ABSENT,
    Faults,
    Shards,
    list_proven_shards,
    listed_faults,
    worth_examining,
)
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.versions import PathVersions, require_known
from ecstore.store.pool import Pool
from ecstore.store.read import verdict
from ecstore.store.read.receive import ShardReads
from ecstore.store.weakness import weakness

_ENDING_BYTES = packs.MAX_LIST_BYTES + packs.LENGTH_SIZE


@dataclass(frozen=True)
class ListedVersion:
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
    row: Manifest | None = None
    """Set for a row, which has no `copies`. A packed one stands for its whole pack."""

    @property
    def data_id(self) -> str:
        return self.row.data_id if self.row else self.entry.version_id

    @property
    def is_pack(self) -> bool:
        """Then what became of the one row says nothing, and the caller judges the pack's files."""
        return bool(self.row and self.row.pack)


@dataclass
class Readability:
    """Whether a version can be read, and if not, why."""

    failure: StorageError | None = None
    superseded: bool = False
    """It was replaced or deleted meanwhile, so nothing about it matters."""

    @property
    def lost(self) -> bool:
        return isinstance(self.failure, DataLossError)

    def fail(self, error: StorageError) -> None:
        """One part that is lost outweighs any that are only unavailable."""
        if self.failure is None or (isinstance(error, DataLossError) and not self.lost):
            self.failure = copy(error)  # without its frames, which hold whole segments

    async def judge(self, pool: Pool, version: ListedVersion, path: str) -> None:
        if self.failure and not (self.superseded or version.is_pack):
            found = await verdict.judge(pool, version.folder, version.entry, self.failure, path)
            self.failure, self.superseded = copy(found), found is None


@dataclass
class Health:
    version: ListedVersion
    path: str
    manifest: Manifest | None = None
    """A row's must never be given to a node."""
    faults: list[Fault] = field(default_factory=list)
    shards: dict[int, Faults] = field(default_factory=dict)
    """By segment, what is wrong with each shard that is not known to be whole."""
    bad_copies: set[int] = field(default_factory=set)
    spare: int = 0
    """About how many more losses it survives."""
    weak: bool = False
    readability: Readability = field(default_factory=Readability)
    error: str | None = None
    offline: dict[str, str] = field(default_factory=dict)
    """The nodes that stopped answering while it was examined, and why."""


async def examine(pool: Pool, version: ListedVersion) -> Health:
    await pool.members.connect()
    health = await _Examination(pool, version).run()
    # There may be millions of results, and they may travel; an inline manifest holds its content.
    if not health.faults or version.entry.kind == keys.INLINE:
        health.manifest = None
    # A writer may have been at work on this very name.
    if health.readability.failure:
        await health.readability.judge(pool, version, health.path)
    elif not version.is_pack and any(fault.kind not in OBSTACLES for fault in health.faults):
        health.readability.superseded = await retention.is_superseded(
            pool, version.folder, version.entry, health.path
        )
    return health


def files_in(pack_size: int, ending: bytes) -> list[packs.PackedFile]:
    """From a pack's last bytes. Raises `CorruptRecordError`."""
    start = packs.list_start(pack_size, ending[-packs.LENGTH_SIZE :])
    return packs.parse_list(ending[start - pack_size : -packs.LENGTH_SIZE], start)


class _Examination:
    def __init__(self, pool: Pool, version: ListedVersion) -> None:
        self._pool = pool
        self._version = version
        self._online = version.online
        nodes = pool.members.nodes
        holders = [nodes[slot] for slot in version.copies if slot in nodes]
        self._name = PathVersions(version.folder, {version.entry: holders})
        self._health = Health(version, pool.catalog.full_path(version.folder))
        self._faults: dict[tuple[FaultKind, int | None, int | None], int | None] = {}

    async def run(self) -> Health:
        health, version = self._health, self._version
        try:
            manifest = self._take_row(version.row) if version.row else await self._check_manifest()
            health.spare = self._pool.members.quorum.spare(
                version.online if version.row else version.copies
            )
            if manifest and (striped := await load_striped(self._pool, manifest)):
                health.weak = await weakness(self._pool, striped.code) is not None
                await (self._read_shards if version.deep else self._count_shards)(striped)
            elif manifest and manifest.digest:
                self._check_digest(blake3(manifest.attachment).hexdigest(), manifest.digest)
        except StorageError as error:
            if version.entry.live:
                health.readability.fail(error)
            else:
                health.error = error.strerror
        except UnsupportedFormatError as error:
            # With no faults, nothing tries to repair what it does not understand.
            health.readability.fail(UnavailableError(cause(error), obstacles=["newer-format"]))
            return health
        kept_id = None if version.current or version.is_pack else version.entry.version_id
        for (kind, slot, segment), shard in self._faults.items():
            node = None if slot is None else self._pool.members.name_of(slot)
            fault = Fault(
                path=health.path,
                node=node,
                shard=shard,
                segment=segment,
                kind=kind,
                version=kept_id,
                pack=version.data_id if version.is_pack else None,
            )
            health.faults.append(fault)
        return health

    def _take_row(self, row: Manifest) -> Manifest:
        """Its copies are its index's, which is checked as a whole."""
        self._health.manifest, self._health.path = row, self._pool.catalog.full_path(row.path)
        require_known(self._version.entry)
        return row

    async def _check_manifest(self) -> Manifest | None:
        """Reads none where the listings say all that is needed."""
        pool, version, health = self._pool, self._version, self._health
        entry = version.entry
        path = tree.spelled_path(self._name)
        if path is not None:
            health.path = pool.catalog.full_path(path)
        require_known(entry)
        for slot in sorted(pool.members.voter_ids):
            if slot not in self._online:
                if entry.live:
                    self._faults["offline", slot, None] = None
            elif slot not in version.copies:
                kind: FaultKind = "manifest-missing" if entry.live else "tombstone-missing"
                self._faults[kind, slot, None] = None
        if version.deep or len(set(version.copies.values())) > 1 or 0 in version.copies.values():
            copies = await self._read_every_copy()
        elif path is None or entry.kind == keys.STRIPED:
            copies = await pool.catalog.read_copies(self._name, entry)
        else:
            return None
        for slot, node in pool.members.nodes.items():
            if isinstance(copies.failures.get(node), BadCopyError):
                health.bad_copies.add(slot)
                self._faults["manifest-corrupt", slot, None] = None
        if copies.first is None:
            await self._note_obstacles(copies.failures)
            if entry.live or path is None:
                raise no_copy("its manifest", health.path, copies)
            return None
        health.manifest = copies.first
        health.path = pool.catalog.full_path(health.manifest.path)
        return health.manifest

    async def _read_every_copy(self) -> Answers[Manifest]:
        pool, entry = self._pool, self._version.entry
        key = self._name.prefix + str(entry)
        holders = self._name.holders[entry]
        copies = await pool.members.ask_all(
            lambda node: pool.catalog.read_copy(node, key), nodes=holders
        )
        await self._note_obstacles(copies.failures)
        if not copies.values:  # a node that was not listed may have the one whole copy
            others = await pool.catalog.read_copies(self._name, entry)
            return Answers(others.values, copies.failures | others.failures)
        return copies

    async def _note_obstacles(self, failures: dict[NodeClient, NodeError]) -> None:
        """Also corrects `failures`: a node that cannot prove its identity is offline."""
        members = self._pool.members
        blocked = {node: why for node, why in failures.items() if fault_of(why) in OBSTACLES}
        blocked = await verified(members, blocked)
        failures |= blocked
        for slot, node in members.nodes.items():
            if node in blocked:
                self._faults.setdefault((fault_of(blocked[node]), slot, None), None)
                self._note_if_offline(slot, blocked[node])

    def _note_if_offline(self, slot: int, why: NodeError) -> None:
        if slot in self._online and fault_of(why) == "offline":
            self._health.offline[self._pool.members.name_of(slot)] = str(why)

    async def _list_shards(self, version_id: str) -> Shards:
        if self._version.shards is not None:
            return self._version.shards
        pool = self._pool
        found, failed = await list_proven_shards(pool, self._online, version_id)
        self._online = self._online.difference(failed)
        self._health.offline |= {pool.members.name_of(slot): why for slot, why in failed.items()}
        return found.get(version_id, {})

    async def _count_shards(self, striped: Striped) -> None:
        pool, health = self._pool, self._health
        listed = await self._list_shards(striped.id)
        for segment in map(striped.segment, worth_examining(striped, listed)):
            bad = await listed_faults(pool, segment, listed, self._online)
            self._note(segment, bad)
            if not health.readability.lost and (
                error := await verdict.check_segment(pool, segment, health.path, bad)
            ):
                health.readability.fail(error)
            if segment.index % 256 == 255:
                await asyncio.sleep(0)

    async def _read_shards(self, striped: Striped) -> None:
        hasher, trailer, ending = blake3(), b"", bytearray()
        compute = self._pool.runtime.compute
        listed = await self._list_shards(striped.id) if striped.segments > MAX_ABSENT else {}
        for segment in map(striped.segment, worth_examining(striped, listed)):
            async with self._pool.memory.shards.hold(2 * striped.code.n * segment.stored_size):
                payload = await self._read_segment(segment)
                if payload is not None:
                    content = max(0, striped.size - segment.start)
                    await compute(hasher.update, payload[:content], size=len(payload))
                    trailer += payload[content:]
                    if striped.manifest.pack:
                        ending += payload[:content][-_ENDING_BYTES:]
                        del ending[:-_ENDING_BYTES]
        if not self._health.readability.failure:
            self._check_digest(hasher.hexdigest(), striped.digest or trailer.hex())
        if (pack := striped.manifest.pack) and not self._health.readability.failure:
            try:
                whole = len(files_in(pack.size, bytes(ending))) == pack.files
            except CorruptRecordError:
                whole = False
            if not whole:
                self._faults["pack-list-corrupt", None, None] = None

    async def _read_segment(self, segment: Segment) -> memoryview | None:
        reads = ShardReads(self._pool, segment, self._health.path)
        payload, bad, failures = await verify_segment(reads, self._online)
        for shard, why in failures.items():
            self._note_if_offline(segment.slot(shard), why)
        self._note(segment, bad)
        if isinstance(payload, StorageError):
            self._health.readability.fail(payload)
            return None
        return payload

    def _note(self, segment: Segment, bad: Faults) -> None:
        self._health.spare = min(self._health.spare, segment.code.tolerance - len(bad))
        if any(kind not in OBSTACLES for kind in bad.values()):
            self._health.shards[segment.index] = bad
        for shard, kind in sorted(bad.items()):
            # An obstacle on a node is one fault, however many segments it has a share of.
            fault = kind, segment.slot(shard), None if kind in OBSTACLES else segment.index
            if self._faults.get(fault) is None:
                self._faults[fault] = shard

    def _check_digest(self, found: str, recorded: str) -> None:
        if found != recorded:
            error = DataLossError("its content does not match its digest", self._health.path)
            self._health.readability.fail(error)
            self._faults["wrong-digest", None, None] = None
