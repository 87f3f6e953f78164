"""Runs one task function over many items. Tasks are safe to repeat; items and results pickle."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from ecstore.store.concurrency import map_bounded
from ecstore.store.pool import Pool

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE = 16


class Runner(Protocol):
    async def __call__(
        self, pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
    ) -> list[R]:
        """Start the items in order, and return their results in that order."""


async def run_here(
    pool: Pool, task: Callable[[Pool, T], Awaitable[R]], items: Sequence[T]
) -> list[R]:
    return await map_bounded(lambda item: task(pool, item), items, _AT_ONCE)
