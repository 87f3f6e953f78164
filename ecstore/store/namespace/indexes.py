"""Lists a node's indexes, and reads their heads and pages. Those never change, so they are kept."""

import asyncio
from bisect import bisect_left
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from ecstore.format import keys
from ecstore.format.index import Index, PagePlace
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import CorruptRecordError
from ecstore.format.rows import Row, span_of
from ecstore.nodes.base import KeyDamagedError, Listed, NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.records import BadCopyError
from ecstore.store.cluster.requests import Answers, Request, race
from ecstore.store.runtime import Runtime
from ecstore.util.tasks import SEGMENTS_FETCHED_AT_ONCE, map_bounded, spawn

T = TypeVar("T")

_CACHE_BYTES = 12 * 2**20  # of pages without compression, whose rows take four times as much
_RUN_BYTES = 2**20
_SPARE_HEADS = 16


class UnreadableIndexError(Exception):
    """No node gave a whole copy of a head or a page. The index may only have been merged away."""

    def __init__(self, name: IndexName, page: PagePlace | None, copies: Answers[Any]) -> None:
        self.name = name
        self.page = page
        self.copies = copies
        self.what = f"{'a page' if page else 'the head'} of the index {name.id}"
        super().__init__(f"no copy of {self.what} can be read")


class IndexListing(NamedTuple):
    heads: dict[IndexName, Listed]
    sent: float
    """On the steady clock. The request left no earlier."""


