"""Gets from a node that is being replaced what it holds, and finds what would go with it."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ecstore.errors import DataLossError, StorageError
from ecstore.format import keys
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import Manifest, Pack, UnsupportedFormatError
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.repair.index_check import examine_indexes, list_indexes
from ecstore.maintenance.repair.indexes import IndexRepair
from ecstore.maintenance.repair.rebuild import read_shard
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.nodes.base import Listed, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster import admission
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.cluster.records import is_lost, read_identity
from ecstore.store.data.layout import Segment, admit_shard, load_striped
from ecstore.store.data.shards import (
    Shards,
    held_shards,
    list_proven_shards,
    listed_faults,
    probe_shards,
    shards_on,
    worth_examining,
)
from ecstore.store.namespace import retention
from ecstore.store.namespace.inventory import Inventory, online_slots
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.diagnose import decodability
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


class _Version(NamedTuple):
    name: PathVersions
    entry: Entry
    path: str


@dataclass
class Survey:
    shards: list[tuple[_Version, Segment, int]] = field(default_factory=list)
    """Those that the old node has and the new one lacks."""
    manifests: list[tuple[_Version, Manifest]] = field(default_factory=list)
    """Those of which only the old node has a whole copy."""
    indexes: dict[IndexName, bool] = field(default_factory=dict)
    """Those with a page or head that only the old node gives, and whether each may count."""
    unavailable: set[str] = field(default_factory=set)
    """The files that cannot be read without something that the old node does not give."""


async def stored_versions(
    inventory: Inventory, entries: Callable[[PathVersions], Iterable[Entry]]
) -> AsyncIterator[list[tuple[PathVersions, Entry]]]:
    """Those of each name's `entries` that have a manifest or shards, and one for each pack."""
    packs: set[str] = set()

    def is_new(name: PathVersions, entry: Entry) -> bool:
        if (row := name.rows.get(entry)) is None or not isinstance(row.place, Pack):
            return bool(row.place) if row else entry.live
        known = row.place.id in packs
        packs.add(row.place.id)
        return not known

    Gaps(inventory)  # what can be seen is worth saving all the same
    async for chunk in inventory.names():
        yield [(name, entry) for name in chunk for entry in entries(name) if is_new(name, entry)]


def _index(name: IndexName) -> str:
    return f"the index {name.id}"


