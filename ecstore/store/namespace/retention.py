"""Which superseded versions a pool still keeps."""

from collections.abc import Callable, Iterable

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed
from ecstore.store.namespace.catalog import PathVersions
from ecstore.store.pool import Pool


def superseded_ns(successor: Entry, copies: Iterable[Listed]) -> int:
    """When a version took over. Of the clocks that have a view, the latest is believed."""
    return max(min(copy.mtime_ns for copy in copies), keys.created_ns(successor.version_id))


def kept(
    pool: Pool, name: PathVersions, copies: Callable[[Entry], Iterable[Listed]]
) -> list[Entry]:
    """The superseded versions that are still within `keep_versions`, newest first."""
    keep_ns = pool.members.descriptor.keep_seconds * 10**9
    found = []
    entries = sorted(name.holders, reverse=True)
    for successor, entry in zip(entries, entries[1:] if keep_ns else (), strict=False):
        if pool.runtime.now_ns() >= superseded_ns(successor, copies(successor)) + keep_ns:
            break
        found.append(entry)
    return found
