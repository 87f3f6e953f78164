"""What the store takes from the machine, in one place so that a simulator can stand in for it."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ecstore.format import keys
from ecstore.nodes.base import Node, Timeouts
from ecstore.nodes.urls import open_node
from ecstore.util.threads import DaemonExecutor

T = TypeVar("T")

_WORTH_A_THREAD = 256 * 1024


class Runtime:
    def __init__(self) -> None:
        self._workers = DaemonExecutor(max(2, min(8, os.cpu_count() or 1)), "ecstore-coding")

    def now_ns(self) -> int:
        return time.time_ns()

    def steady(self) -> float:
        """Seconds on a clock that never goes back and that runs on during suspend."""
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        elif sys.platform == "darwin":  # noqa: RET505
            return time.clock_gettime(time.CLOCK_MONOTONIC)
        else:
            return time.monotonic()

    def random(self, size: int) -> bytes:
        return os.urandom(size)

    def timed_id(self) -> str:
        return keys.timed_id(self.now_ns(), self.random(8))

    def open_node(self, url: str, timeouts: Timeouts) -> Node:
        return open_node(url, timeouts)

    async def compute(self, work: Callable[..., T], *args: Any, size: int | None = None) -> T:
        """Run CPU work off the event loop, unless its `size` in bytes is not worth the hop."""
        if size is not None and size < _WORTH_A_THREAD:
            return work(*args)
        return await self._workers.run(work, *args)
