"""Reads the rows of the indexes that a vote listed, by path or in order."""

from bisect import bisect_left
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from operator import itemgetter
from typing import TypeVar

from ecstore.errors import StorageError, UnavailableError
from ecstore.format.index import Index, PagePlace
from ecstore.format.keys import IndexName
from ecstore.format.rows import Span, path_of
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.faults import fault_of, obstacles_in
from ecstore.store.namespace.indexes import Indexes, UnreadableIndexError
from ecstore.store.namespace.past import Past
from ecstore.store.namespace.versions import PathVersions
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded

T = TypeVar("T")

Holders = dict[IndexName, list[NodeClient]]

VoteAgain = Callable[[Collection[NodeClient]], Awaitable[Holders]]
"""Lists the indexes again without these nodes, or raises `UnavailableError`."""

_KEY = itemgetter(0)
_MAX_VOTES = 64  # for one step: each but the last few is for a merge that someone else finished


def holders_of(listings: Mapping[NodeClient, Collection[IndexName]]) -> Holders:
    holders: Holders = {}
    for node, listed in listings.items():
        for name in listed:
            holders.setdefault(name, []).append(node)
    return holders


def unreadable(error: UnreadableIndexError, subject: str) -> StorageError:
    """Never a `DataLossError`: what the page hides is not known, and may be whole."""
    obstacles: Collection[str] = obstacles_in(map(fault_of, error.copies.failures.values()))
    return UnavailableError(
        str(error), subject, error.copies.describe(), obstacles or ["damaged-index"]
    )


class Rows:
    """With no way to `vote_again`, an index that cannot be read raises `UnreadableIndexError`."""

    def __init__(
        self,
        indexes: Indexes,
        holders: Holders,
        subject: str,
        deadline: Deadline,
        vote_again: VoteAgain | None = None,
        past: Past | None = None,
    ) -> None:
        self.holders = holders
        """It changes if an index is merged away, or cannot be read."""
        self.gaps: dict[tuple[IndexName, PagePlace | None], UnreadableIndexError] | None = None
        """If set, what no node gives is noted here and passed over, and some names lack rows."""
        self._indexes = indexes
        self._subject = subject
        self._deadline = deadline
        self._vote_again = vote_again
        self._past = past
        self._distrusted: set[NodeClient] = set()
        self._loaded: dict[IndexName, Index] = {}

    async def within(self, spans: Sequence[Span]) -> dict[str, PathVersions]:
        """By sort key, the names in these spans, which must ascend and cover few pages."""
        return await self._persist(lambda: self._collect(spans))

    async def step(self, span: Span, pages: int) -> tuple[dict[str, PathVersions], str]:
        """The span's first names, from about so many pages, and the key to go on from."""

        async def attempt() -> tuple[dict[str, PathVersions], str]:
            ends = [
                index.pages[number].last
                for index in await self._heads()
                for number in index.pages_in(span)[: pages + 1]
            ]
            high = (
                min(span.high, sorted(ends)[pages - 1] + "\0") if len(ends) > pages else span.high
            )
            return await self._collect([Span(span.low, high)]), high

        return await self._persist(attempt)

    async def _heads(self) -> list[Index]:
        async def load(name: IndexName) -> None:
            self._loaded[name] = await self._indexes.head(name, holders[name])

        holders, known = self.holders, self._indexes.known
        if self.gaps:
            holders = {name: k for name, k in holders.items() if (name, None) not in self.gaps}
        if self._loaded.keys() != holders.keys():
            self._loaded |= {name: known[name] for name in holders if name in known}
            await map_bounded(
                load, [n for n in holders if n not in self._loaded], 4 * NAMES_AT_ONCE
            )
        return [self._loaded[name] for name in holders]

    async def _collect(self, spans: Sequence[Span]) -> dict[str, PathVersions]:
        found: dict[str, PathVersions] = {}
        holders, low, high = self.holders, spans[0].low, spans[-1].high

        async def read(index: Index) -> None:
            wanted = [(span, number) for span in spans for number in index.pages_in(span)]
            if gaps := self.gaps:
                wanted = [each for each in wanted if (index.name, index.pages[each[1]]) not in gaps]
            nodes, numbers = holders[index.name], sorted({number for _, number in wanted})
            pages = await self._indexes.pages(index, numbers, nodes)
            for span, number in wanted:
                rows = pages[number]
                start = bisect_left(rows, span.low, key=_KEY)
                for row in rows[start : bisect_left(rows, span.high, start, key=_KEY)]:
                    if self._past and not self._past.shows(row.entry):
                        continue
                    if (name := found.get(row.key)) is None:
                        name = found[row.key] = PathVersions(path=path_of(row.key))
                    name.add_row(row, index.name, nodes)

        near = [index for index in await self._heads() if index.first < high and index.last >= low]
        await map_bounded(read, near, NAMES_AT_ONCE)
        self._deadline.check()
        if self._past:  # the indexes may have been listed again since the vote
            self._past.check()
        return found

    async def _persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """An index that cannot be read is never taken for an empty one."""
        for _ in range(_MAX_VOTES):
            try:
                return await attempt()
            except UnreadableIndexError as error:
                if self._vote_again is None:
                    raise
                await self._do_without(error, self._vote_again)
        raise UnavailableError("its indexes are merged too fast to read", self._subject)

    async def _do_without(self, error: UnreadableIndexError, vote_again: VoteAgain) -> None:
        holders = await vote_again(self._distrusted)
        if self.gaps is not None and error.name in holders:
            self.gaps[error.name, error.page], self.holders = error, holders
            return
        try:
            # If half the slots can vote without its holders, it was on no majority.
            while error.name in holders:
                self._distrusted.update(holders[error.name])
                holders = await vote_again(self._distrusted)
        except UnavailableError:
            raise unreadable(error, self._subject) from None
        self.holders = holders