class Indexes:
    def __init__(self, members: Members, runtime: Runtime) -> None:
        self.known: dict[IndexName, Index] = {}
        """Those that have been read. Only a vote shows which of them count."""
        self._members = members
        self._runtime = runtime
        self._pages: dict[tuple[str, int], tuple[list[Row], int]] = {}
        self._cached_bytes = 0
        self._loading: dict[Hashable, asyncio.Task[Any]] = {}
        self._unsent: dict[tuple[NodeClient, bool], asyncio.Task[IndexListing]] = {}

    def listing(self, node: NodeClient, *, details: bool = False) -> asyncio.Task[IndexListing]:
        """Start a listing. Callers share one only until it is sent, so none may cancel it."""

        async def send() -> IndexListing:
            del self._unsent[node, details]
            sent = self._runtime.steady()
            page = await node.listing(keys.INDEX, details=details)
            heads = ((keys.parse_head_key(listed.key), listed) for listed in page.keys)
            return IndexListing({name: listed for name, listed in heads if name}, sent)

        if (node, details) not in self._unsent:
            self._unsent[node, details] = spawn(send())
        return self._unsent[node, details]

    def keep_only(self, listed: Collection[IndexName]) -> None:
        """Let go of the heads that have been merged away, once they are many."""
        if len(self.known) > len(listed) + _SPARE_HEADS:
            self.known = {name: index for name, index in self.known.items() if name in listed}

    async def head(self, name: IndexName, holders: Sequence[NodeClient]) -> Index:
        async def load() -> Index:
            copies = await self._race(holders, lambda node: self.read_head(node, name))
            if copies.first is None:
                raise UnreadableIndexError(name, None, copies)
            self.known[name] = copies.first
            return copies.first

        return self.known.get(name) or await self._shared(name, load)

    async def read_head(self, node: NodeClient, name: IndexName) -> Index:
        head = await self._members.records.load_head(node, name)
        try:
            return await self._runtime.compute(Index, head, size=8 * head.list_size)
        except CorruptRecordError as error:
            raise BadCopyError(f"damaged head: {error}") from None

    async def pages(
        self, index: Index, numbers: Sequence[int], holders: Sequence[NodeClient]
    ) -> dict[int, list[Row]]:
        """The rows of these pages, whose numbers must ascend."""
        found: dict[int, list[Row]] = {}
        for number in numbers:
            if kept := self._pages.pop((index.name.id, number), None):
                self._pages[index.name.id, number], found[number] = kept, kept[0]

        async def load(run: list[int]) -> dict[int, list[Row]]:
            stored = await self.stored_pages(index, run, holders)
            size = 16 * sum(map(len, stored))
            decoded = await self._runtime.compute(self._decode, index, run, stored, size=size)
            for number, page in zip(run, decoded, strict=True):
                self._keep((index.name.id, number), page)
            return {number: rows for number, (rows, _) in zip(run, decoded, strict=True)}

        def fetch(run: list[int]) -> Awaitable[dict[int, list[Row]]]:
            return self._shared((index.name, *run), lambda: load(run))

        if len(found) < len(numbers):
            runs = list(_runs(index, [number for number in numbers if number not in found]))
            for loaded in await map_bounded(fetch, runs, SEGMENTS_FETCHED_AT_ONCE):
                found |= loaded
        return found

    async def find_row(self, path: str, entry: Entry) -> Row | None:
        """A version's row, if it is in an index that has been read and can still be."""
        span = span_of(path)
        for index in list(self.known.values()):
            if numbers := index.pages_in(span):
                try:
                    pages = await self.pages(index, numbers, ())
                except UnreadableIndexError:
                    self.known.pop(index.name, None)
                    continue
                for rows in pages.values():
                    at = bisect_left(rows, (span.low, entry))
                    if at < len(rows) and rows[at][:2] == (span.low, entry):
                        return rows[at]
        return None

    async def stored_pages(
        self, index: Index, run: Sequence[int], holders: Sequence[NodeClient]
    ) -> list[memoryview]:
        """Neighbouring pages of one part, as they were written. Each may come from another node."""
        pages = [index.pages[number] for number in run]
        start, part = pages[0].start, pages[0].part
        if part is None:
            return [memoryview(index.head.attachment)[p.start : p.start + p.size] for p in pages]
        key, whole = keys.part_key(index.name.id, part), dict[int, memoryview]()

        async def read(node: NodeClient) -> bool:
            data = await node.read(key, start, pages[-1].start + pages[-1].size - start)
            for at, page in enumerate(pages):
                if page.matches(stored := data[page.start - start :][: page.size]):
                    whole[at] = stored
            if len(whole) < len(pages):
                raise BadCopyError("damaged page: its checksum does not match")
            return True

        copies = await self._race(holders, read)
        if lacking := [page for at, page in enumerate(pages) if at not in whole]:
            raise UnreadableIndexError(index.name, lacking[0], copies)
        return [whole[at] for at in range(len(pages))]

    def _decode(
        self, index: Index, run: Sequence[int], stored: Sequence[memoryview]
    ) -> list[tuple[list[Row], int]]:
        decoded = []
        for number, data in zip(run, stored, strict=True):
            try:
                decoded.append(index.pages[number].decode(data))
            except CorruptRecordError as error:  # it was written so, and every copy is the same
                why: NodeError = KeyDamagedError(f"damaged page: {error}")
                copies = Answers[None](failures=dict.fromkeys(self._members.voters, why))
                raise UnreadableIndexError(index.name, index.pages[number], copies) from None
        return decoded

    async def _race(self, holders: Sequence[NodeClient], read: Request[T]) -> Answers[T]:
        """A node that was not heard may have the one whole copy, but is not waited for."""
        members = self._members
        nodes = sorted(members.by_preference(), key=lambda node: node not in holders)
        return await race(
            [node for node in nodes if node in holders or not node.silent()],
            lambda node: members.verify_if_missing(node, read(node)),
            members.hedging,
        )

    async def _shared(self, key: Hashable, load: Callable[[], Awaitable[T]]) -> T:
        """Callers that want the same thing at once wait for one request."""

        async def run() -> T:
            try:
                return await load()
            finally:
                del self._loading[key]

        if key not in self._loading:
            self._loading[key] = spawn(run())
        task: asyncio.Task[T] = self._loading[key]
        return await asyncio.shield(task)

    def _keep(self, key: tuple[str, int], page: tuple[list[Row], int]) -> None:
        """The page that was used longest ago makes room."""
        if key not in self._pages:
            self._pages[key] = page
            self._cached_bytes += page[1]
        while self._cached_bytes > _CACHE_BYTES:
            self._cached_bytes -= self._pages.pop(next(iter(self._pages)))[1]


def _runs(index: Index, numbers: Sequence[int]) -> Iterator[list[int]]:
    """The pages, grouped so that one request reads each group."""
    run: list[int] = []
    for number in numbers:
        page = index.pages[number]
        if run:
            first = index.pages[run[0]]
            apart = number != run[-1] + 1 or page.part != first.part
            if apart or page.start - first.start > _RUN_BYTES:
                yield run
                run = []
        run.append(number)
    yield run
