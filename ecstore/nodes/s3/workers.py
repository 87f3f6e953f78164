"""Lets one coroutine wait for its socket on the event loop, or on a thread that it may block.

Small requests are cheapest on the loop. A large body is copied, encrypted and checked on a thread,
and so is any request while the loop cannot watch a socket.
"""

import asyncio
import select
import socket
import sys
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ecstore.util.loop import loop_has_thread
from ecstore.util.threads import DaemonExecutor

T = TypeVar("T")

THREADS = 16
LARGE_BYTES = 384 << 10
"""A body of this size moves on a thread."""


class _ThisThread(threading.local):
    cancelled: threading.Event | None = None
    """Present while the thread works for a request, and set once nobody waits for that."""


_this_thread = _ThisThread()


class Workers:
    """One node's threads."""

    def __init__(self) -> None:
        self._executor = DaemonExecutor(THREADS, "ecstore-s3")

    async def run(self, work: Callable[..., T], *args: Any) -> T:
        """Make a blocking call on a thread, which is this one if it is already off the loop."""
        if _this_thread.cancelled:
            return work(*args)
        cancelled = threading.Event()

        def run() -> T:
            _this_thread.cancelled = cancelled
            try:
                return work(*args)
            finally:
                _this_thread.cancelled = None

        try:
            return await self._executor.run(run)
        finally:
            cancelled.set()


def loop_can_wait() -> bool:
    """Windows' loop cannot watch a socket. At exit, a loop that only waits is taken to be stuck."""
    return sys.platform != "win32" and loop_has_thread()


def finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine inside `Workers.run`, where its waits block and so it is never suspended."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    raise RuntimeError("a request on a thread waited for the event loop")


def check_cancelled() -> None:
    if (cancelled := _this_thread.cancelled) and cancelled.is_set():
        raise asyncio.CancelledError


async def ready(connection: socket.socket, seconds: float, *, to_send: bool) -> bool:
    """Wait until the socket can send, or else receive. False if the time ran out first."""
    if _this_thread.cancelled:
        check_cancelled()
        return _poll(connection, seconds, to_send)
    loop, descriptor = asyncio.get_running_loop(), connection.fileno()
    outcome: asyncio.Future[bool] = loop.create_future()
    (loop.add_writer if to_send else loop.add_reader)(descriptor, _settle, outcome, True)
    timer = loop.call_later(seconds, _settle, outcome, False)
    try:
        return await outcome
    finally:
        timer.cancel()
        (loop.remove_writer if to_send else loop.remove_reader)(descriptor)


def _settle(outcome: asyncio.Future[bool], is_ready: bool) -> None:
    if not outcome.done():
        outcome.set_result(is_ready)


def _poll(connection: socket.socket, seconds: float, to_send: bool) -> bool:
    if not hasattr(select, "poll"):  # elsewhere `select` fails on descriptors above 1023
        reading, sending = ([], [connection]) if to_send else ([connection], [])
        return any(select.select(reading, sending, sending, seconds))
    poll = select.poll()
    poll.register(connection, select.POLLOUT if to_send else select.POLLIN)
    return bool(poll.poll(seconds * 1000))
