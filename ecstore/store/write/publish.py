"""A version on its way to being current: shards first, then manifests, then reclaiming."""

import asyncio
import errno
import logging
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from ecstore.errors import DegradedWriteWarning, UnavailableError, describe_answers
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import NO_METADATA, Manifest, Metadata, Slot
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import full_nodes, not_taken
from ecstore.store.cluster.identity import TRUST_SECONDS
from ecstore.store.cluster.quorum import all_of
from ecstore.store.cluster.replication import put_manifest
from ecstore.store.cluster.requests import Answers
from ecstore.store.data.layout import Segment
from ecstore.store.namespace import retention
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.draft_shards import DraftShards, PutShard
from ecstore.store.write.full_pool import delete_without_room
from ecstore.store.write.reclaim import find_places, reclaim, reclaim_where_full
from ecstore.util.tasks import spawn, together

log = logging.getLogger(__name__)

Order = tuple[int, str, int]
"""A version's stamp, write id and generation."""


class Draft:
    """Invisible until `publish`. The pool must be connected."""

    def __init__(self, pool: Pool, path: str, version_id: str | None = None) -> None:
        pool.require_present(path)
        pool.members.descriptor.features.require("write")
        self.path = path
        self.version_id = version_id or pool.runtime.timed_id()
        self._pool = pool
        self._members = pool.members
        self._subject = pool.catalog.full_path(path)
        begun_ns = keys.created_ns(version_id) if version_id else None
        self.deadline = WriteDeadline(pool, path, begun_ns)
        self.shards = DraftShards(pool, self.version_id, self._subject)
        self.publishing = False
        self._ahead: asyncio.Task[tuple[PathVersions, float]] | None = None

    @property
    def out_of_room(self) -> bool:
        """Whether it failed while nodes were full, which makes its shards not worth keeping."""
        return self.shards.out_of_room

    async def writable_nodes(self, slots: Collection[int] = ()) -> Answers[Slot]:
        """Find which voters and which of these slots can take writes, and fail early if too few."""
        self.deadline.check()
        members = self._members
        online = await members.writable_nodes(members.quorum.can_write, slots)
        members.descriptor.features.require("write")  # it may have only just been read
        if not members.quorum.can_write(online.values):
            problem = members.quorum.too_few_to_write(online.values)
            raise UnavailableError(problem, self._subject, members.describe(online))
        return online

    async def place(self, segment: Segment, put: PutShard) -> bool:
        """Have `put` store each shard of a segment on its node. Returns whether all were."""
        return await self.shards.place(
            segment, put, await self.writable_nodes(segment.striping.slots)
        )

    def look_ahead(self) -> None:
        """Start on `predecessors` beside the last shards, once the caller has asked to publish."""

        async def look() -> tuple[PathVersions, float]:
            return await self._look_up(None), self._pool.runtime.steady()

        self._ahead = spawn(look())

    async def predecessors(self, check: Callable[[PathVersions], None] | None) -> PathVersions:
        """What the version must outrank. `check` raises if that forbids the write."""
        ahead, self._ahead = self._ahead, None
        if ahead and not check:
            seen, answered = await ahead
            # After slow shards, there may be newer versions to outrank and to reclaim.
            if self._pool.runtime.steady() - answered < TRUST_SECONDS:
                return seen
        return await self._look_up(check)

    async def _look_up(self, check: Callable[[PathVersions], None] | None) -> PathVersions:
        self._members.identities.renew(self._members.voters_and(self.shards.slots()))  # to publish
        seen = await self._pool.catalog.predecessors(self.path, checked=check is not None)
        if check:
            check(seen)
        return seen

    def successor(self, seen: PathVersions) -> Order:
        return successor_order(self._pool, seen.newest)

    def manifest(
        self,
        order: Order,
        kind: str,
        size: int = 0,
        metadata: Metadata = NO_METADATA,
        **fields: Any,
    ) -> Manifest:
        entry = new_entry(self._pool, self.path, order, self.version_id, kind, size, metadata)
        is_plain_file = metadata.type == "file" and metadata.attributes is None
        if not is_plain_file:
            require_format_2(self._pool, "links, folders, owners or other attributes", self.path)
        return Manifest(
            format=1 if is_plain_file else 2,
            pool_id=self._members.descriptor.pool_id,
            escaped_path=names.escape(self.path),
            entry_name=str(entry),
            mode=metadata.mode,
            attributes=metadata.attributes,
            **fields,
        )

    async def store_code(self) -> None:
        if self.shards.code is not None:
            await self._pool.codes.store(self.shards.code)

    async def check_stored(self) -> Answers[Slot]:
        """Raise unless it may be published now. Returns the nodes that can take writes."""
        await self.store_code()
        online = await self.writable_nodes(slots := self.shards.slots())
        if not self.shards.are_safe(online.values.values()):
            everyone = all_of(self._members.voters_and(slots))
            online = await self._members.writable_nodes(everyone, slots)
            if not self.shards.are_safe(online.values.values()):
                raise self.shards.too_few(
                    self._members.describe(online) | self.shards.left_behind()
                )
        self.deadline.check()
        return online

    def check_still_stored(self) -> None:
        """After a long pause the shards may have been collected, or their nodes replaced."""
        self.deadline.check()
        if not self.shards.are_safe(self._members.descriptor.slots):
            raise UnavailableError("its nodes were replaced while it was written", self._subject)

    async def publish(self, manifest: Manifest, seen: PathVersions) -> None:
        """Make the version current, unless a higher one exists, and reclaim those it outranks."""
        online = await self.check_stored()
        self.publishing = True
        outranked = [(seen, k) for k in retention.reclaimable(self._pool, seen, manifest.entry)]
        try:
            if any(entry.kind == keys.STRIPED for _, entry in outranked):
                finding = find_places(self._pool, outranked)
                holders, places = await together(self._put_manifest(manifest, online), finding)
            else:
                holders, places = await self._put_manifest(manifest, online), {}
        finally:
            self._pool.recent.forget(self.path)
        if holders is None:
            return
        if any(voter not in holders.values for voter in seen.unproven):
            await self._check_rank(manifest.entry, holders)
        self.check_still_stored()
        if old := retention.reclaimable(self._pool, seen, manifest.entry):
            await reclaim(self._pool, seen, old, holders.values, places)
            await self._reclaim_where_full(manifest, old, holders, seen)
        if missed := self.shards.left_behind() | holders.problems():
            log.warning("%r missed nodes: %s", self._subject, describe_answers(missed))
            warn_of_missed(self._pool, missed)

    async def discard(self) -> None:
        """Remove the shards, as far as can be done now. Once publishing has begun, they stay."""
        if self._ahead:
            self._ahead.cancel()
        if not self.publishing:
            await self.shards.discard()

    async def _put_manifest(
        self, manifest: Manifest, online: Answers[Slot]
    ) -> Answers[Slot] | None:
        """The nodes that took the manifest, or None for a delete that had to do without."""
        attempts = 0

        def guard() -> None:
            nonlocal attempts
            self.deadline.check()
            attempts += 1

        holders = await put_manifest(self._members, manifest, skip=online.failures, guard=guard)
        if self._members.quorum.can_write(holders.values):
            return holders
        full, answers = full_nodes(holders), self._members.describe(holders)
        if full and not manifest.entry.live:
            await delete_without_room(self._pool, manifest, self.deadline, answers)
            return None
        problem = "too few nodes took the change, so it may or may not take effect"
        # Each request that was sent was refused, so none can still arrive.
        if full and await self._is_on_none(manifest, full) and attempts == len(full):
            self.publishing, self.shards.out_of_room = False, True
            problem = "not written: no node took it"
        raise not_taken(problem, self._subject, answers, len(full))

    async def _is_on_none(self, manifest: Manifest, nodes: Collection[NodeClient]) -> bool:
        """A disk can run out of room after the rename, as it syncs the folder."""
        holds = partial(self._members.holds, key=manifest.key)
        found = (await self._members.ask_all(holds, all_of(nodes), nodes)).values
        return len(found) == len(nodes) and not any(found.values())

    async def _reclaim_where_full(
        self, manifest: Manifest, old: list[Entry], holders: Answers[Slot], seen: PathVersions
    ) -> None:
        if full := full_nodes(holders):
            all_seen = not seen.rows and self._members.quorum.everyone([*holders.values, *full])
            freed = await reclaim_where_full(
                self._pool, seen, manifest, old, full, self.deadline.check, all_seen=all_seen
            )
            for node, took_it in freed.values.items():
                if took_it:
                    del holders.failures[node]

    async def _check_rank(self, entry: Entry, holders: Answers[Slot]) -> None:
        """A voter that showed nothing and then took no manifest may be unmounted.

        It may so have hidden a version from a faster clock, which would win.
        """
        newest = (await self._pool.catalog.predecessors(self.path, checked=True)).newest
        if newest and newest > entry:
            raise UnavailableError(
                "a node went offline, and another version outranks this one; write it again",
                self._subject,
                holders.problems(),
            )


