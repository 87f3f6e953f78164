"""The damaged shards that reads have met, kept until something takes them up."""

import asyncio
import contextvars
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ecstore.format.records import Manifest

_MAX_QUEUED = 1024


class Damage(NamedTuple):
    manifest: Manifest
    segment: int
    shards: set[int]
    """Those that a live node has lost or corrupted."""


class DamageLog:
    """Reads only add to it. What does not fit is counted, and left for `repair` to find."""

    def __init__(self) -> None:
        self.queue: dict[tuple[str, int], Damage] = {}
        """By version id and segment, oldest first. A consumer deletes what it has dealt with."""
        self.dropped = 0
        self.wake: Callable[[], None] | None = None
        """Scheduled on the loop when there is damage. It is not told what, and no read waits."""

    def add(self, manifest: Manifest, segment: int, shards: Iterable[int]) -> None:
        key = manifest.data_id, segment
        if key not in self.queue and len(self.queue) >= _MAX_QUEUED:
            self.dropped += 1
            return
        self.queue.setdefault(key, Damage(manifest, segment, set())).shards.update(shards)
        if self.wake:
            asyncio.get_running_loop().call_soon(self.wake, context=contextvars.Context())
