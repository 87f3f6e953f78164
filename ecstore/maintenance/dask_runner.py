"""Runs tasks on a Dask cluster. Workers reach the nodes themselves, with their own credentials."""

import asyncio
import errno
import os
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from ecstore.errors import UnavailableError
from ecstore.maintenance.runner import Finished, run_here
from ecstore.nodes.client.node_client import Traffic, add_to_meters, metered
from ecstore.store.pool import Pool
from ecstore.store.write.publish import warn_of_missed
from ecstore.util.forks import PerProcess
from ecstore.util.loop import run
from ecstore.util.tasks import map_bounded, spawn, stop

try:
    import distributed
except ImportError:
    raise ImportError(
        "a scheduler needs Dask; install it with: pip install 'ecstore[dask]'"
    ) from None

T = TypeVar("T")
R = TypeVar("R")

_BATCHES_PER_THREAD = 4
_LARGEST_BATCH = 128
_FEWEST_IN_FLIGHT = 64  # enough for an adaptive cluster to see a reason to grow
_CHECK_SECONDS = 2.0
_WORKERLESS_SECONDS = 300.0

_pools = PerProcess(lambda: lru_cache(maxsize=8)(Pool))


class _Batch(Generic[T, R]):
    """All that a worker is sent. Dask would look into a tuple or a dataclass, but not this."""

    def __init__(
        self, pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
    ) -> None:
        self.definition = pool.pinned()
        self.settings = pool.settings
        self.task = task
        self.items = items


class _Done(NamedTuple):
    results: list[Any]
    traffic: Traffic
    missed: list[str]
    """The nodes that its writes missed."""


class DaskRunner:
    def __init__(self, client: Any, finished: Finished | None) -> None:
        self._client = client
        self._finished = finished
        self._name = f"the Dask scheduler at {client.scheduler.address}"

    async def __call__(
        self, pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
    ) -> list[R]:
        if not items:
            return []
        if not (threads := await self._threads()):
            warnings.warn(f"{self._name} has no workers; waiting for one", stacklevel=1)
        shares = max(1, threads) * _BATCHES_PER_THREAD
        size = min(-(-len(items) // shares), _LARGEST_BATCH)

        async def run_batch(start: int) -> list[R]:
            return await self._run(pool, _Batch(pool, task, items[start : start + size]), -start)

        starts = range(0, len(items), size)
        work = spawn(map_bounded(run_batch, starts, max(shares, _FEWEST_IN_FLIGHT)))
        try:
            await self._watch(work)
        finally:
            await stop([work])
        return [result for batch in work.result() for result in batch]

    async def _run(self, pool: Pool, batch: _Batch[T, R], priority: int) -> list[R]:
        key = f"ecstore-{os.urandom(12).hex()}"
        future = self._client.submit(_work, batch, key=key, priority=priority)
        try:
            done: _Done = await future
        except distributed.KilledWorker:
            problem = "one batch killed every worker that ran it; see the workers' logs"
            raise OSError(errno.EIO, problem) from None
        except CancelledError:
            raise self._lost() from None
        finally:
            future.release()
        add_to_meters(done.traffic)
        if done.missed:
            warn_of_missed(pool, done.missed)
        if self._finished:
            for result in done.results:
                await self._finished(result)
        return done.results

    async def _watch(self, work: asyncio.Task[Any]) -> None:
        """Wait for the work, but not for ever on a cluster that cannot do it."""
        workerless = 0.0
        while not (await asyncio.wait([work], timeout=_CHECK_SECONDS))[0]:
            workerless = 0.0 if await self._threads() else workerless + _CHECK_SECONDS
            if workerless >= _WORKERLESS_SECONDS:
                problem = f"{self._name} has had no workers for {workerless:.0f} s"
                raise TimeoutError(errno.ETIMEDOUT, problem)

    async def _threads(self) -> int:
        if self._client.status != "running":
            raise self._lost()
        try:
            return int(sum((await self._client.nthreads()).values()))
        except OSError:
            raise self._lost() from None

    def _lost(self) -> OSError:
        problem = f"{self._name} went away or cancelled the work; it is safe to start it again"
        return ConnectionError(errno.ECONNRESET, problem)


@asynccontextmanager
async def connect(address: str, finished: Finished | None) -> AsyncIterator[DaskRunner]:
    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster
        raise ValueError("a scheduler is an address, such as tcp://HOST:8786")
    async with AsyncExitStack() as stack:
        try:
            client = distributed.Client(address, asynchronous=True, set_as_default=False)
            stack.push_async_callback(_close, client)
            await client
        except OSError as error:
            problem = f"cannot reach the Dask scheduler at {address}: {error}"
            raise ConnectionError(errno.ECONNREFUSED, problem) from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{address!r} is not a usable scheduler address: {error}") from None
        yield DaskRunner(client, finished)


async def _close(client: Any) -> None:
    with suppress(OSError):
        await client.close()


def _work(batch: _Batch[T, R]) -> _Done:
    """Runs on a worker's thread. All batches of a process share one loop, and so their pool."""

    async def work() -> _Done:
        pool = _pools.get()(batch.definition, batch.settings)
        missed_before = pool.missed_writes.copy()
        with metered() as traffic:
            try:
                await pool.members.connect()
            except UnavailableError as error:
                # Not a `StorageError`, which would be taken for a verdict on the pool.
                problem = f"a Dask worker cannot reach the pool: {error.strerror}"
                raise OSError(errno.EIO, problem) from None
            results = await run_here(pool, batch.task, batch.items)
        return _Done(results, traffic, list(pool.missed_writes - missed_before))

    return run(work())
