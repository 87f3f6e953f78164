"""All node I/O runs on fsspec's one loop. These get there from any thread or other loop."""

import asyncio
import concurrent.futures
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar, cast

import fsspec.asyn

from ecstore.util.call_stack import in_finalizer
from ecstore.util.forks import PerProcess
from ecstore.util.shutdown import run_in_this_thread

P = ParamSpec("P")
T = TypeVar("T")
Loop = asyncio.AbstractEventLoop

_CLEAN_UP_SECONDS = 10.0
_WAKE_SECONDS = 0.2

_thread_refused = False


@dataclass
class _State:
    spare_loop: Loop | None = None
    """Serves the finalizers that run on the I/O thread, and so keep fsspec's loop from running."""
    background: set[concurrent.futures.Future[None]] = field(default_factory=set)


_state = PerProcess(_State)


def io_loop() -> Loop:
    global _thread_refused
    if on_spare_loop():
        return asyncio.get_running_loop()
    if sys.is_finalizing() and fsspec.asyn.loop[0] is None:  # starting its thread would hang
        fsspec.asyn.loop[0] = asyncio.new_event_loop()
    try:
        loop: Loop = fsspec.asyn.get_loop()
    except RuntimeError:  # Python 3.12 starts no thread from an `atexit` handler
        _thread_refused, loop = True, fsspec.asyn.loop[0]
    return loop


def on_spare_loop() -> bool:
    spare = _state.get().spare_loop
    return spare is not None and asyncio._get_running_loop() is spare


def loop_has_thread() -> bool:
    return not (_thread_refused or sys.is_finalizing())


def loop_to_wait_for() -> Loop:
    """The loop that serves this thread's blocking calls."""
    loop = io_loop()
    if asyncio._get_running_loop() is not loop or not (loop_has_thread() and in_finalizer()):
        return loop
    if (state := _state.get()).spare_loop is None:
        spare = asyncio.new_event_loop()
        threading.Thread(target=spare.run_forever, name="ecstore-spare", daemon=True).start()
        state.spare_loop = spare
    return state.spare_loop


async def hop(work: Coroutine[Any, Any, T]) -> T:
    if asyncio.get_running_loop() is (loop := io_loop()):
        return await _after_background(work)
    if not loop_has_thread():
        return run(work)
    return await asyncio.wrap_future(
        asyncio.run_coroutine_threadsafe(_after_background(work), loop)
    )


def on_io_loop(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    @functools.wraps(function)
    async def hopping(*args: P.args, **kwargs: P.kwargs) -> T:
        return await hop(function(*args, **kwargs))

    return hopping


def run(work: Coroutine[Any, Any, T], loop: Loop | None = None) -> T:
    """Block until the work is done. Ctrl-C cancels it, and gives it time to clean up."""
    loop = loop or loop_to_wait_for()
    if asyncio._get_running_loop() is loop:
        work.close()
        raise RuntimeError("a blocking ecstore call on fsspec's own loop; await its async twin")
    ended = threading.Event()

    async def watched() -> T:
        try:
            return await _after_background(work)
        finally:
            ended.set()

    if not loop_has_thread():
        return run_in_this_thread(watched(), loop)
    future = asyncio.run_coroutine_threadsafe(watched(), loop)
    try:
        while not future.done():
            with suppress(TimeoutError):  # a signal that lands on another thread wakes nobody
                future.exception(_WAKE_SECONDS)
        return future.result()
    except BaseException:
        if future.cancel():
            ended.wait(_CLEAN_UP_SECONDS)
        raise


def blocking_twin(method: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """The blocking `name` for a coroutine method `_name`. As in fsspec, it takes a `timeout`."""

    @functools.wraps(method)
    def twin(*args: Any, timeout: float | None = None, **kwargs: Any) -> T:
        work = method(*args, **kwargs)
        try:
            return run(asyncio.wait_for(work, timeout) if timeout else work)
        except TimeoutError as error:
            if error.errno is not None:  # not ours, but one from the program's own file
                raise
            raise fsspec.FSTimeoutError(*error.args) from None

    twin.__name__ = method.__name__.removeprefix("_")
    twin.__qualname__ = method.__qualname__.removesuffix(method.__name__) + twin.__name__
    return cast("Callable[P, T]", twin)


def run_in_background(work: Coroutine[Any, Any, None], loop: Loop, wait: float | None) -> None:
    """For a finalizer, which may be unable to block. Every later call waits for the work.

    This waits too, for up to `wait` seconds or with `None` to the end, unless it is on that loop.
    """
    # The context is that of whichever task the finalizer interrupted.
    future = contextvars.Context().run(asyncio.run_coroutine_threadsafe, work, loop)
    background = _state.get().background
    background.add(future)
    future.add_done_callback(background.discard)
    if asyncio._get_running_loop() is not loop:
        if loop_has_thread():
            concurrent.futures.wait([future], wait)
        else:
            run(asyncio.sleep(0), loop)


def wait_for_background() -> None:
    if _state.get().background:
        run(asyncio.sleep(0))


async def _after_background(work: Coroutine[Any, Any, T]) -> T:
    if (background := _state.get().background) and not on_spare_loop():
        try:
            if pending := [asyncio.wrap_future(each) for each in background.copy()]:
                await asyncio.wait(pending)
        except BaseException:
            work.close()
            raise
    return await work
