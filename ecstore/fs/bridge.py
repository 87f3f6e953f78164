"""All node I/O runs on fsspec's one loop. These get there from any thread or other loop."""

import asyncio
import functools
import threading
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from fsspec.asyn import get_loop

P = ParamSpec("P")
T = TypeVar("T")

_CLEAN_UP_SECONDS = 10.0


def io_loop() -> asyncio.AbstractEventLoop:
    loop: asyncio.AbstractEventLoop = get_loop()
    return loop


async def hop(work: Coroutine[Any, Any, T]) -> T:
    if asyncio.get_running_loop() is io_loop():
        return await work
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, io_loop()))


def on_io_loop(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    @functools.wraps(function)
    async def hopping(*args: P.args, **kwargs: P.kwargs) -> T:
        return await hop(function(*args, **kwargs))

    return hopping


def run(work: Coroutine[Any, Any, T]) -> T:
    """Block until the work is done. Ctrl-C cancels it, and gives it time to clean up."""
    if asyncio._get_running_loop() is io_loop():
        work.close()
        raise RuntimeError("a blocking ecstore call on fsspec's own loop; await its async twin")
    ended = threading.Event()

    async def watched() -> T:
        try:
            return await work
        finally:
            ended.set()

    future = asyncio.run_coroutine_threadsafe(watched(), io_loop())
    try:
        return future.result()
    except BaseException:
        if future.cancel():
            ended.wait(_CLEAN_UP_SECONDS)
        raise


def blocking_twin(method: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """The blocking `name` for a coroutine method `_name`, with its signature and its docstring."""

    @functools.wraps(method)
    def twin(*args: P.args, **kwargs: P.kwargs) -> T:
        return run(method(*args, **kwargs))

    twin.__name__ = method.__name__.removeprefix("_")
    twin.__qualname__ = method.__qualname__.removesuffix(method.__name__) + twin.__name__
    return twin


def run_later(work: Callable[[], Coroutine[Any, Any, object]]) -> None:
    """Start work without waiting for it, as a finalizer must."""
    asyncio.run_coroutine_threadsafe(work(), io_loop())
