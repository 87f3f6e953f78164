"""A node in use: bounded, timed, retried and counted."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from ecstore.nodes import progress
from ecstore.nodes.base import (
    Bytes,
    KeyMissingError,
    Listed,
    Node,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Page,
    Take,
    ThrottledError,
    TransientNodeError,
)
from ecstore.nodes.client.activity import SILENT_SECONDS, Activity, Request, Work
from ecstore.nodes.client.room import Room
from ecstore.nodes.client.throttling import Refusals, Throttling
from ecstore.nodes.client.window import Window

T = TypeVar("T")

log = logging.getLogger(__name__)

CONCURRENCY = 8

_READ_BACKOFF = (0.0, 0.1)  # another shard is a better answer than a long retry
_WRITE_BACKOFF = (0.0, 0.1, 0.4, 1.0)
_DELETE_BATCH = 1000
_DELETE_SECONDS_PER_KEY = 0.02
_COPY_BYTES_PER_SECOND = 2**20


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


class _Limits:
    """Those of reads, or of changes. Transfers always leave a place for small requests."""

    def __init__(self) -> None:
        self.window = Window(CONCURRENCY - 1)
        self._places = asyncio.Semaphore(CONCURRENCY)

    async def enter(self, work: Work) -> None:
        if work.is_transfer:
            await self.window.enter(work.size)
        try:
            await self._places.acquire()
        except asyncio.CancelledError:
            self._leave_window(work)
            raise

    def leave(self, work: Work) -> None:
        self._places.release()
        self._leave_window(work)

    def _leave_window(self, work: Work) -> None:
        if work.is_transfer:
            self.window.leave(work.size)


class NodeClient:
    """Every request to a node goes through its client, which also keeps its health.

    Cancelling a call drops a request that is still queued. One that was sent runs on, and keeps
    its place in the limit, since its thread and its memory are still in use.
    """

    def __init__(self, driver: Node, timeout: float) -> None:
        self.driver = driver
        self.name = driver.name
        self.traffic = Traffic()
        self.room = Room()
        self.activity = Activity(timeout)
        self.latency = self.activity.latency
        self.unreachable: str | None = None
        """Why the node could not be reached, until it next answers."""
        self.timed_out = False
        """Whether it last failed by not answering at all."""
        self._timeouts = 0
        # Apart, so that a node stuck on writes can still be read and probed.
        self._reads, self._writes = _Limits(), _Limits()
        self._throttling: Throttling | None = None
        self._timeout = timeout
        self._tasks: set[asyncio.Task[Any]] = set()

    async def read(self, key: str, start: int, length: int, *, small: bool = False) -> memoryview:
        """`small` says that `length` is only a limit on a record."""
        work = Work("read", 0 if small else length)
        data = memoryview(await self._retry(work, lambda: self.driver.read(key, start, length)))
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

        result = await self._retry(
            Work("read", length), lambda: self.driver.read_in_pieces(key, start, length, counting)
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
            return self.driver.write(key, chunks)

        size = sum(map(len, chunks))
        await self._retry(Work("write", size), attempt)
        for traffic in self._counters():
            traffic.bytes_written += size

    async def copy(self, source: str, target: str, size: int) -> None:
        work = Work("copy", size, size / _COPY_BYTES_PER_SECOND)
        await self._retry(work, lambda: self.driver.copy(source, target))

    async def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), _DELETE_BATCH):
            batch = keys[start : start + _DELETE_BATCH]
            work = Work("delete", len(batch) * 4096, len(batch) * _DELETE_SECONDS_PER_KEY)
            await self._retry(work, partial(self.driver.delete, batch))

    async def page(self, prefix: str, *, bulk: bool = False, **options: Any) -> Page:
        """`bulk` says that the page may be full, and so much slower than a lookup's."""
        work = Work("list", 2**20 if bulk else 0)
        return await self._retry(work, lambda: self.driver.list(prefix, **options))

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
        return await self._retry(Work("other", 0, seconds), lambda: request(self.driver))

    def late_at(self) -> float:
        """When the first read or listing in flight becomes late, on the loop's clock."""
        if self._throttling and self._throttling.holds_up("read", "list"):
            return float("-inf")
        return self.activity.late_at()

    def silent(self, overdue: float = SILENT_SECONDS, unseen_overdue: float = math.inf) -> bool:
        """Whether the node timed out, was given up on, or is that many seconds late in moving.

        `unseen_overdue` is for an upload whose driver shows no progress.
        """
        return (
            self.timed_out
            or self.activity.is_silent(overdue, unseen_overdue)
            or (self._throttling is not None and self._throttling.is_hopeless(overdue))
        )

    def why_silent(self) -> NodeError:
        if self._throttling and self._throttling.is_hopeless(0.0):
            return ThrottledError(self._throttling.cause)
        return NodeUnreachableError("not answering")

    def abandon(self) -> None:
        """Count the node as silent until what it is stalled on moves or ends."""
        self.activity.abandon()
        if self._throttling:
            self._throttling.give_up()

    async def _retry(self, work: Work, call: Callable[[], Awaitable[T]]) -> T:
        limits = self._writes if work.is_change else self._reads
        pauses = iter(_WRITE_BACKOFF if work.is_change else _READ_BACKOFF)
        refusals = Refusals(work.operation)
        try:
            while True:
                if self._throttling:
                    await self._throttling.wait(refusals)
                try:
                    return await self._send(limits, work, call)
                except ThrottledError as error:
                    log.debug("%s: %s; backing off", self.name, error)
                    limits.window.shrink()
                    self._throttling = self._throttling or Throttling(self._timeout)
                    if not self._throttling.refused(refusals, error):
                        raise
                except TransientNodeError as error:
                    if (pause := next(pauses, None)) is None:
                        raise
                    log.debug("%s: %s; trying again", self.name, error)
                    await asyncio.sleep(pause)
        finally:
            if self._throttling:
                self._throttling.end(refusals)

    async def _send(self, limits: _Limits, work: Work, call: Callable[[], Awaitable[T]]) -> T:
        timeouts = self._timeouts
        await limits.enter(work)
        if self.timed_out and self._timeouts != timeouts:  # or each in the queue would wait as long
            limits.leave(work)
            raise NodeUnreachableError(self.unreachable)
        request = self.activity.begin(work, limits.window)

        def ended(task: asyncio.Task[T]) -> None:
            self._tasks.remove(task)
            error = asyncio.CancelledError() if task.cancelled() else task.exception()
            self._record(request, error)
            limits.leave(work)
            if task.cancelled() or outcome.cancelled():
                outcome.cancel()
            elif error:
                outcome.set_exception(error)
            else:
                outcome.set_result(task.result())

        # As `asyncio.shield`, with one callback rather than three.
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[T] = loop.create_future()
        task = loop.create_task(self._watched(request, call))
        self._tasks.add(task)
        task.add_done_callback(ended)
        for traffic in self._counters():
            traffic.requests += 1
        return await outcome

    async def _watched(self, request: Request, call: Callable[[], Awaitable[T]]) -> T:
        progress.listener.set(self.activity.listener(request))
        # No local name for the task, or an error's frames would lead back to the error.
        request.time_out = cast("asyncio.Task[T]", asyncio.current_task()).cancel
        try:
            return await call()
        except (asyncio.CancelledError, TimeoutError) as error:
            if request.time_out is not None and isinstance(error, asyncio.CancelledError):
                raise
            waited = asyncio.get_running_loop().time() - request.moved_at
            raise NodeUnreachableError(f"no answer in {waited:.0f} s") from None
        except NodeUnreachableError as error:
            # The driver's own limits, as on connecting, know nothing of what held it up.
            if self.activity.was_hindered(request):
                raise TransientNodeError(str(error)) from None
            raise
        finally:
            request.time_out = None

    def _record(self, request: Request, error: BaseException | None) -> None:
        answered = error is None or isinstance(error, KeyMissingError)
        self.activity.end(request, answered=answered)
        unreachable = isinstance(error, NodeUnreachableError)
        self.unreachable = str(error) if unreachable else None
        self.timed_out = (
            unreachable and self.activity.was_waiting(request) and not self.activity.is_working()
        )
        self._timeouts += self.timed_out
        if isinstance(error, NodeFullError):
            self.room.refused_at = asyncio.get_running_loop().time()
        if answered and self._throttling:
            self._throttling.served(request.work.operation)
        elif not answered and isinstance(error, NodeError):
            for traffic in self._counters():
                traffic.errors += 1

    def _count_read(self, size: int) -> None:
        for traffic in self._counters():
            traffic.bytes_read += size

    def _counters(self) -> tuple[Traffic, ...]:
        return self.traffic, *_meters.get()
