"""Whether a version is still wanted: it is current, or within the pool's `keep_versions`."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from statistics import median_low
from typing import Literal

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool

Standing = Literal["current", "kept", "superseded", "unseen"]
"""An unseen version outranks all that the voters show: its few holders did not answer."""

Listings = Mapping[NodeClient, Mapping[str, Listed]]
"""What each node listed, by key."""

_ORDER = attrgetter("order")
_NS = 10**9


def keeps_versions(pool: Pool) -> bool:
    return max(pool.members.descriptor.keep_times) > 0


def distinct(name: PathVersions) -> list[Entry]:
    """Newest first. A relocated version stands for the one that it was made from."""
    return [max(same) for _, same in groupby(sorted(name.holders, reverse=True), _ORDER)]


def made_ns(entry: Entry) -> int:
    return max(keys.created_ns(entry.version_id), entry.effective_ns)


def wanted(pool: Pool, name: PathVersions) -> list[Entry]:
    """The current version, then the older ones that are still kept. It needs `details`."""
    descriptor, entries = pool.members.descriptor, distinct(name)
    keep_ns = descriptor.keep_seconds * _NS  # a longer time holds only from the second descriptor
    found = entries[:1]
    for successor, entry in zip(entries, entries[1:] if keep_ns else (), strict=False):
        # A tombstone that gc has written again must not revive what gc has freed.
        first = min(each for each in name.holders if each.order == successor.order)
        # Of the clocks that say when the successor took over, the latest is believed.
        stored_ns = min((c.mtime_ns for c in name.copies.get(first, {}).values()), default=0)
        is_over = pool.runtime.now_ns() >= max(stored_ns, made_ns(first)) + keep_ns
        if is_over or made_ns(first) < (descriptor.kept_since_ns or 0):
            break
        found.append(entry)
    return found


def restorable(pool: Pool, name: PathVersions) -> list[Entry]:
    """The versions that a user may open, newest first: they stay so until gc removes them."""
    entries = distinct(name)
    # In a pool that keeps none, an older version is only what has yet to be reclaimed.
    return entries if keeps_versions(pool) else entries[:1]


def reclaimable(pool: Pool, name: PathVersions, successor: Entry) -> list[Entry]:
    """The versions that go as soon as a majority holds `successor`. Of a row, only shards do."""
    return [
        entry
        for entry in (() if keeps_versions(pool) else name.holders)
        if entry < successor
        and (entry.kind == keys.STRIPED if entry in name.rows else entry.kind in keys.KINDS)
    ]


def was_reclaimed(pool: Pool, name: PathVersions, entry: Entry) -> bool:
    """Whether a version's manifests have gone, for a successor that a majority holds."""
    newest = name.newest
    if newest is None or newest < entry or entry in name.holders or keeps_versions(pool):
        return False
    return pool.members.quorum.can_write(name.holders[newest])


def standing(pool: Pool, name: PathVersions, entry: Entry) -> Standing:
    entries = wanted(pool, name)
    if entry in entries:
        return "current" if entry == entries[0] else "kept"
    return "unseen" if entries and entry > entries[0] else "superseded"


async def look_up(pool: Pool, folder: str, entry: Entry, subject: str) -> Standing:
    """What has become of a version. Raises `UnavailableError` if too few nodes can vote."""
    path = subject.partition("/")[2]
    name = await pool.catalog.lookup_prefix(folder, path, everyone=True, details=True)
    return standing(pool, name, entry)


async def is_superseded(
    pool: Pool, folder: str, entry: Entry, subject: str, *, or_kept: bool = False
) -> bool:
    """False also if too few nodes can vote."""
    with suppress(UnavailableError):
        found = await look_up(pool, folder, entry, subject)
        return found == "superseded" or (or_kept and found == "kept")
    return False


