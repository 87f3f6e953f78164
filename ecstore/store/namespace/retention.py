"""Whether a version is still wanted: it is current, or within the pool's `keep_versions`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Literal

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.voting import poll
from ecstore.store.namespace.catalog import PathVersions, name_in
from ecstore.store.pool import Pool

Standing = Literal["current", "kept", "superseded", "unseen"]
"""An unseen version outranks all that the voters show: its few holders did not answer."""

Listings = Mapping[NodeClient, Mapping[str, Listed]]
"""What each node listed, by key."""

_NS = 10**9


def keeps_versions(pool: Pool) -> bool:
    return pool.members.descriptor.keep_seconds > 0


def wanted(pool: Pool, name: PathVersions, listed: Listings) -> list[Entry]:
    """The current version, then the older ones that are still kept, newest first."""
    keep_ns = pool.members.descriptor.keep_seconds * _NS
    entries = sorted(name.holders, reverse=True)
    found = entries[:1]
    for successor, entry in zip(entries, entries[1:] if keep_ns else (), strict=False):
        # Of the two clocks that say when the successor took over, the later is believed.
        stored_ns = min(copy.mtime_ns for copy in copies(name, successor, listed).values())
        if pool.runtime.now_ns() >= max(stored_ns, keys.created_ns(successor.version_id)) + keep_ns:
            break
        found.append(entry)
    return found


def restorable(pool: Pool, name: PathVersions) -> list[Entry]:
    """The versions that a user may open, newest first: they stay so until gc removes them."""
    entries = sorted(name.holders, reverse=True)
    # In a pool that keeps none, an older manifest is only what an offline node was left with.
    return entries if keeps_versions(pool) else entries[:1]


def reclaimable(pool: Pool, name: PathVersions, successor: Entry) -> list[Entry]:
    """The versions that go as soon as a majority holds `successor`."""
    old = [entry for entry in name.holders if entry < successor and entry.kind in keys.KINDS]
    return [] if keeps_versions(pool) else old


def was_reclaimed(pool: Pool, name: PathVersions, entry: Entry) -> bool:
    """Whether a version's manifests have gone, for a successor that a majority holds."""
    newest = name.newest
    if newest is None or newest < entry or entry in name.holders or keeps_versions(pool):
        return False
    return pool.members.quorum.can_write(name.holders[newest])


def standing(pool: Pool, name: PathVersions, entry: Entry, listed: Listings) -> Standing:
    entries = wanted(pool, name, listed)
    if entry in entries:
        return "current" if entry == entries[0] else "kept"
    return "unseen" if entries and entry > entries[0] else "superseded"


async def look_up(pool: Pool, folder: str, entry: Entry, subject: str) -> Standing:
    """What has become of a version. Raises `UnavailableError` if too few nodes can vote."""
    pages = await poll(
        pool.members, lambda node: node.listing(folder, details=True), subject, everyone=True
    )
    listed = {node: {each.key: each for each in page.keys} for node, page in pages.items()}
    return standing(pool, name_in(folder, pages), entry, listed)


async def is_superseded(
    pool: Pool, folder: str, entry: Entry, subject: str, *, or_kept: bool = False
) -> bool:
    """False also if too few nodes can vote."""
    with suppress(UnavailableError):
        found = await look_up(pool, folder, entry, subject)
        return found == "superseded" or (or_kept and found == "kept")
    return False


def copies(name: PathVersions, entry: Entry, listed: Listings) -> dict[NodeClient, Listed]:
    """A version's manifest, as each of its holders listed it."""
    key = name.prefix + str(entry)
    return {node: listed[node][key] for node in name.holders[entry]}


class Expiry:
    """The stricter proof of age that gc needs before it deletes anything.

    An id is judged by this client's clock and a key by its node's, each as of the start of gc.
    """

    def __init__(self, pool: Pool) -> None:
        self.now = pool.runtime.now_ns()
        self.node_now: dict[NodeClient, int] = {}
        self.grace_ns = pool.members.descriptor.grace_seconds * _NS
        self._keep_ns = pool.members.descriptor.keep_seconds * _NS
        self._members = pool.members

    def oldest_to_keep(self, name: PathVersions, listed: Listings) -> Entry | None:
        """The newest version that a majority has held for `keep_versions`. All below it may go."""
        settled = (
            entry
            for entry, holders in name.holders.items()
            if self._members.quorum.can_write(holders)
            and (not self._keep_ns or self._is_older(name, entry, listed, self._keep_ns))
        )
        return max(settled, default=None)

    def tombstone_expired(self, name: PathVersions, entry: Entry, listed: Listings) -> bool:
        # Repair may copy a kept version until `keep_versions` is over, and be slow about it.
        age = self.grace_ns + self._keep_ns
        # A stamp from a fast clock must stay, or a later write could come to rank below a copy.
        return (
            not entry.live
            and entry.stamp < self.now - age
            and self._is_older(name, entry, listed, age)
            # A listing under way may have seen what it hides, on a node that has only just got it.
            and all(self.key_expired(*copy) for copy in copies(name, entry, listed).items())
        )

    def orphan_expired(self, version_id: str, shards: Listings) -> bool:
        # A hard link keeps its source's mtime, and a writer's clock may be slow: both must agree.
        return keys.created_ns(version_id) < self.now - self.grace_ns and all(
            self.key_expired(node, key) for node, held in shards.items() for key in held.values()
        )

    def key_expired(self, node: NodeClient, key: Listed) -> bool:
        return key.mtime_ns < self.node_now[node] - self.grace_ns

    def _is_older(self, name: PathVersions, entry: Entry, listed: Listings, age_ns: int) -> bool:
        held = copies(name, entry, listed)
        old = [node for node, copy in held.items() if copy.mtime_ns < self.node_now[node] - age_ns]
        # A majority that old is proof enough; a copy that repair made since does not start it anew.
        settled = len(old) == len(held) or self._members.quorum.can_write(old)
        return keys.created_ns(entry.version_id) < self.now - age_ns and settled
