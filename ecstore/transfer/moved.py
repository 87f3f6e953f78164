"""Deletes from their pools the sources of a move, many at a time, once their copies are stored."""

import errno
from collections.abc import Callable
from functools import partial

from ecstore.format.keys import Entry
from ecstore.store.pool import Pool
from ecstore.store.write import deleting
from ecstore.transfer.plan import Job

_MOST_WAITING = 16384


class MovedSources:
    def __init__(self, failed: Callable[[Job, OSError], None], *, to_pool: bool) -> None:
        self._failed = failed
        # Within pools, a write or a delete that came meanwhile simply follows the move.
        self._harmless = (errno.ENOENT, errno.ESTALE) if to_pool else ()
        self._waiting: dict[Pool, dict[str, tuple[Job, Entry]]] = {}
        self._failures: list[tuple[Job, OSError]] = []

    async def add(self, job: Job, pool: Pool, path: str, entry: Entry) -> None:
        """Exactly this version is to go."""
        waiting = self._waiting.setdefault(pool, {})
        waiting[path] = job, entry
        # A large file's room may be needed, and goes back to the nodes at once.
        if len(waiting) >= _MOST_WAITING or entry.size >= pool.settings.pack_size:
            await self._remove(pool)

    async def finish(self) -> None:
        for pool in list(self._waiting):
            await self._remove(pool)
        failures, self._failures = self._failures, []
        for job, error in failures:
            self._failed(job, error)

    async def _remove(self, pool: Pool) -> None:
        files = self._waiting.pop(pool)
        seen = {path: entry for path, (_, entry) in files.items()}
        await deleting.remove_many(pool, seen, partial(self._note, files))

    def _note(self, files: dict[str, tuple[Job, Entry]], path: str, error: OSError | None) -> None:
        if error and error.errno not in self._harmless:
            job = files[path][0]
            self._failures.append((job, why_it_stays(error, f"ecstore://{job.source}")))


def why_it_stays(error: OSError, source: str) -> OSError:
    if error.errno != errno.ESTALE:
        return error
    return OSError(errno.ESTALE, "Changed while it was moved, so it stays; move it again", source)
