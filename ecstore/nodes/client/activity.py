"""Tells a node that is slow from one that is silent, by whether its requests move."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ecstore.nodes.client.latency import Latency
from ecstore.nodes.client.line import LONG_BYTES, Line, SentRequest, current_line
from ecstore.nodes.client.window import TRANSFER_BYTES, Window

SILENT_SECONDS = 1.0

_NEVER = float("inf")
_BUFFERED_BYTES = 2**20  # what a peer may have acknowledged and not yet passed on
_SLOWEST_BYTES_PER_SECOND = 16 * 1024  # assumed of a driver that reports no progress
_MEASURE_SECONDS = 0.5


class Work:
    """What a request asks of a node.

    `size` is the bytes that cross the line or, for the sake of its history, a size that takes as
    long. `extra_seconds` is how long the node may work on it with nothing to show.
    """

    def __init__(self, operation: str, size: int = 0, extra_seconds: float = 0.0) -> None:
        self.operation, self.size, self.extra_seconds = operation, size, extra_seconds
        self.is_change = operation not in ("read", "list")
        self.is_transfer = operation in ("read", "write") and size >= TRANSFER_BYTES
        self.is_download = self.is_transfer and not self.is_change


class Rate(NamedTuple):
    """How fast a node delivered, over all its transfers, during one of them."""

    bytes_per_second: float
    seconds: float
    measured_at: float


@dataclass(eq=False, kw_only=True)
class Request(SentRequest):
    work: Work
    line: Line
    usual_gap: float
    """How long such a request normally goes without moving."""
    window: Window
    observed_at: float
    downloaded_before: int
    longest_gap: float = 0.0
    reports: bool = False
    queued_until: float = float("-inf")
    """When an earlier one ended, behind which the driver or the disk may have kept it."""
    late_since: float = _NEVER
    """Once late, it stays so until it moves, whatever fills the line afterwards."""
    abandoned: bool = False
    time_out: Callable[[], object] | None = None
    """Stops it, once it has not moved for too long. Cleared when it is called."""

    @property
    def is_unseen_upload(self) -> bool:
        """Some drivers show nothing of an upload until it ends, so only its length is known."""
        return self.work.is_transfer and self.work.is_change and not self.moved_bytes

    def patience(self) -> float:
        """Seconds without movement after which it is late."""
        seconds = self.usual_gap + self.work.extra_seconds
        if self.is_long_transfer:
            pace = (self.moved_at - self.started) / self.moved_bytes
            unseen = min(self.moved_bytes, _BUFFERED_BYTES) * pace if self.work.is_change else 0.0
            seconds = max(seconds, 2 * self.longest_gap, unseen)
        return seconds


class Activity:
    """One node's requests in flight."""

    def __init__(self, timeout: float) -> None:
        self.latency = Latency()
        self._timeout = timeout
        self._requests: dict[Request, None] = {}
        self._answered_at = self._worked_at = float("-inf")
        self._downloaded = 0
        self._rate: Rate | None = None

    def begin(self, work: Work, window: Window) -> Request:
        line = current_line()
        now = line.now()
        request = Request(
            owner=self,
            started=now,
            on_tick=lambda now: self._tick(request, now),
            work=work,
            line=line,
            usual_gap=self.latency.patience(work.operation, work.size),
            window=window,
            observed_at=now,
            downloaded_before=self._downloaded,
        )
        self._requests[request] = None
        line.add(request)
        return request

    def listener(self, request: Request) -> Callable[[int], None]:
        """What the driver tells of its progress, on any thread."""
        clock = asyncio.get_running_loop().time

        def note(size: int) -> None:
            request.reports = True
            self._moved(request, size, clock())

        return note

    def end(self, request: Request, *, answered: bool) -> None:
        line, work = request.line, request.work
        now = line.now()
        request.on_tick = lambda now: None  # it forms a cycle
        if answered:
            unreported = work.size if work.is_transfer and not request.reports else 0
            self._moved(request, unreported, now)
            self._learn(request, now)
            for later in reversed(self._requests):
                if later is request:
                    break
                later.queued_until = now
        del self._requests[request]
        line.remove(request)

    def late_at(self) -> float:
        """When the first read or listing in flight becomes late, on the loop's clock."""
        if not self._requests:
            return _NEVER
        now, first = self._now(), _NEVER
        for each in self._requests:
            soonest = min(each.late_since, each.moved_at + each.usual_gap)
            if not each.work.is_change and (soonest < first or soonest <= now):
                late_at = min(each.late_since, self._late_at(each, each.moved_at))
                each.late_since = late_at if late_at <= now else _NEVER
                first = min(first, late_at)
        return first

    def is_silent(self, overdue: float, unseen_overdue: float) -> bool:
        """Whether a request is that many seconds late, and nothing else shows the node at work."""
        return bool(self._stalled(overdue, unseen_overdue))

    def abandon(self) -> None:
        """Count the node as silent until its stalled requests move or end."""
        for request in self._stalled(0.0, 0.0):
            request.abandoned = True

    def is_working(self) -> bool:
        return current_line().now() - self._worked_at < SILENT_SECONDS

    def was_hindered(self, request: Request) -> bool:
        """Whether the client paused, or filled the line, while the request was waiting."""
        return self.was_waiting(request) and (
            request.paused_seconds > SILENT_SECONDS
            or current_line().full_until(self) > request.moved_at + SILENT_SECONDS
        )

    def was_waiting(self, request: Request) -> bool:
        waited = current_line().now() - request.moved_at + request.paused_seconds
        return waited > min(SILENT_SECONDS, self._timeout / 2)

    def line_is_full(self) -> bool:
        """Whether transfers with other nodes may be using all of it."""
        line = current_line()
        return line.now() < line.full_until(self)

    def download_rate(self) -> Rate | None:
        for each in self._requests:
            if each.work.is_download and each.moved_bytes:
                now = current_line().now()
                if now - each.started > _MEASURE_SECONDS:
                    return self._rate_during(each, now)
                break
        return self._rate

    def bytes_awaited(self) -> int:
        downloads = (each for each in self._requests if each.work.is_download)
        return sum(max(0, each.work.size - each.moved_bytes) for each in downloads)

    def _now(self) -> float:
        """Only while a request is in flight."""
        return next(iter(self._requests)).line.now()

    def _moved(self, request: Request, size: int, now: float) -> None:
        if request.work.is_change and request.moved_bytes < LONG_BYTES:
            request.flowing_since = now
        request.longest_gap = max(request.longest_gap, now - request.moved_at)
        request.moved_at, request.late_since, request.abandoned = now, _NEVER, False
        request.moved_bytes += size
        if request.is_long_transfer:
            request.line.has_long_transfers = True
        self._answered_at = now
        if request.work.is_change or request.work.is_transfer:
            self._worked_at = now
        if request.work.is_download:
            self._downloaded += size

    def _learn(self, request: Request, now: float) -> None:
        work, seconds = request.work, now - request.started
        if work.is_transfer:
            request.window.observe(request.moved_bytes, seconds)
        self.latency.record(work.operation, work.size, min(request.longest_gap, seconds))
        if work.is_download:
            self._rate = self._rate_during(request, now)
        elif not (work.is_change or work.size >= TRANSFER_BYTES or self._was_crowded(request)):
            self.latency.small.add(seconds)

    def _was_crowded(self, request: Request) -> bool:
        return bool(request.paused_seconds) or request.line.full_until(self) > request.started

    def _rate_during(self, request: Request, now: float) -> Rate:
        seconds = max(now - request.started, 1e-6)
        return Rate((self._downloaded - request.downloaded_before) / seconds, seconds, now)

    def _stalled(self, overdue: float, unseen_overdue: float) -> list[Request]:
        if not self._requests:
            return []
        now = self._now()
        latest = now - min(overdue, unseen_overdue)  # which spares healthy nodes the rest
        return [
            each
            for each in self._requests
            if each.abandoned
            or (
                each.moved_at < latest
                and now - (unseen_overdue if each.is_unseen_upload else overdue)
                > self._late_at(each, self._last_sign_of_life(each))
            )
        ]

    def _last_sign_of_life(self, request: Request) -> float:
        """A node that is stuck on writes may still answer small reads."""
        others = self._worked_at if request.work.is_change else self._answered_at
        return max(request.moved_at, others)

    def _late_at(self, request: Request, moved_at: float) -> float:
        return self._quiet_since(request, moved_at, self._timeout / 3) + request.patience()

    def _quiet_since(self, request: Request, moved_at: float, most_excused: float) -> float:
        # A small request that waits behind its own node's transfers is better sent elsewhere.
        full_until = request.line.full_until(None if request.work.is_transfer else self)
        return max(moved_at, min(full_until, moved_at + most_excused))

    def _tick(self, request: Request, now: float) -> None:
        work = request.work
        if work.is_transfer and request.is_long_transfer and now - request.observed_at > 1.0:
            request.observed_at = now
            request.window.observe(request.moved_bytes, now - request.started)
        allowed = self._timeout + work.extra_seconds
        if not request.reports or request.is_unseen_upload:
            allowed += work.size / _SLOWEST_BYTES_PER_SECOND
        if now - request.moved_at > allowed and (time_out := request.time_out):
            earlier = (each.moved_at for each in self._requests if each.started < request.started)
            moved_at = max([request.moved_at, request.queued_until, *earlier])
            if now - self._quiet_since(request, moved_at, self._timeout) > allowed:
                request.time_out = None
                time_out()
