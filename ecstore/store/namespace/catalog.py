"""Finds a path's versions, and the files under a directory, by vote."""

import errno
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, UnsupportedFormatError
from ecstore.nodes.base import KeyMissingError, Listed, Page
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.records import BadCopyError, no_copy
from ecstore.store.cluster.requests import Answers, race
from ecstore.store.cluster.voting import poll
from ecstore.store.runtime import Runtime
from ecstore.util.tasks import map_bounded

MAX_RACES = 16
"""How often a one-shot read starts over because the path was overwritten under it."""

FIRST_PAGE_KEYS = 32
BYTES_PER_KEY = 2048  # parsing a key takes about as long as checking this many bytes


def require_known(entry: Entry) -> None:
    if entry.kind not in keys.KINDS:
        raise UnsupportedFormatError(f"the kind of version {entry.kind!r}")


@dataclass(slots=True)
class PathVersions:
    """The versions of one path that the voters showed, and which of them holds each."""

    prefix: str
    """What the keys of its manifests begin with."""
    holders: dict[Entry, list[NodeClient]] = field(default_factory=dict)
    unproven: Sequence[NodeClient] = ()
    """Voters that showed nothing, and have yet to prove that they are not merely unmounted."""
    path: str | None = None
    """What the prefix spells out, if a listing has shown it and it is not hashed."""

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


@dataclass
class Scan:
    names: dict[str, PathVersions]
    """By prefix."""
    folders: list[str]
    voters: list[NodeClient]


def group_names(listings: Mapping[NodeClient, Iterable[Listed]]) -> dict[str, PathVersions]:
    """Merge nodes' listings. Keys that are no manifest's, such as an editor's, are passed over."""
    holders: dict[str, list[NodeClient]] = {}
    for node, listing in listings.items():
        for key in dict.fromkeys(listed.key for listed in listing):
            holders.setdefault(key, []).append(node)
    found: dict[str, PathVersions] = {}
    for key, nodes in holders.items():
        cut = key.rfind("/") + 1
        if entry := keys.parse_entry(key[cut:]):
            prefix = key[:cut]
            if prefix not in found:
                try:
                    found[prefix] = PathVersions(prefix, path=names.path_of(prefix))
                except ValueError:  # as in a file manager's copy of a folder
                    continue
            found[prefix].holders[entry] = nodes
    return found


def name_in(prefix: str, pages: Mapping[NodeClient, Page]) -> PathVersions:
    """The versions that the nodes' listings of one name's prefix show."""
    found = group_names({node: page.keys for node, page in pages.items()})
    return found.get(prefix) or PathVersions(prefix)