def successor_order(pool: Pool, newest: Entry | None) -> Order:
    """The order of a new write: above the newest that was seen, whatever the clock says."""
    stamp = max(pool.runtime.now_ns(), newest.stamp + 1 if newest else 0)
    return stamp, pool.runtime.random(8).hex(), 0


def new_entry(
    pool: Pool, path: str, order: Order, version_id: str, kind: str, size: int, metadata: Metadata
) -> Entry:
    mtime_ns = pool.runtime.now_ns() if metadata.mtime_ns is None else metadata.mtime_ns
    entry = Entry(*order, version_id, kind, size, mtime_ns, metadata.type)
    if keys.parse_entry(str(entry)) != entry:
        subject = pool.catalog.full_path(path)
        raise ValueError(f"{subject}: its size or time is out of range: {entry}")
    return entry


def require_format_2(pool: Pool, feature: str, path: str = "") -> None:
    if not pool.members.descriptor.writes_format_2:
        problem = f"A format 1 pool cannot hold {feature}; run 'ecstore upgrade {pool.name}'"
        raise OSError(errno.ENOTSUP, problem, pool.catalog.full_path(path))


def warn_of_missed(pool: Pool, nodes: Collection[str]) -> None:
    pool.missed_writes.update(list(nodes))
    # Without the path and cause, Python shows this once for each set of nodes.
    warnings.warn(
        f"a write to {pool.name} missed {', '.join(sorted(nodes))}; "
        f"run 'ecstore status {pool.name}'",
        DegradedWriteWarning,
        stacklevel=1,
    )
