"""Time limits that do not blame a node for the client's own pauses."""

import asyncio
from typing import Any

_SLICE_SECONDS = 1.0


class Countdown:
    """Counts a slice at a time, so that Ctrl-Z, a debugger or swapping uses up only one."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self._looked = asyncio.get_running_loop().time()

    @property
    def next_look(self) -> float:
        return self._looked + min(self._left, _SLICE_SECONDS)

    def expired(self) -> bool:
        now = asyncio.get_running_loop().time()
        # A look that comes very late gives the answers that arrived meanwhile one more slice.
        paused = now > self.next_look + _SLICE_SECONDS
        self._left = (
            max(self._left, _SLICE_SECONDS) if paused else self._left - (now - self._looked)
        )
        self._looked = now
        return self._left < 1e-6


class TimeLimit:
    """As `asyncio.timeout`, by a `Countdown`."""

    def __init__(self, seconds: float) -> None:
        self._countdown = Countdown(seconds)
        self._limit = asyncio.timeout(None)

    async def __aenter__(self) -> None:
        await self._limit.__aenter__()
        self._timer = asyncio.get_running_loop().call_at(self._countdown.next_look, self._look)

    async def __aexit__(self, *exception: Any) -> None:
        self._timer.cancel()
        await self._limit.__aexit__(*exception)

    def _look(self) -> None:
        loop = asyncio.get_running_loop()
        if self._countdown.expired():
            self._limit.reschedule(loop.time())
        else:
            self._timer = loop.call_at(self._countdown.next_look, self._look)