class Catalog:
    def __init__(self, pool: str, members: Members, runtime: Runtime, allow_stale: bool) -> None:
        self._pool = pool
        self._members = members
        self._runtime = runtime
        self._allow_stale = allow_stale

    def full_path(self, path: str) -> str:
        return f"{self._pool}/{path}" if path else self._pool

    def not_found(self, path: str) -> FileNotFoundError:
        return FileNotFoundError(errno.ENOENT, "No such file", self.full_path(path))

    async def lookup(self, path: str, *, everyone: bool = False) -> PathVersions:
        return await self.lookup_prefix(names.folder_of(path), path, everyone=everyone)

    async def lookup_prefix(
        self,
        prefix: str,
        path: str,
        *,
        everyone: bool = False,
        distrust: Collection[NodeClient] = (),
    ) -> PathVersions:
        """`everyone` asks all nodes that answer, and takes no stale result: changes use it."""

        async def ask(node: NodeClient) -> PathVersions:
            if node in distrust:
                raise BadCopyError("its copy of the manifest is damaged")
            return name_in(prefix, {node: await node.listing(prefix)})

        async def vote(*, recheck: bool) -> tuple[PathVersions, bool]:
            votes = await poll(
                self._members,
                ask,
                self.full_path(path),
                shows_absence=lambda name: recheck or not name.live,
                everyone=everyone,
                allow_stale=self._allow_stale and not everyone,
                spread=zlib.crc32(prefix.encode()),
            )
            return _merge(prefix, votes.values()), any(name.live for name in votes.values())

        name, any_live = await vote(recheck=False)
        if any_live and not name.live:  # a voter that showed a file was not checked afterwards
            name, _ = await vote(recheck=True)
        return name

    async def predecessors(self, path: str, *, checked: bool) -> PathVersions:
        """What a new version must outrank. Only a `checked` lookup may be used to say "absent"."""
        prefix = names.folder_of(path)
        votes = await poll(
            self._members,
            lambda node: node.listing(prefix),
            self.full_path(path),
            shows_absence=lambda page: checked,
            spread=zlib.crc32(prefix.encode()),
        )
        name = name_in(prefix, votes)
        blank = [node for node, page in votes.items() if not page.keys]
        if not checked and not self._members.quorum.can_read(votes.keys() - blank):
            name.unproven = blank
        return name

    async def resolve(self, path: str, seen: PathVersions | None = None) -> Manifest:
        """The current version's manifest, by a lookup that the caller has `seen` or a new one."""
        manifest = await self.current(seen or await self.lookup(path), path)
        if manifest is None:
            raise self.not_found(path)
        return manifest

    async def current(self, name: PathVersions, path: str) -> Manifest | None:
        """Read the manifest of a name's live version, following overwrites. None if deleted."""
        distrust: list[NodeClient] = []
        for _ in range(MAX_RACES):
            if (entry := name.live) is None:
                return None
            copies = await self.read_copies(name, entry)
            if copies.first:
                return copies.first
            # Reclaimed, or left damaged by a write that was never acknowledged. If half the
            # slots vote without its holders, it was on no majority and the one before it stands.
            distrust += [k for k, why in copies.failures.items() if isinstance(why, BadCopyError)]
            try:
                name = await self.lookup_prefix(name.prefix, path, distrust=distrust)
            except UnavailableError:
                if not distrust:
                    raise
                # The whole copies may only have been reclaimed, so it is no loss without a vote.
                name = await self.lookup_prefix(name.prefix, path)
            # A holder that was not asked, or had none when it was, is worth asking again.
            failures = map(copies.failures.get, name.holders.get(entry, ()))
            arrived = any(why is None or isinstance(why, KeyMissingError) for why in failures)
            if name.live == entry and not arrived:
                break
        else:
            raise UnavailableError("it is overwritten too fast to read", self.full_path(path))
        raise no_copy("its manifest", self.full_path(path), copies)

    async def read_copies(
        self, name: PathVersions, entry: Entry, among: Iterable[NodeClient] | None = None
    ) -> Answers[Manifest]:
        """Try the nodes, known holders first, until one gives a whole manifest."""
        key = name.prefix + str(entry)
        among = self._members.by_preference(entry.stamp) if among is None else among
        nodes = sorted(among, key=lambda node: node not in name.holders[entry])
        return await race(nodes, lambda node: self.read_copy(node, key), self._members.hedging)

    async def read_copy(self, node: NodeClient, key: str) -> Manifest:
        reading = self._members.records.load_manifest(node, key)
        return await self._members.verify_if_missing(node, reading)

    async def scan(
        self, directory: str, deep: Sequence[str], shallow: str = "", *, everyone: bool = False
    ) -> Scan:
        """List the names under the `deep` prefixes, and the folders right under a `shallow` one."""

        async def ask(node: NodeClient) -> Page:
            async def part(prefix: str) -> Page:
                if prefix in deep:
                    return Page((await node.listing(prefix, bulk=True)).keys)
                return Page([], (await node.listing(prefix, bulk=True, recursive=False)).folders)

            return _joined(await map_bounded(part, filter(None, [*deep, shallow]), len(deep) + 1))

        votes = await poll(
            self._members,
            ask,
            self.full_path(directory),
            everyone=everyone,
            allow_stale=self._allow_stale and not everyone,
        )
        listings = {node: page.keys for node, page in votes.items()}
        size = BYTES_PER_KEY * sum(map(len, listings.values()))
        found = await self._runtime.compute(group_names, listings, size=size)
        folders = sorted({folder for page in votes.values() for folder in page.folders})
        return Scan(found, folders, list(votes))

    async def first_page(
        self, directory: str, *prefixes: str, limit: int = FIRST_PAGE_KEYS
    ) -> tuple[dict[str, PathVersions], bool]:
        """List one page of each prefix on each voter, and say whether that was everything.

        If a page was cut off, an entry may be stale: confirm it with `lookup`.
        """

        async def ask(node: NodeClient) -> Page:
            page = partial(node.page, limit=limit, bulk=limit > FIRST_PAGE_KEYS)
            return _joined(await map_bounded(page, prefixes, len(prefixes)))

        votes = await poll(
            self._members,
            ask,
            self.full_path(directory),
            shows_absence=lambda page: page.cursor is None,
            allow_stale=self._allow_stale,
            spread=zlib.crc32(prefixes[0].encode()),
        )
        complete = all(page.cursor is None for page in votes.values())
        return group_names({node: page.keys for node, page in votes.items()}), complete


def _joined(pages: Sequence[Page]) -> Page:
    """It has a cursor if any of them was cut off."""
    return Page(
        [key for page in pages for key in page.keys],
        [folder for page in pages for folder in page.folders],
        next((page.cursor for page in pages if page.cursor is not None), None),
    )


def _merge(prefix: str, votes: Iterable[PathVersions]) -> PathVersions:
    merged = PathVersions(prefix)
    for vote in votes:
        for entry, nodes in vote.holders.items():
            merged.holders.setdefault(entry, []).extend(nodes)
    return merged
