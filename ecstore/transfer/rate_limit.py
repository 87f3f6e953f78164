"""Holds the average rate of a sync's transfers to a limit."""

import asyncio
import os
import time
from functools import lru_cache
from typing import Any

from ecstore.errors import UsageError
from ecstore.util.units import parse_size

_CREDIT_SECONDS = 1.0


class Pace:
    """One for all the files of a run. Each worker that it is sent to gets one of its own."""

    def __init__(self, rate: int | None) -> None:
        self.rate = rate
        self._run = os.urandom(8)
        self._due: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _for_this_process, (self.rate, self._run)

    def delay(self, count: int, now: float) -> float:
        """Book `count` bytes, and say how long to wait. A pause earns little credit."""
        if self.rate is None:
            return 0.0
        start = now if self._due is None else max(self._due, now - _CREDIT_SECONDS)
        self._due = start + count / self.rate
        return max(0.0, self._due - now)

    async def wait(self, count: int) -> None:
        if seconds := self.delay(count, time.monotonic()):
            await asyncio.sleep(seconds)


@lru_cache(maxsize=64)
def _for_this_process(rate: int | None, run: bytes) -> Pace:
    return Pace(rate)


def parse_rate(rate: int | str | None) -> int | None:
    """Bytes a second, or None for no limit."""
    if rate is None:
        return None
    try:
        parsed = parse_size(rate.removesuffix("/s") if isinstance(rate, str) else rate)
    except ValueError as error:
        raise UsageError(f"the rate limit: {error}") from None
    if not parsed:
        raise UsageError("a rate limit of 0 would never finish; leave it out for no limit")
    return parsed
