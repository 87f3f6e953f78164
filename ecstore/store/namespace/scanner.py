"""Has the voters list names and indexes side by side, and joins their answers in a `Scan`."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from ecstore.format.keys import IndexName
from ecstore.nodes.base import Listed, Page
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.deadline import FOR_ROWS, Deadline
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.records import BadCopyError
from ecstore.store.cluster.voting import always, poll
from ecstore.store.namespace.indexes import Indexes
from ecstore.store.namespace.listings import Listing, join
from ecstore.store.namespace.past import Past
from ecstore.store.namespace.rows import Holders, Rows, VoteAgain, holders_of
from ecstore.store.namespace.scan import Scan, Scope
from ecstore.store.namespace.versions import PathVersions, group_names
from ecstore.store.runtime import Runtime
from ecstore.util.tasks import map_bounded

LISTING_SECONDS = 2.0
"""How long after the indexes' listing was sent a listing of names may end and still go with it."""

FIRST_PAGE_KEYS = 32
BYTES_PER_KEY = 2048  # parsing a key takes about as long as checking this many bytes


class Shown(NamedTuple):
    """One node's answer."""

    page: Page | Listing
    heads: Mapping[IndexName, Listed]


class Scanner:
    def __init__(
        self, pool: str, members: Members, runtime: Runtime, allow_stale: bool, past: Past | None
    ) -> None:
        self.past = past
        """If set, every lookup and scan hides the versions that took effect later."""
        self.indexes = Indexes(members, runtime)
        self._pool = pool
        self._members = members
        self._runtime = runtime
        self._allow_stale = allow_stale

    def full_path(self, path: str) -> str:
        return f"{self._pool}/{path}" if path else self._pool

    async def scan(
        self, directory: str, scope: Scope, shallow: str = "", *, everyone: bool = False
    ) -> Scan:
        """List the names in a scope, and the folders right under a `shallow` prefix."""

        async def list_names(node: NodeClient) -> Listing:
            async def part(prefix: str) -> None:
                if prefix in scope.prefixes:
                    await found.read(node, prefix)
                else:
                    found.folders = (await node.listing(prefix, bulk=True, recursive=False)).folders

            found, prefixes = Listing(self._runtime), list(filter(None, [*scope.prefixes, shallow]))
            await map_bounded(part, prefixes, len(prefixes))
            return found

        return await self._vote(scope, directory, list_names, everyone=everyone)

    async def first_page(self, directory: str, scope: Scope, limit: int = FIRST_PAGE_KEYS) -> Scan:
        """List one page of each prefix on each voter. The scan says whether that was everything."""

        async def list_names(node: NodeClient) -> Page:
            page = partial(node.page, limit=limit, bulk=limit > FIRST_PAGE_KEYS)
            return join_pages(await map_bounded(page, scope.prefixes, len(scope.prefixes)))

        spread = zlib.crc32(scope.prefixes[0].encode())
        return await self._vote(scope, directory, list_names, _is_complete, spread=spread)

    async def with_indexes(
        self,
        node: NodeClient,
        list_names: Callable[[], Awaitable[Page | Listing]],
        *,
        details: bool = False,
    ) -> Shown:
        """A node's names and, side by side, its indexes."""
        if self._members.descriptor.format < 2:
            return Shown(await list_names(), {})
        listing = self.indexes.listing(node, details=details)
        page = await list_names()
        ended = self._runtime.steady()
        heads, sent = listing.result() if listing.done() else await asyncio.shield(listing)
        if ended - sent > LISTING_SECONDS:  # a manifest may have left for a row that came since
            heads, _ = await asyncio.shield(self.indexes.listing(node, details=details))
        return Shown(page, heads)

    async def vote_on_indexes(
        self, path: str, distrust: Collection[NodeClient] = (), *, stale: bool = False
    ) -> Holders:
        async def ask(node: NodeClient) -> Collection[IndexName]:
            if node in distrust:
                raise BadCopyError("it holds an index that cannot be read")
            return (await asyncio.shield(self.indexes.listing(node))).heads

        subject = self.full_path(path)
        return holders_of(await poll(self._members, ask, subject, everyone=True, allow_stale=stale))

    def rows_deadline(self, path: str) -> Deadline:
        """To be taken before the indexes are listed."""
        return Deadline(self._members, self._runtime, self.full_path(path), FOR_ROWS)

    async def scan_of(
        self,
        scope: Scope,
        votes: Mapping[NodeClient, Shown],
        path: str,
        deadline: Deadline,
        again: VoteAgain | None = None,
    ) -> Scan:
        holders = holders_of({node: shown.heads for node, shown in votes.items()})
        self.indexes.keep_only(holders)
        again = again or partial(self.vote_on_indexes, path)
        listings = {node: shown.page.keys for node, shown in votes.items()}
        size = BYTES_PER_KEY * sum(map(len, listings.values()))
        loose = await self._runtime.compute(join, listings, self._group, str, size=size)
        if self.past:
            self.past.check()
        return Scan(
            scope,
            loose,
            Rows(self.indexes, holders, self.full_path(path), deadline, again, self.past),
            list(votes),
            sorted({folder for shown in votes.values() for folder in shown.page.folders}),
            all(map(_is_complete, votes.values())),
        )

    def _group(self, listings: Mapping[NodeClient, Iterable[Listed]]) -> dict[str, PathVersions]:
        found = group_names(listings)
        return self.past.narrow(found.values()) if self.past else found

    async def _vote(
        self,
        scope: Scope,
        directory: str,
        list_names: Callable[[NodeClient], Awaitable[Page | Listing]],
        shows_absence: Callable[[Shown], bool] = always,
        *,
        everyone: bool = False,
        spread: int = 0,
    ) -> Scan:
        stale, deadline = self._allow_stale and not everyone, self.rows_deadline(directory)
        votes = await poll(
            self._members,
            lambda node: self.with_indexes(node, partial(list_names, node)),
            self.full_path(directory),
            shows_absence=shows_absence,
            everyone=everyone,
            allow_stale=stale,
            spread=spread,
        )
        again = partial(self.vote_on_indexes, directory, stale=stale)
        return await self.scan_of(scope, votes, directory, deadline, again)


def _is_complete(shown: Shown) -> bool:
    return shown.page.cursor is None


def join_pages(pages: Sequence[Page]) -> Page:
    """It has a cursor if any of them was cut off."""
    return Page(
        [key for page in pages for key in page.keys],
        [folder for page in pages for folder in page.folders],
        next((page.cursor for page in pages if page.cursor is not None), None),
    )