class Expiry:
    """The stricter proof of age that gc needs before it deletes anything.

    An id is judged by this client's clock and a key by its node's, each as of the start of gc.
    """

    def __init__(self, pool: Pool) -> None:
        self.now = pool.runtime.now_ns()
        self.node_now: dict[NodeClient, int] = {}
        self.grace_ns = pool.members.descriptor.grace_seconds * _NS
        self._keep_ns = max(pool.members.descriptor.keep_times) * _NS
        self._kept_since_ns = pool.members.descriptor.kept_since_ns or 0
        self._members = pool.members

    def oldest_to_keep(self, name: PathVersions) -> Entry | None:
        """The newest version that a majority has held for `keep_versions`. All below it may go."""
        held = [e for e, nodes in name.holders.items() if self._members.quorum.can_write(nodes)]
        settled = (e for e in held if not self._keep_ns or self._outlasted_keep(name, e))
        oldest = max(settled, default=None)
        return oldest and max(twin for twin in held if twin.order == oldest.order)

    def successions(self, name: PathVersions) -> Iterator[tuple[Entry, list[Entry]]]:
        """Each version that makes others needless if it can be read, with those others."""
        entries, everyone = sorted(name.holders), self._members.quorum.everyone
        if successor := self.oldest_to_keep(name):
            yield successor, [entry for entry in entries if entry < successor]
        for _, same in groupby(entries, _ORDER):  # a relocated version is not kept twice
            twins = list(same)
            whole = [twin for twin in twins[1:] if everyone(name.holders[twin])]
            if whole and whole[-1] != successor:
                yield whole[-1], twins[: twins.index(whole[-1])]

    @property
    def median_now(self) -> int:
        return median_low(now for k, now in self.node_now.items() if k in self._members.voters)

    def tombstone_expired(self, name: PathVersions, entry: Entry) -> bool:
        # Repair may copy a kept version until `keep_versions` is over, and be slow about it.
        age = self.grace_ns + self._keep_ns
        # A stamp from a fast clock must stay, or a later write could come to rank below a copy.
        return (
            not entry.live
            and entry.stamp < self.now - age
            and self._is_older(name, entry, age)
            # Until `keep_versions` was shortened, repair copied what is now no longer kept.
            and self._kept_since_ns < self.now - age
            # A listing under way may have seen what it hides, on a node that has only just got it.
            and all(self.key_expired(*copy) for copy in name.copies.get(entry, {}).items())
        )

    def copies_expired(self, name: PathVersions, entry: Entry) -> bool:
        return all(self.key_expired(node, copy) for node, copy in name.copies[entry].items())

    def orphan_expired(self, version_id: str, shards: Listings) -> bool:
        # A hard link keeps its source's mtime, and a writer's clock may be slow: both must agree.
        return keys.created_ns(version_id) < self.now - self.grace_ns and all(
            self.key_expired(node, key) for node, held in shards.items() for key in held.values()
        )

    def key_expired(self, node: NodeClient, key: Listed) -> bool:
        return key.mtime_ns < self.node_now[node] - self.grace_ns

    def _outlasted_keep(self, name: PathVersions, entry: Entry) -> bool:
        # A view of the past goes by when it took effect, which may be long after its id was made.
        in_effect = entry.effective_ns < self.now - self._keep_ns
        return in_effect and self._is_older(name, entry, self._keep_ns)

    def _is_older(self, name: PathVersions, entry: Entry, age_ns: int) -> bool:
        if entry in name.rows:  # an index's time is that of its last merge
            now = min(self.now, self.median_now)
            return keys.created_ns(entry.version_id) < now - age_ns
        held = name.copies[entry]
        old = [node for node, copy in held.items() if copy.mtime_ns < self.node_now[node] - age_ns]
        # A majority that old is proof enough; a copy that repair made since does not start it anew.
        settled = len(old) == len(held) or self._members.quorum.can_write(old)
        return keys.created_ns(entry.version_id) < self.now - age_ns and settled