class Handover:
    """Shards prove themselves, so the old node may lend them even after it has left the pool.

    Its names never count once it has left: an old manifest could bring a deleted file back.
    """

    def __init__(self, pool: Pool, slot: int, old: NodeClient | None, new: NodeClient) -> None:
        """`old` is None if the new node is at its place."""
        self.old = old
        self.problem: str | None = None
        """Why the old node did not answer the last survey."""
        self._pool = pool
        self._slot = slot
        self._new = new
        self._lost: set[str] = set()
        """Shard keys that even the old node's help, as a member, did not bring back."""

    @property
    def _lacks_voter(self) -> bool:
        """Whether the old node, which did not answer, may have names that no other has."""
        return bool(self.problem) and self._slot in self._pool.members.voter_ids

    async def survey(self, inventory: Inventory) -> Survey:
        """Changes nothing."""
        pool, survey = self._pool, Survey()
        others = [node for node, slot in inventory.slots.items() if slot != self._slot]
        answering = await online_slots(pool, inventory)
        on_old, on_new = await self._list_old(inventory, answering), await self._list_new()
        listed, failed = await list_proven_shards(pool, answering - {self._slot})
        online = set(answering).difference([self._slot], failed)
        await self._survey_indexes(inventory, survey)

        async def look(name: PathVersions, entry: Entry) -> None:
            manifest = (await pool.catalog.read_copies(name, entry, others)).first
            path = pool.catalog.full_path(manifest.path if manifest else name.path or name.prefix)
            version = _Version(name, entry, path)
            manifest = manifest or await self._ask_old(version, inventory, survey)
            if not (manifest and (striped := await load_striped(pool, manifest))):
                return
            shards = listed.get(striped.id, {})
            held = (on_old or {}).get(striped.id, {})
            copied = {self._slot: on_new.get(striped.id, {})}
            for index in worth_examining(striped, shards | {self._slot: held}):
                segment = striped.segment(index)
                for shard in (s for s in range(striped.code.n) if segment.slot(s) == self._slot):
                    if shard in held_shards(segment, copied):
                        continue
                    if on_old is not None and segment.key(shard) not in held:
                        continue
                    if await self._is_out_of_reach(segment, shard, shards, online):
                        await self._note_unavailable(version, survey)
                    elif on_old is not None:
                        survey.shards.append((version, segment, shard))

        async def look_at(version: tuple[PathVersions, Entry]) -> None:
            # No node can bring back what is wrong in itself, and the fill reports it.
            with suppress(DataLossError, UnsupportedFormatError):
                await look(*version)

        async for versions in stored_versions(inventory, partial(retention.wanted, pool)):
            await map_bounded(look_at, versions, NAMES_AT_ONCE)
        return survey

    async def save_indexes(self, survey: Survey) -> None:
        """Repair the indexes that only the old node has whole, while that is a member."""
        if not survey.indexes:
            return
        # With few answers, fewer indexes are taken to be unacknowledged, and more are copied.
        repair = await IndexRepair.begin(self._pool, deep=True, allow_stale=True)
        await repair.level()
        await repair.settle()
        survey.indexes = {}
        await self._survey_indexes(await list_indexes(self._pool, allow_stale=True), survey)
        survey.unavailable.update(_index(name) for name, counts in survey.indexes.items() if counts)

    async def save_manifests(self, survey: Survey) -> None:
        """Repair the files whose only whole manifest is on the old node, while that is a member."""
        pool = self._pool
        for version, manifest in survey.manifests:
            with suppress(FileNotFoundError):
                report = await scrub(pool, manifest.path, ScrubOptions(deep=True, repair=True))
                if version.path in report.lost and version.path not in report.unavailable:
                    continue
            others = [node for node in pool.members.voters if node is not self.old]
            if not (await pool.catalog.read_copies(version.name, version.entry, others)).values:
                await self._note_unavailable(version, survey)

    async def copy_shards(self, survey: Survey, member: NodeClient | None = None) -> None:
        """`member` is the new node once it has joined. No secret may go to it before that."""
        pool, sources = self._pool, {self._slot: self.old} if self.old else {}

        async def copy(item: tuple[_Version, Segment, int]) -> None:
            version, segment, shard = item
            if (segment.striping.secret and not member) or segment.key(shard) in self._lost:
                return
            async with pool.memory.shards.hold((segment.code.n + 1) * segment.stored_size):
                try:
                    value = await read_shard(pool, segment, version.path, shard, sources)
                except DataLossError:
                    self._lost.add(segment.key(shard))
                    return
                except StorageError:
                    await self._note_unavailable(version, survey)
                    return

                async def put(node: NodeClient) -> None:
                    if member:
                        await admit_shard(pool, node, segment, shard)
                    await node.write(segment.key(shard), value)

                problem = "the new node cannot be filled"
                await admission.on_each([member or self._new], put, problem, pool.name)

        await map_bounded(copy, survey.shards, NAMES_AT_ONCE)

    async def _survey_indexes(self, inventory: Inventory, survey: Survey) -> None:
        old, others = self.old, [k for k, slot in inventory.slots.items() if slot != self._slot]
        for health in await examine_indexes(self._pool, inventory, deep=True):
            if not (needed := health.lacking_on_all(others)):
                continue
            counts = inventory.may_be_acknowledged(health.holders)
            if old and old in health.holders and needed - health.lacks.get(old, set()):
                survey.indexes[health.name] = counts
            elif counts and (self._lacks_voter or (old and health.faults.get(old) in OBSTACLES)):
                survey.unavailable.add(_index(health.name))

    async def _list_old(
        self, inventory: Inventory, online: Collection[int]
    ) -> dict[str, dict[str, Listed]] | None:
        """Its shard keys by version id, or None if it does not answer."""
        members, old = self._pool.members, self.old
        if old is None:
            self.problem = "it holds nothing of the pool any more"
            return None
        if old in members.nodes.values() and members.quorum.slot_ids[old] not in online:
            self.problem = inventory.offline.get(old.name, "not answering")
            return None
        try:
            found = await shards_on(old)
            if members.descriptor.pool_id not in (await read_identity(old)).pools:
                raise NodeError("it has no marker of this pool: is it unmounted or emptied?")
        except NodeError as error:
            self.problem = str(error)
            return None
        self.problem = None
        return found

    async def _list_new(self) -> dict[str, dict[str, Listed]]:
        with suppress(NodeError):  # it may not exist yet
            return await shards_on(self._new)
        return {}

    async def _ask_old(
        self, version: _Version, inventory: Inventory, survey: Survey
    ) -> Manifest | None:
        """For a manifest that no other node gives."""
        if self.old is None or self.old not in inventory.slots:
            if self._lacks_voter:
                await self._note_unavailable(version, survey)
            return None
        copies = await self._pool.catalog.read_copies(version.name, version.entry, [self.old])
        if manifest := copies.values.get(self.old):
            survey.manifests.append((version, manifest))
        elif not is_lost(copies.failures.get(self.old)):
            await self._note_unavailable(version, survey)
        return manifest

    async def _is_out_of_reach(
        self, segment: Segment, shard: int, listed: Shards, online: set[int]
    ) -> bool:
        """Whether the segment needs this shard, and the old node does not give it."""
        pool = self._pool
        faults = await listed_faults(pool, segment, listed, online)
        if await decodability(pool, segment, faults) != "unavailable":
            return False
        if self.old is None or self.problem:
            return True
        probed = await probe_shards(pool, segment, {shard: self.old})
        return probed.get(shard) in OBSTACLES

    async def _note_unavailable(self, version: _Version, survey: Survey) -> None:
        name, entry, path = version
        if path in survey.unavailable:
            return
        if entry.kind == keys.PACKED:  # what has become of this one file says nothing of the rest
            survey.unavailable.add(f"the pack that holds {path}")
        elif not await retention.is_superseded(self._pool, name.prefix, entry, path):
            survey.unavailable.add(path)
