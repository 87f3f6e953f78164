"""Finds what every node holds and what time it keeps, before gc deletes anything."""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import Descriptor
from ecstore.format.rows import span_under
from ecstore.maintenance.gc.epoch import stopped
from ecstore.maintenance.gc.foreign import (
    foreign_at_top,
    foreign_in,
    ids_in,
    mangled_heads,
    versions_named,
)
from ecstore.maintenance.gc.listing_check import (
    ShortListingError,
    check_shards_listed,
    list_indexes_again,
    list_names_again,
)
from ecstore.nodes.base import Listed, NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.keys import parent_of
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.probes import probe_on
from ecstore.store.cluster.quorum import none_needed
from ecstore.store.cluster.requests import Request
from ecstore.store.data.shards import Shards, list_shards
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.retention import Expiry
from ecstore.store.namespace.rows import Holders, Rows, holders_of
from ecstore.store.namespace.scan import Scan, Scope
from ecstore.store.namespace.versions import PathVersions, require_known
from ecstore.store.pool import Pool


class Survey:
    """Every age is judged as of the start, before anything was listed."""

    def __init__(self, pool: Pool, descriptor: Descriptor, dry_run: bool) -> None:
        self._pool = pool
        self._members = pool.members
        self._dry_run = dry_run
        self.expiry = Expiry(pool)
        self.deadline = pool.catalog.rows_deadline("")
        self._descriptor = self.deadline.descriptor = descriptor
        self.others = pool.members.non_voters
        """The nodes that do not vote, less those that have been `passed_over`."""
        self.passed_over: dict[str, str] = {}
        self.slots: dict[NodeClient, int] = {}
        """The nodes whose shards were listed."""
        self.listed: dict[NodeClient, Mapping[str, Listed]] = {}
        """The keys that are no shards: of a node that does not vote, only its probes."""
        self.holders: Holders = {}
        self.rows = self._rows_of({})
        """Of those indexes and no others, or a pack could show only its dead rows."""
        self.shards: Mapping[str, Shards] = {}
        self.parts: dict[str, dict[NodeClient, dict[str, Listed]]] = {}
        """By index id."""
        self.foreign: dict[NodeClient, list[str]] = {}
        self.mangled_heads: list[str] = []
        self._full: list[NodeClient] = []
        self._named: set[str] = set()
        self._striped: set[str] = set()
        self._spent_rows = self._spent_loose = False
        self._doubted: set[str] = set()
        """The folders of names that may have more versions than the first listing showed."""

    async def take(self) -> Inventory:
        """It reads every page, so one that is damaged stops gc before anything is deleted."""
        await self.on_every_voter(self._read_clock)
        await self.on_other_nodes(self._read_clock)
        earliest = min([self.expiry.now, *self.expiry.node_now.values()])
        self.expiry.node_now |= dict.fromkeys(self._full, earliest)
        folders = [names.NAMES, keys.POOL, keys.CODES, keys.PROBES]
        folders += [keys.INDEX, keys.PAGES] if self._members.descriptor.format >= 2 else []
        inventory = await take_inventory(self._pool, Scope(folders, [span_under("")]))
        self._require_everyone(inventory.voters, inventory.offline)
        await self._note(inventory.scan)
        self.holders = inventory.scan.rows.holders
        self.rows = self._rows_of(self.holders)
        self.shards, self.slots, failures, self.foreign = await list_shards(
            self._pool, nodes=[*inventory.voters, *self.others]
        )
        self._require_everyone(self.slots, {})
        self._pass_over(failures)
        self.listed = dict(inventory.listed)

        async def list_rest(node: NodeClient) -> None:
            self.foreign[node] += await foreign_at_top(node)
            probes = (await node.listing(keys.PROBES, details=True)).keys
            self.listed[node] = {listed.key: listed for listed in probes}

        async def find_foreign(node: NodeClient) -> None:
            found = await foreign_at_top(node) + self.foreign.get(node, [])
            found += await self._pool.runtime.compute(foreign_in, inventory, node)
            self.foreign[node] = found
            self.mangled_heads += mangled_heads(found, self.holders)
            self._doubt(found)
            for key, listed in inventory.listed[node].items():
                if index_id := keys.index_of_part(key):
                    self.parts.setdefault(index_id, {}).setdefault(node, {})[key] = listed

        await self.on_every_voter(find_foreign)
        await self.on_other_nodes(list_rest)
        return inventory

    def names(self, inventory: Inventory) -> AsyncIterator[list[PathVersions]]:
        """Raises `UnreadableIndexError` if an index has gone meanwhile."""
        return replace(inventory.scan, rows=self.rows).names()

    def on_a_minority(self, name: PathVersions, entry: Entry) -> bool:
        """Whether it is a row of an index that repair may yet spread, whole."""
        can_write = self._members.quorum.can_write
        return not all(can_write(self.holders[index]) for index in name.indexes.get(entry, ()))

    def may_hide_more(self, name: PathVersions) -> bool:
        return bool(self.mangled_heads or (self._doubted and name.prefix in self._doubted))

    def stored_bytes(self, data_id: str) -> int:
        return sum(x.size for held in self.shards.get(data_id, {}).values() for x in held.values())

    async def orphans(self, inventory: Inventory) -> list[str]:
        """The ids of shards and of parts. It also tests the listings that tombstones depend on.

        Call it before any delete, which could take a listing back under its server's limit.
        """
        orphans = {v for v in self.shards.keys() - self._named if self._is_expired(v)}
        orphans |= {i for i, held in self.parts.items() if self.expiry.orphan_expired(i, held)}
        orphans -= self._named
        may_hide_rows = self._spent_loose and self._members.descriptor.format >= 2
        if orphans or self._spent_rows or may_hide_rows:
            await self._check_listings(inventory, orphans)
        return [] if self.mangled_heads else sorted(orphans - self._named)

    async def _check_listings(self, inventory: Inventory, orphans: set[str]) -> None:
        pool, may_write = self._pool, not self._dry_run
        short: dict[str, str] = {}
        indexes: dict[NodeClient, list[IndexName]] = {}
        with_names = bool(orphans or self._spent_rows)  # a loose tombstone's are asked for by name

        async def check_names(node: NodeClient) -> None:
            orphans.difference_update(await versions_named(node, self.foreign[node], orphans))
            expired_ns = self.expiry.node_now[node] - self.expiry.grace_ns
            slot = inventory.slots[node]
            await check_shards_listed(node, slot, self._striped, self.shards, expired_ns)
            again = await list_names_again(pool, inventory, node, may_write=may_write)
            late = [key for key in again if key not in inventory.listed[node]]
            orphans.difference_update(*map(ids_in, late))
            self._doubt(late)

        async def check(node: NodeClient) -> None:
            try:
                if with_names:
                    await check_names(node)
                if self._members.descriptor.format >= 2:
                    found = await list_indexes_again(pool, inventory, node, may_write=may_write)
                    indexes[node] = [name for name in found if name not in self.holders]
            except ShortListingError as error:
                short[node.name] = str(error)

        await self.on_every_voter(check)
        if short:
            problem = "gc stopped, as a node cuts its listings short; raise its server's limit"
            raise UnavailableError(problem, self._pool.name, short)
        if late_indexes := holders_of(indexes):
            await self._note(replace(inventory.scan, loose={}, rows=self._rows_of(late_indexes)))
            self.holders.update(late_indexes)

    async def _note(self, scan: Scan) -> None:
        async for chunk in scan.names():
            for name in chunk:
                self._note_name(name)
        self._named.update(name.id for name in scan.rows.holders)

    def _note_name(self, name: PathVersions) -> None:
        for entry in name.holders:
            require_known(entry)  # a later release's kind of version may refer to any shards
            row = name.rows.get(entry)
            data_id = name.data_id(entry)
            if entry.kind in (keys.STRIPED, keys.PACKED):
                self._striped.add(data_id)
            if row is None or row.place:
                self._named.add(data_id)
            if len(name.holders) == 1 and self.expiry.tombstone_expired(name, entry):
                self._spent_rows |= row is not None
                self._spent_loose |= row is None

    def _doubt(self, found: Iterable[str]) -> None:
        self._doubted.update(parent_of(key) for key in found if ids_in(key.rpartition("/")[2]))

    def _rows_of(self, holders: Holders) -> Rows:
        return Rows(self._pool.catalog.indexes, holders, self._pool.name, self.deadline)

    def _is_expired(self, version_id: str) -> bool:
        shards = self.shards[version_id]
        held = {node: shards.get(slot, {}) for node, slot in self.slots.items()}
        return self.expiry.orphan_expired(version_id, held)

    async def _read_clock(self, node: NodeClient) -> None:
        """A node's times are judged by its own clock, so that a wrong one here deletes nothing."""
        if self._dry_run:
            self.expiry.node_now[node] = self.expiry.now
            return
        try:
            with using_reserve():
                async with probe_on(self._pool.runtime, node) as key:
                    listing = await node.listing(keys.PROBES, details=True)
        except NodeFullError:
            self.expiry.node_now[node] = self.expiry.now
            self._full.append(node)  # it is judged by the earliest of the other clocks
            return
        times = [listed.mtime_ns for listed in listing.keys if listed.key == key]
        if not (times and times[0]):
            raise NodeError("it does not list the time of a new key")
        self.expiry.node_now[node] = times[0]

    async def on_every_voter(self, request: Request[None]) -> None:
        await self._members.on_every_voter(partial(self._ask, request), self._stopped)

    async def on_other_nodes(self, request: Request[None]) -> None:
        """They hold only shards, so one that is away hides nothing that gc must know."""
        ask = partial(self._ask, request)
        self._pass_over((await self._members.ask_all(ask, none_needed, self.others)).failures)

    async def _ask(self, request: Request[None], node: NodeClient) -> None:
        await self._members.confirm(node)
        if self._has_changed():
            raise NodeError("the pool was changed meanwhile")
        await request(node)

    def require_same_descriptor(self) -> None:
        if self._has_changed():
            raise self._stopped({})

    def _has_changed(self) -> bool:
        return self._members.descriptor.key != self._descriptor.key

    def _pass_over(self, failures: Mapping[NodeClient, NodeError]) -> None:
        self.passed_over |= {node.name: str(why) for node, why in failures.items()}
        self.others = [node for node in self.others if node not in failures]
        self.slots = {node: slot for node, slot in self.slots.items() if node not in failures}

    def _require_everyone(self, nodes: Collection[NodeClient], answers: dict[str, str]) -> None:
        members = self._members
        if not (members.quorum.everyone(nodes) and self.expiry.node_now.keys() >= set(nodes)):
            others = [node for node in members.voters if node not in nodes]
            why = {k.name: "being filled" if members.is_filling(k) else "no answer" for k in others}
            raise self._stopped(why | answers)

    def _stopped(self, answers: dict[str, str]) -> UnavailableError:
        if self._has_changed():
            problem = "gc stopped, as the pool was changed; run it again"
            return UnavailableError(problem, self._pool.name, answers)
        return stopped(self._pool, answers)
