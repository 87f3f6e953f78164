"""Finds what every node holds and what time it keeps, before gc deletes anything."""

from collections.abc import Collection

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.records import Pack
from ecstore.format.rows import span_under
from ecstore.maintenance.gc.foreign import foreign_at_top, foreign_in, ids_in, versions_named
from ecstore.maintenance.gc.listing_check import (
    ShortListingError,
    check_shards_listed,
    list_names_again,
)
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.probes import probe_on
from ecstore.store.cluster.requests import Request
from ecstore.store.data.shards import Shards, list_shards
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.retention import Expiry
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import require_known
from ecstore.store.pool import Pool


class Survey:
    """Every age is judged as of the start, before anything was listed."""

    def __init__(self, pool: Pool, dry_run: bool) -> None:
        self._pool = pool
        self._members = pool.members
        self._dry_run = dry_run
        self.expiry = Expiry(pool)
        self._node_ids = {slot.node_id for slot in pool.members.descriptor.slots}
        self.shards: dict[str, Shards] = {}
        self.with_rows: set[str] = set()
        self._named: set[str] = set()
        self._full: list[NodeClient] = []
        self.foreign: dict[NodeClient, list[str]] = {}

    async def take(self) -> Inventory:
        await self.on_every_node(self._read_clock)
        earliest = min([self.expiry.now, *self.expiry.node_now.values()])
        self.expiry.node_now |= dict.fromkeys(self._full, earliest)
        folders = names.NAMES, keys.POOL, keys.CODES, keys.PROBES
        inventory = await take_inventory(self._pool, Scope(folders, [span_under("")]))
        self._require_everyone(inventory.voters, inventory.offline)
        async for chunk in inventory.names():
            for name in chunk:
                for entry in name.holders:
                    require_known(entry)  # a later release's kind may refer to any shards
                    place = name.rows[entry].place if entry in name.rows else None
                    self._named.add(place.id if isinstance(place, Pack) else entry.version_id)
                if name.rows and name.copies:
                    self.with_rows.add(name.prefix)
        self.shards, answered, _, self.foreign = await list_shards(
            self._pool, nodes=inventory.voters
        )
        self._require_everyone(answered, {})

        async def find_foreign(node: NodeClient) -> None:
            found = await foreign_at_top(node) + self.foreign.get(node, [])
            found += await self._pool.runtime.compute(foreign_in, inventory, node)
            self.foreign[node] = found

        await self.on_every_node(find_foreign)
        return inventory

    async def orphans(self, inventory: Inventory) -> list[str]:
        """Call it before any delete, which could take a listing back under its server's limit."""
        named = self._named
        orphans = {
            v for v in self.shards if v not in named and self._is_expired_orphan(inventory, v)
        }
        short: dict[str, str] = {}

        async def check(node: NodeClient) -> None:
            orphans.difference_update(await versions_named(node, self.foreign[node], orphans))
            expired_ns = self.expiry.node_now[node] - self.expiry.grace_ns
            try:
                await check_shards_listed(inventory, node, self.shards, expired_ns)
                again = await list_names_again(
                    self._pool, inventory, node, may_write=not self._dry_run
                )
            except ShortListingError as error:
                short[node.name] = str(error)
            else:
                orphans.difference_update(*map(ids_in, again - inventory.listed[node].keys()))

        if orphans:
            await self.on_every_node(check)
        if short:
            problem = "gc stopped, as a node cuts its listings short; raise its server's limit"
            raise UnavailableError(problem, self._pool.name, short)
        return sorted(orphans)

    def _is_expired_orphan(self, inventory: Inventory, version_id: str) -> bool:
        shards = self.shards[version_id]
        held = {node: shards.get(slot, {}) for node, slot in inventory.slots.items()}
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

    async def on_every_node(self, request: Request[None]) -> None:
        async def checked(node: NodeClient) -> None:
            slot = self._members.slot_of(node)
            if slot is None or slot.node_id not in self._node_ids:
                raise NodeError("it has only just joined")
            await request(node)

        await self._members.on_every_node(checked, self._stopped)

    def _require_everyone(self, nodes: Collection[NodeClient], answers: dict[str, str]) -> None:
        members = self._members
        if not (members.quorum.everyone(nodes) and self.expiry.node_now.keys() >= set(nodes)):
            others = [node for node in members.nodes.values() if node not in nodes]
            why = {k.name: "being filled" if members.is_filling(k) else "no answer" for k in others}
            raise self._stopped(why | answers)

    def _stopped(self, answers: dict[str, str]) -> UnavailableError:
        problem = "gc stopped, as it needs every node; bring them back, or replace them"
        return UnavailableError(problem, self._pool.name, answers)
