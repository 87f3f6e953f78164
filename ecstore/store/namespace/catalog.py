"""Finds a path's versions by vote, and reads their manifests."""

import errno
import zlib
from collections.abc import Collection, Iterable
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.format.rows import Row, span_of
from ecstore.nodes.base import KeyMissingError, Listed, Page
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.records import BadCopyError, no_copy
from ecstore.store.cluster.requests import Answers, race
from ecstore.store.cluster.voting import poll, still_vote
from ecstore.store.namespace.rows import Holders
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.scanner import Scanner, Shown, join_pages
from ecstore.store.namespace.versions import PathVersions
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

MAX_RACES = 16
"""How often a one-shot read starts over because the path was overwritten under it."""

_KEYS_PER_LOOKUP = 8  # listing this many keys costs about as much as one more request
_PATHS_AT_A_TIME = 256


class Catalog(Scanner):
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
        details: bool = False,
        distrust: Collection[NodeClient] = (),
    ) -> PathVersions:
        """`everyone` asks all nodes that answer, and takes no stale result: changes use it."""
        scope, stale = Scope.of_name(prefix, path), self._allow_stale and not everyone

        async def ask(node: NodeClient) -> Shown:
            if node in distrust:
                raise BadCopyError("its copy of the manifest is damaged")
            return await self.with_indexes(node, lambda: node.listing(prefix, details=details))

        async def vote(*, recheck: bool) -> tuple[PathVersions, list[NodeClient]]:
            """Also gives the voters that showed no file, and were not checked afterwards."""

            def shows_absence(shown: Shown) -> bool:
                return recheck or not (shown.heads or shown.page.keys)

            deadline = self.rows_deadline(path)
            votes = await poll(
                self._members,
                ask,
                self.full_path(path),
                shows_absence=shows_absence,
                everyone=everyone,
                allow_stale=stale,
                spread=zlib.crc32(prefix.encode()),
            )
            again = partial(self.vote_on_indexes, path, stale=stale)
            name = await (await self.scan_of(scope, votes, path, deadline, again)).name(prefix)
            exists = name.holders and max(name.holders).live  # `live` refuses an unknown kind
            live = [nodes for entry, nodes in name.holders.items() if exists and entry.live]
            unchecked = (node for node, shown in votes.items() if not shows_absence(shown))
            return name, [node for node in unchecked if not any(node in nodes for nodes in live)]

        name, doubted = await vote(recheck=False)
        if doubted and not await still_vote(self._members, doubted):
            name, _ = await vote(recheck=True)
        return name

    async def predecessors(self, path: str, *, checked: bool) -> PathVersions:
        """What a new version must outrank. Only a `checked` lookup may be used to say "absent"."""
        prefix, deadline = names.folder_of(path), self.rows_deadline(path)
        votes = await poll(
            self._members,
            lambda node: self.with_indexes(node, lambda: node.listing(prefix)),
            self.full_path(path),
            shows_absence=lambda shown: checked,
            spread=zlib.crc32(prefix.encode()),
        )
        scan = await self.scan_of(Scope.of_name(prefix, path), votes, path, deadline)
        name = await scan.name(prefix)
        indexed = self._members.descriptor.format >= 2
        blank = [
            k for k, shown in votes.items() if not shown.page.keys or (indexed and not shown.heads)
        ]
        if not checked and not self._members.quorum.can_read(votes.keys() - blank):
            name.unproven = blank
        return name

    async def lookup_many(
        self, paths: Collection[str], *, everyone: bool = False
    ) -> tuple[dict[str, PathVersions], Holders]:
        """As a `lookup` of each path, in one vote. Also gives the indexes that were listed."""
        directory = names.common_directory(paths)
        budget = _KEYS_PER_LOOKUP * len(paths)

        async def list_names(node: NodeClient) -> Page:
            """The tree that holds them all, unless that turns out to cost more than each name."""
            tree, found, cursor = names.tree_of(directory).everything, list[Listed](), None
            while len(found) < budget:
                page = await node.page(tree, cursor=cursor, limit=budget, bulk=True)
                found += page.keys
                if (cursor := page.cursor) is None:
                    return Page(found)
            prefixes = map(names.folder_of, paths)
            return join_pages(await map_bounded(node.listing, prefixes, NAMES_AT_ONCE))

        scan = await self._vote(Scope((), ()), directory, list_names, everyone=everyone)
        found, spans = dict[str, PathVersions](), sorted(map(span_of, paths))
        for start in range(0, len(spans) if scan.rows.holders else 0, _PATHS_AT_A_TIME):
            with_rows = await scan.rows.within(spans[start : start + _PATHS_AT_A_TIME])
            scan.join(with_rows)
            found |= {name.path or "": name for name in with_rows.values()}
        for path in paths:
            if path not in found:
                loose = scan.loose.get(names.folder_of(path)) if scan.loose else None
                found[path] = loose or PathVersions(path=path)
        return found, scan.rows.holders

    async def manifest_of_listed(self, path: str, entry: Entry) -> Manifest | None:
        """As `current` for a version that a vote has just shown, with no lookup if it is there."""
        if row := await self.indexes.find_row(path, entry):
            return self.manifest_of(row)
        if entry.kind == keys.PACKED:
            return await self.current(await self.lookup(path), path)
        return await self.current(PathVersions(holders={entry: []}, path=path), path)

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
            if name.live == entry and not arrived and entry not in name.rows:
                break
        else:
            raise UnavailableError("it is overwritten too fast to read", self.full_path(path))
        raise no_copy("its manifest", self.full_path(path), copies)

    async def read_copies(
        self, name: PathVersions, entry: Entry, among: Iterable[NodeClient] | None = None
    ) -> Answers[Manifest]:
        """Try the nodes, known holders first, until one gives a whole manifest."""
        if row := name.rows.get(entry):
            return Answers(dict.fromkeys(name.holders[entry], self.manifest_of(row)))
        key = name.prefix + str(entry)
        among = self._members.by_preference(entry.stamp) if among is None else among
        nodes = sorted(among, key=lambda node: node not in name.holders[entry])
        return await race(nodes, lambda node: self.read_copy(node, key), self._members.hedging)

    def manifest_of(self, row: Row) -> Manifest:
        return row.manifest(self._members.descriptor.pool_id)

    async def read_copy(self, node: NodeClient, key: str) -> Manifest:
        reading = self._members.records.load_manifest(node, key)
        return await self._members.verify_if_missing(node, reading)
