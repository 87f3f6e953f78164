"""A pool as it was: which versions had taken effect by a time, and whether all are still kept."""

from collections.abc import Iterable
from dataclasses import dataclass

from ecstore.errors import NotKeptError
from ecstore.format.keys import Entry
from ecstore.format.records import Descriptor
from ecstore.store.cluster.members import Members
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.runtime import Runtime
from ecstore.util.times import local_text
from ecstore.util.units import spell_duration

_NS = 10**9
_MOST_SKEW_NS = 15 * 60 * _NS  # as much as S3 lets a client's clock be wrong
_TIME_TO_TYPE_NS = 60 * _NS


def earliest_kept(descriptor: Descriptor, now_ns: int) -> int | None:
    """The earliest time of which gc cannot have taken a version. None if there is no such time.

    gc goes by its own clock and the nodes', and all of those may be somewhat ahead of ours.
    """
    if not (keep_ns := min(descriptor.keep_times) * _NS):
        return None
    earliest = now_ns - keep_ns + min(_MOST_SKEW_NS, keep_ns // 10)
    return max(earliest, descriptor.kept_since_ns or 0)


@dataclass(frozen=True)
class Past:
    at_ns: int
    pool: str
    members: Members
    runtime: Runtime

    def shows(self, entry: Entry) -> bool:
        return entry.effective_ns <= self.at_ns

    def narrow(self, names: Iterable[PathVersions]) -> dict[str, PathVersions]:
        """By prefix, the loose names that had a version then, without their later ones."""
        found = {}
        for name in names:
            name.holders = {e: nodes for e, nodes in name.holders.items() if self.shows(e)}
            if name.holders:
                found[name.prefix] = name
        return found

    def check(self) -> None:
        """Call it after a listing: gc may have thinned one that began in time."""
        descriptor, now_ns = self.members.descriptor, self.runtime.now_ns()
        earliest, asked = earliest_kept(descriptor, now_ns), local_text(self.at_ns)
        if earliest is None:
            raise NotKeptError(
                f"it keeps no versions, so it cannot be shown as it was at {asked}; "
                "'ecstore config --keep-versions' has it keep them from then on",
                self.pool,
            )
        if self.at_ns < earliest:
            usable = earliest + min(_TIME_TO_TYPE_NS, (now_ns - earliest) // 10) + _NS
            span = spell_duration(min(descriptor.keep_times))
            why = f"is no longer kept, since versions stay for {span}"
            if earliest == descriptor.kept_since_ns:
                why = "was not kept, since the pool kept versions for less time then"
                usable = earliest + _NS
            raise NotKeptError(
                f"{asked} {why}; the earliest time that works is {local_text(min(usable, now_ns))}",
                self.pool,
            )
