"""The versions of one path, loose or in indexes, and the nodes that hold each."""

from collections.abc import Iterable, Mapping, Sequence

from ecstore.format import keys, names
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import UnsupportedFormatError
from ecstore.format.rows import Row
from ecstore.nodes.base import Listed
from ecstore.nodes.client.node_client import NodeClient


def require_known(entry: Entry) -> None:
    if entry.kind not in keys.KINDS:
        raise UnsupportedFormatError(f"the kind of version {entry.kind!r}")


class PathVersions:
    """What the voters showed of one path. Give it the prefix, the path or both."""

    __slots__ = "_prefix", "copies", "holders", "indexes", "path", "rows", "unproven"

    def __init__(
        self,
        prefix: str | None = None,
        holders: dict[Entry, list[NodeClient]] | None = None,
        path: str | None = None,
    ) -> None:
        self._prefix = prefix
        self.holders = holders or {}
        """Of every version. The lists may be shared, so they are replaced and never altered."""
        self.path = path
        """None if only a hashed prefix has been seen."""
        self.rows: dict[Entry, Row] = {}
        self.indexes: dict[Entry, list[IndexName]] = {}
        """Those that hold each row."""
        self.copies: dict[Entry, dict[NodeClient, Listed]] = {}
        """Each loose manifest as its holders listed it, if they were asked for details."""
        self.unproven: Sequence[NodeClient] = ()
        """Voters that showed nothing, and have yet to prove that they are not merely unmounted."""

    @property
    def prefix(self) -> str:
        """What the keys of its manifests begin with."""
        if self._prefix is None:
            self._prefix = names.folder_of(self.path or "")
        return self._prefix

    @property
    def newest(self) -> Entry | None:
        entry = max(self.holders, default=None)
        if entry:
            require_known(entry)
        return entry

    @property
    def live(self) -> Entry | None:
        entry = self.newest
        return entry if entry and entry.live else None

    @property
    def loose(self) -> list[Entry]:
        return [entry for entry in self.holders if entry not in self.rows]

    def data_id(self, entry: Entry) -> str:
        """The id that a version's shards lie under, which a row may give as another's."""
        return self.rows[entry].data_id if entry in self.rows else entry.version_id

    def own_shards(self, entries: Iterable[Entry]) -> list[str]:
        """The data ids of those that have shards of their own."""
        return [self.data_id(entry) for entry in entries if entry.kind == keys.STRIPED]

    def add_holders(self, entry: Entry, nodes: list[NodeClient]) -> None:
        known = self.holders.get(entry)
        self.holders[entry] = list(dict.fromkeys(known + nodes)) if known else nodes

    def add_row(self, row: Row, index: IndexName, nodes: list[NodeClient]) -> None:
        self.add_holders(row.entry, nodes)
        self.rows[row.entry] = row
        self.indexes.setdefault(row.entry, []).append(index)

    def add_loose(self, other: "PathVersions") -> None:
        self._prefix = other._prefix
        self.copies = other.copies
        for entry, nodes in other.holders.items():
            self.add_holders(entry, nodes)


def group_names(listings: Mapping[NodeClient, Iterable[Listed]]) -> dict[str, PathVersions]:
    """Merge nodes' listings, by prefix. Keys that are no manifest's are passed over."""
    copies: dict[str, dict[NodeClient, Listed]] = {}
    for node, listing in listings.items():
        for listed in listing:
            copies.setdefault(listed.key, {})[node] = listed
    found: dict[str, PathVersions] = {}
    for key, held in copies.items():
        cut = key.rfind("/") + 1
        if entry := keys.parse_entry(key[cut:]):
            prefix = key[:cut]
            if prefix not in found:
                try:
                    found[prefix] = PathVersions(prefix, path=names.path_of(prefix))
                except ValueError:  # as in a file manager's copy of a folder
                    continue
            found[prefix].holders[entry] = list(held)
            found[prefix].copies[entry] = held
    return found
