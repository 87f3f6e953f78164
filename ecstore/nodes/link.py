"""A node in use: bounded, timed, retried and counted."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from ecstore.nodes.base import (
    Bytes,
    KeyMissingError,
    Listed,
    Node,
    NodeError,
    NodeUnreachableError,
    Page,
    Take,
    TransientNodeError,
)
from ecstore.nodes.countdown import TimeLimit
from ecstore.nodes.latency import Latency

T = TypeVar("T")

log = logging.getLogger(__name__)

CONCURRENCY = 8
SILENT_SECONDS = 1.0

_READ_BACKOFF = (0.0, 0.1)  # another shard is a better answer than a long retry
_WRITE_BACKOFF = (0.0, 0.1, 0.4, 1.0)
_SLOWEST_BYTES_PER_SECOND = 16 * 1024
_DELETE_BATCH = 1000


@dataclass
class Traffic:
    requests: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    errors: int = 0


_meters: ContextVar[tuple[Traffic, ...]] = ContextVar("meters", default=())


@contextmanager
def metered() -> Iterator[Traffic]:
    """Count the requests of this task and of those it starts, on every node."""
    traffic = Traffic()
    token = _meters.set((*_meters.get(), traffic))
    try:
        yield traffic
    finally:
        _meters.reset(token)


def add_to_meters(elsewhere: Traffic) -> None:
    """Count requests that another process made for this task."""
    for traffic in _meters.get():
        for name, count in vars(elsewhere).items():
            vars(traffic)[name] += count


@dataclass(eq=False)
class _Flight:
    started: float
    patience: float | None
    """None for writes, which are never hedged."""
    abandoned: bool = False


class Link:
    """Every request to a node goes through its link, which also keeps the node's health.

    Cancelling a call drops a request that is still queued. One that was sent runs on, and keeps
    its place in the limit, since its thread and its memory are still in use.
    """

    def __init__(self, node: Node, timeout: float) -> None:
        self.node = node
        self.name = node.name
        self.traffic = Traffic()
        self.latency = Latency()
        self.unreachable: str | None = None
        """Why the node could not be reached, until it next answers."""
        self.timed_out = False
        """Whether it last failed by not answering at all."""
        self._timeout = timeout
        # Apart, so that a node stuck on writes can still be read and probed.
        self._reads = asyncio.Semaphore(CONCURRENCY)
        self._writes = asyncio.Semaphore(CONCURRENCY)
        self._flights: dict[asyncio.Task[Any], _Flight] = {}

    async def read(self, key: str, start: int, length: int, *, small: bool = False) -> memoryview:
        """`small` says that `length` is only a limit on a record."""
        size = 0 if small else length
        data = memoryview(await self._ask("read", size, lambda: self.node.read(key, start, length)))
        self._count_read(len(data))
        return data

    async def read_in_pieces(
        self, key: str, start: int, length: int, consume: Callable[[Take], T]
    ) -> T:
        """`consume` runs again, from the start, if the request is retried."""
        received = 0

        def counting(take: Take) -> T:
            def counted(size: int) -> Bytes:
                nonlocal received
                piece = take(size)
                received += len(piece)
                return piece

            return consume(counted)

        result = await self._ask(
            "read", length, lambda: self.node.read_in_pieces(key, start, length, counting)
        )
        self._count_read(received)
        return result

    async def write(
        self, key: str, chunks: Sequence[Bytes], guard: Callable[[], None] | None = None
    ) -> None:
        """`guard` may raise to stop the write. It runs after any queueing, before each attempt."""

        def attempt() -> Awaitable[None]:
            if guard:
                guard()
            return self.node.write(key, chunks)

        size = sum(map(len, chunks))
        await self._change(size, attempt)
        for traffic in self._counters():
            traffic.bytes_written += size

    async def copy(self, source: str, target: str, size: int) -> None:
        await self._change(size, lambda: self.node.copy(source, target))

    async def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), _DELETE_BATCH):
            await self._delete_batch(keys[start : start + _DELETE_BATCH])

    async def page(self, prefix: str, *, bulk: bool = False, **options: Any) -> Page:
        """`bulk` says that the page may be full, and so much slower than a lookup's."""
        size = 2**20 if bulk else 0
        return await self._ask("list", size, lambda: self.node.list(prefix, **options))

    async def listing(self, prefix: str, **options: Any) -> Page:
        """Every page of a listing, joined."""
        keys: list[Listed] = []
        folders: list[str] = []
        cursor = None
        while True:
            page = await self.page(prefix, cursor=cursor, **options)
            keys += page.keys
            folders += page.folders
            if (cursor := page.cursor) is None:
                return Page(keys, folders)

    async def call(self, request: Callable[[Node], Awaitable[T]], seconds: int = 0) -> T:
        """Make one of the node's rarer requests, which may take `seconds` more than others."""
        return await self._change(seconds * _SLOWEST_BYTES_PER_SECOND, lambda: request(self.node))

    def late_at(self) -> float:
        """When the first read or listing in flight becomes late, on the loop's clock."""
        if not (flights := self._flights.values()):
            return float("inf")
        return min((f.started + f.patience for f in flights if f.patience), default=float("inf"))

    def silent(self, overdue: float = SILENT_SECONDS) -> bool:
        """Whether the node timed out, was given up on, or has an answer that many seconds late."""
        if not self._flights:
            return self.timed_out
        now = asyncio.get_running_loop().time()
        return (
            self.timed_out
            or now > self.late_at() + overdue
            or any(flight.abandoned for flight in self._flights.values())
        )

    def abandon(self) -> None:
        """Count the node as silent until what it is working on now has ended."""
        for flight in self._flights.values():
            flight.abandoned = True

    async def _delete_batch(self, keys: Sequence[str]) -> None:
        await self._change(len(keys) * 4096, lambda: self.node.delete(keys))

    async def _ask(self, operation: str, size: int, request: Callable[[], Awaitable[T]]) -> T:
        return await self._retry(_READ_BACKOFF, lambda: self._send(operation, size, request))

    async def _change(self, size: int, request: Callable[[], Awaitable[T]]) -> T:
        return await self._retry(_WRITE_BACKOFF, lambda: self._send(None, size, request))

    async def _retry(self, backoff: Sequence[float], send: Callable[[], Awaitable[T]]) -> T:
        for pause in backoff:
            try:
                return await send()
            except TransientNodeError as error:
                log.debug("%s: %s; trying again", self.name, error)
            await asyncio.sleep(pause)
        return await send()

    async def _send(self, kind: str | None, size: int, request: Callable[[], Awaitable[T]]) -> T:
        """`kind` names the history of a read or listing, and is None for a change."""
        limit = self._reads if kind else self._writes
        await limit.acquire()
        loop = asyncio.get_running_loop()
        flight = _Flight(loop.time(), self.latency.patience(kind, size) if kind else None)

        def landed(task: asyncio.Task[T]) -> None:
            del self._flights[task]
            limit.release()
            if not task.cancelled():
                self._record(kind, size, loop.time() - flight.started, task.exception())

        task = loop.create_task(self._timed(size, request))
        self._flights[task] = flight
        task.add_done_callback(landed)
        for traffic in self._counters():
            traffic.requests += 1
        return await asyncio.shield(task)

    async def _timed(self, size: int, request: Callable[[], Awaitable[T]]) -> T:
        seconds = self._timeout + size / _SLOWEST_BYTES_PER_SECOND
        try:
            async with TimeLimit(seconds):
                return await request()
        except TimeoutError:
            raise NodeUnreachableError(f"no answer in {seconds:.0f} s") from None

    def _record(
        self, kind: str | None, size: int, seconds: float, error: BaseException | None
    ) -> None:
        answered = error is None or isinstance(error, KeyMissingError)
        unreachable = isinstance(error, NodeUnreachableError)
        self.unreachable = str(error) if unreachable else None
        self.timed_out = unreachable and seconds > min(SILENT_SECONDS, self._timeout / 2)
        if answered and kind:
            self.latency.record(kind, size, seconds)
        elif not answered and isinstance(error, NodeError):
            for traffic in self._counters():
                traffic.errors += 1

    def _count_read(self, size: int) -> None:
        for traffic in self._counters():
            traffic.bytes_read += size

    def _counters(self) -> tuple[Traffic, ...]:
        return self.traffic, *_meters.get()
