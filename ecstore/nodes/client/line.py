"""The client's side of the network: every request in flight, to whichever node.

A node is not to blame for time in which the client was paused, or in which the client's own
transfers filled the line. Only a view of all the requests shows either.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

TICK_SECONDS = 0.1
LONG_BYTES = 8 * 1024

_PAUSE_SECONDS = 0.05  # a tick that is later than this shows that the client was not running
_LONG_SECONDS = 0.2
_MOVING_SECONDS = 1.0


@dataclass(eq=False, kw_only=True)
class SentRequest:
    """Its times are on the loop's clock."""

    owner: object
    started: float
    on_tick: Callable[[float], None]
    moved_at: float = field(init=False)
    moved_bytes: int = 0
    flowing_since: float = field(init=False)
    """For an upload, since its first bytes were taken: a frozen server's kernel takes some too."""
    paused_seconds: float = 0.0
    """How long the client was paused meanwhile. Its times are moved on by as much."""

    def __post_init__(self) -> None:
        self.moved_at = self.flowing_since = self.started

    @property
    def is_long_transfer(self) -> bool:
        return self.moved_bytes >= LONG_BYTES and self.moved_at - self.flowing_since > _LONG_SECONDS


class Line:
    """Ticks while any request is in flight."""

    def __init__(self) -> None:
        self._requests: dict[SentRequest, None] = {}
        self._next_tick: float | None = None
        self._drained_at = float("-inf")
        self.has_long_transfers = False
        """Set, on any thread, as one moves. Until then `full_until` need not look at each."""

    def add(self, request: SentRequest) -> None:
        self._requests[request] = None
        if self._next_tick is None:
            self._schedule(request.started)

    def remove(self, request: SentRequest) -> None:
        del self._requests[request]
        if request.is_long_transfer:
            self._drained_at = max(self._drained_at, request.moved_at)

    def now(self) -> float:
        """The loop's time. Call it before reading a request's times, to leave any pause out."""
        now = asyncio.get_running_loop().time()
        if self._next_tick is not None and (pause := now - self._next_tick) > _PAUSE_SECONDS:
            self._next_tick = now
            for request in self._requests:
                request.started = min(now, request.started + pause)
                request.flowing_since = min(now, request.flowing_since + pause)
                request.moved_at = min(now, request.moved_at + pause)
                request.paused_seconds += pause
        return now

    def full_until(self, but_for: object) -> float:
        """Until when long transfers, other than one owner's, may be all that the line carries."""
        if not self.has_long_transfers:
            return self._drained_at
        others = (r for r in self._requests if r.owner is not but_for and r.is_long_transfer)
        return max([self._drained_at, *(r.moved_at + _MOVING_SECONDS for r in others)])

    def _schedule(self, now: float) -> None:
        self._next_tick = now + TICK_SECONDS
        asyncio.get_running_loop().call_at(self._next_tick, self._tick)

    def _tick(self) -> None:
        now, self._next_tick = self.now(), None
        if self._requests:
            self._schedule(now)
        self.has_long_transfers = False  # first, so that what a thread sets meanwhile stays
        if any(request.is_long_transfer for request in self._requests):
            self.has_long_transfers = True
        for request in list(self._requests):
            request.on_tick(now)


_lines: WeakKeyDictionary[asyncio.AbstractEventLoop, Line] = WeakKeyDictionary()


def current_line() -> Line:
    loop = asyncio.get_running_loop()
    return _lines.get(loop) or _lines.setdefault(loop, Line())
