"""Runs one task function over many items. Tasks are safe to repeat; items and results pickle."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from importlib import import_module
from typing import Any, Protocol, TypeVar

from ecstore.store.pool import Pool
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking

T = TypeVar("T")
R = TypeVar("R")

Finished = Callable[[Any], Awaitable[None]]


class Runner(Protocol):
    async def __call__(
        self, pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
    ) -> list[R]:
        """Start the items in order, and return their results in that order."""


async def run_here(
    pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
) -> list[R]:
    return await map_bounded(lambda item: task(pool, item), items, NAMES_AT_ONCE)


@asynccontextmanager
async def runner_for(
    scheduler: str | None, finished: Finished | None = None
) -> AsyncIterator[Runner]:
    """This process, or the Dask cluster at an address. `finished` gets each result from there."""
    if scheduler is None:
        yield run_here
        return
    dask_runner = await blocking(import_module, "ecstore.maintenance.dask_runner")  # takes seconds
    async with dask_runner.connect(scheduler, finished) as runner:
        yield runner
