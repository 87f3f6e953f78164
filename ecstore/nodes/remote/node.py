"""A node on any other fsspec filesystem. Each request has a connection to itself while it runs."""

import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from ecstore.nodes import paging
from ecstore.nodes.base import Bytes, Node, NodeUnreachableError, Page, Take, Timeouts, pieces_of
from ecstore.nodes.keys import check_key, check_prefix
from ecstore.nodes.remote.address import RemoteAddress
from ecstore.nodes.remote.connections import Connections
from ecstore.nodes.remote.session import Session
from ecstore.nodes.remote.tree import RemoteTree
from ecstore.util.threads import DaemonExecutor

T = TypeVar("T")

THREADS = 4
"""For reads, and as many for changes. Servers limit the connections from one client."""

PAGE_ENTRIES = 100
"""Each may be a folder, which takes a request of its own."""


class RemoteNode(Node):
    request_price = 256 * 1024

    def __init__(self, url: str, timeouts: Timeouts = Timeouts()) -> None:  # noqa: B008 (frozen)
        self._address = address = RemoteAddress.parse(url)
        self.url = address.url
        self.name = address.name
        self.domain = address.domain
        self.needs_threads = not self.url.startswith("ftp")
        """Whether its library waits for threads of its own, which stop as the process exits."""
        self._connections = Connections(address, timeouts)
        self._readers = DaemonExecutor(THREADS, "ecstore-remote")
        self._writers = DaemonExecutor(THREADS, "ecstore-remote")
        self._made: list[str] = []

    def location(self) -> tuple[str, ...]:
        return self._address.location

    async def create(self) -> bool:
        return await self._run(self._writers, lambda tree: tree.create(self._made))

    async def undo_create(self) -> None:
        if self._made:
            await self._run(self._writers, lambda tree: tree.undo_create(self._made))

    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        check_key(key)
        await self._run(self._writers, lambda tree: tree.write(key, b"".join(chunks)))

    async def read(self, key: str, start: int, length: int) -> Bytes:
        check_key(key)
        return await self._run(self._readers, lambda tree: tree.read(key, start, length))

    async def read_in_pieces(
        self, key: str, start: int, length: int, consume: Callable[[Take], T]
    ) -> T:
        check_key(key)
        return await self._run(
            self._readers, lambda tree: consume(pieces_of(tree.read(key, start, length)))
        )

    async def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        check_prefix(prefix)
        budget = min(limit or PAGE_ENTRIES, PAGE_ENTRIES)

        def page(tree: RemoteTree) -> Page:
            return paging.next_page(
                lambda folder: tree.scan(folder, details), prefix, recursive, cursor, budget
            )

        return await self._run(self._readers, page)

    async def delete(self, keys: Sequence[str]) -> None:
        checked = [check_key(key) for key in keys]
        await self._run(self._writers, lambda tree: tree.delete(checked))

    async def copy(self, source: str, target: str) -> None:
        check_key(source)
        check_key(target)
        await self._run(self._writers, lambda tree: tree.copy(source, target))

    async def sweep(self, before_ns: int) -> int:
        return await self._run(self._writers, lambda tree: tree.sweep(before_ns))

    async def _run(self, threads: DaemonExecutor, request: Callable[[RemoteTree], T]) -> T:
        def call(session: Session) -> T:
            return request(RemoteTree(session, session.root_of(self._address), self.anchor))

        if self.needs_threads and sys.is_finalizing():
            raise NodeUnreachableError("its library cannot run while the interpreter exits")
        self._connections.enqueue(call)
        try:
            return await threads.run(self._connections.use, call)
        finally:
            self._connections.dequeue(call)
