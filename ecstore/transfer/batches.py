"""The batches of one call that writes many files, and whose failure each of theirs is."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import islice

from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch

Failed = Callable[[dict[str, OSError]], None]
"""Told of changes that were not published, by full path. It may raise, to end the call."""


class Batches:
    def __init__(self, failed: Failed) -> None:
        self.by_pool: dict[Pool, Batch] = {}
        """A pool that has none gets loose writes."""
        self._failed = failed
        self._told: Counter[Pool] = Counter()

    def check(self) -> None:
        """Tell of the failures since the last time."""
        for pool, batch in self.by_pool.items():
            if (told := self._told[pool]) < len(batch.failures):
                self._told[pool] = len(batch.failures)
                news = islice(batch.failures.items(), told, None)
                self._failed({pool.catalog.full_path(path): error for path, error in news})


def raise_first(failures: dict[str, OSError]) -> None:
    raise next(iter(failures.values()))


@asynccontextmanager
async def batches_for(targets: Iterable[Pool], failed: Failed) -> AsyncIterator[Batches]:
    """`targets` has each file's pool. When the block ends, all is published or has failed."""
    batches = Batches(failed)
    async with AsyncExitStack() as stack:
        for pool, count in Counter(targets).items():
            if batch := await Batch.for_files(pool, count):
                batches.by_pool[pool] = await stack.enter_async_context(batch)
        yield batches
    batches.check()
