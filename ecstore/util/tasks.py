"""Bounds on work and memory in flight."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager
from itertools import chain, islice
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# How many of each one call has in flight. `Budget` bounds their bytes.
FILES_AT_ONCE = 32
NAMES_AT_ONCE = 16
PROBES_AT_ONCE = 8
SEGMENTS_FETCHED_AT_ONCE = 4
SEGMENTS_WRITTEN_AT_ONCE = 3

_SMALLEST_SHARE = 512 * 1024  # what a small operation is charged, to bound how many run at once


class FairQueue(ABC):
    """Admits work of given sizes in the order of its arrival, whenever the next one fits."""

    def __init__(self) -> None:
        self._count = self._bytes = 0
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    async def enter(self, size: int) -> None:
        if not self._waiting and self._fits(size):
            self._count += 1
            self._bytes += size
            return
        admitted = asyncio.get_running_loop().create_future()
        self._waiting.append((size, admitted))
        self._admit()
        try:
            await admitted
        except asyncio.CancelledError:
            if admitted.cancelled():
                self._admit()
            else:
                self.leave(size)
            raise

    def leave(self, size: int) -> None:
        self._count -= 1
        self._bytes -= size
        self._admit()

    @abstractmethod
    def _fits(self, size: int) -> bool:
        """Whether it may join what has been admitted: `_count` of them, with `_bytes` in all."""

    def _admit(self) -> None:
        while self._waiting:
            size, admitted = self._waiting[0]
            if not admitted.cancelled():
                if not self._fits(size):
                    return
                self._count += 1
                self._bytes += size
                admitted.set_result(None)
            self._waiting.popleft()


class Budget(FairQueue):
    """A semaphore over bytes. A claim larger than the whole budget runs alone."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    async def claim(self, size: int) -> Callable[[], None]:
        """Wait for the bytes, and return the function that gives them back."""
        size = min(max(size, _SMALLEST_SHARE), self._size)
        await self.enter(size)
        return lambda: self.leave(size)

    @asynccontextmanager
    async def hold(self, size: int) -> AsyncIterator[None]:
        give_back = await self.claim(size)
        try:
            yield
        finally:
            give_back()

    def _fits(self, size: int) -> bool:
        return self._bytes + size <= self._size


def spawn(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Start a task that may be dropped, without asyncio then logging its error as unhandled."""
    task = asyncio.get_running_loop().create_task(work)
    task.add_done_callback(_take_error)
    return task


def _take_error(task: asyncio.Task[Any]) -> None:
    """For a cancelled task this also lets go of its frames, and the buffers in them."""
    try:  # noqa: SIM105 (`suppress` costs several times as much, and this runs for every task)
        task.exception()
    except asyncio.CancelledError:
        pass


async def stop(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel tasks and wait until they have cleaned up."""
    if running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running)


async def together(first: Awaitable[T], second: Coroutine[Any, Any, R]) -> tuple[T, R]:
    """Run both at once, with the result or the error of running them in turn."""
    task = spawn(second)
    try:
        return await first, await task
    finally:
        await stop([task])


async def map_bounded(work: Callable[[T], Awaitable[R]], items: Iterable[T], limit: int) -> list[R]:
    """Apply `work` to `limit` items at a time. The first error stops the rest and is raised."""
    rest = iter(items)  # never listed in full: a manifest may claim any number of segments
    first = list(islice(rest, max(2, limit)))
    if len(first) < 2:
        return [await work(item) for item in first]
    results: dict[int, R] = {}
    queue = enumerate(chain(first, rest))

    async def worker() -> None:
        for index, item in queue:
            results[index] = await work(item)

    workers = [spawn(worker()) for _ in range(min(limit, len(first)))]
    try:
        await asyncio.gather(*workers)
    finally:
        await stop(workers)
    return [results[index] for index in range(len(results))]
