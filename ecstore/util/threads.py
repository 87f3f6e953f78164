"""Worker threads that never hold up process exit."""

import asyncio
import contextvars
import faulthandler
import operator
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

from aiofiles.os import wrap

from ecstore.util.forks import PerProcess

P = ParamSpec("P")
T = TypeVar("T")

IDLE_SECONDS = 10.0
_SILENT_AT_EXIT_SECONDS = 2.0
_STUCK_AT_EXIT_SECONDS = 300.0
_WATCH_SECONDS = 0.02
_FEWEST_PER_WATCH = 16
_THREADS_PER_WATCH = 6
_MOST_HELD_BACK = 128

_on_thread = wrap(operator.call)


class DaemonExecutor(Executor):
    """Runs calls on up to `size` daemon threads, which start on demand and end when idle.

    `ThreadPoolExecutor` joins its threads at exit, so one stuck request would hang the process.
    A call sees its submitter's context variables, as under `asyncio.to_thread`. While the
    interpreter exits and no thread can run, a call runs in the thread that submits it.
    """

    def __init__(self, size: int, name: str) -> None:
        self._size = size
        self._name = name
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._threads = 0
        self._unfinished = 0
        self._failure_at_exit: BaseException | None = None

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        call = partial(contextvars.copy_context().run, fn, *args, **kwargs)
        if sys.is_finalizing():
            self._run_at_exit(future, call)
        elif not self._enqueue(partial(_settle, future, call)):
            _settle(future, call)
        return future

    async def run(self, work: Callable[..., T], *args: Any) -> T:
        """Await a call. This costs a fraction of `run_in_executor`, which small requests notice."""
        loop = asyncio.get_running_loop()
        inbox = _inboxes.get(loop) or _inboxes.setdefault(loop, _Inbox())
        future: asyncio.Future[T] = loop.create_future()
        call = partial(contextvars.copy_context().run, work, *args)
        if sys.is_finalizing() or not self._enqueue(partial(inbox.run, future, call)):
            return await loop.run_in_executor(self, call)
        try:
            return await future
        finally:
            del future  # or an error's frames would lead back to the error

    def _run_at_exit(self, future: Future[Any], call: Callable[[], Any]) -> None:
        """Nothing can time a call out, so a silent node gets one wait and no second call."""
        if self._failure_at_exit:
            future.set_exception(self._failure_at_exit)
            return
        began = time.monotonic()
        faulthandler.dump_traceback_later(_STUCK_AT_EXIT_SECONDS, exit=True, file=2)  # a hung disk
        _settle(future, call)
        faulthandler.cancel_dump_traceback_later()
        if time.monotonic() - began > _SILENT_AT_EXIT_SECONDS:
            self._failure_at_exit = future.exception()

    def _enqueue(self, job: Callable[[], None]) -> bool:
        with self._lock:
            if self._threads <= self._unfinished and self._threads < self._size:
                try:
                    threading.Thread(target=self._work, name=self._name, daemon=True).start()
                    self._threads += 1
                except RuntimeError:  # Python 3.12 starts no thread from an `atexit` handler
                    if not self._threads:
                        return False
            self._unfinished += 1
            self._jobs.put(job)
        return True

    def _work(self) -> None:
        while True:
            try:
                self._run(self._jobs.get(timeout=IDLE_SECONDS))
            except queue.Empty:
                with self._lock:
                    if self._unfinished < self._threads:
                        self._threads -= 1
                        return

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        finally:
            del job  # as in `_settle`
            with self._lock:
                self._unfinished -= 1


def _settle(future: Future[Any], call: Callable[[], Any]) -> None:
    try:
        if future.set_running_or_notify_cancel():
            future.set_result(call())
    except BaseException as error:
        future.set_exception(error)
        del future, call  # or the traceback would hold the call's buffers in a cycle


class _Inbox:
    """Outcomes on their way from threads to one loop, which is woken once for all that wait."""

    def __init__(self) -> None:
        self._outcomes: deque[tuple[asyncio.Future[Any], Any, BaseException | None]] = deque()
        self._woken = False

    def run(self, future: asyncio.Future[Any], call: Callable[[], Any]) -> None:
        loop = future.get_loop()
        self._call(future, call)
        del future, call  # as in `_settle`
        self._wake(loop)

    def _call(self, future: asyncio.Future[Any], call: Callable[[], Any]) -> None:
        if future.cancelled():
            return
        try:
            self._outcomes.append((future, call(), None))
        except BaseException as error:
            self._outcomes.append((future, None, error))
        del future, call  # as in `_settle`

    def _wake(self, loop: asyncio.AbstractEventLoop) -> None:
        if not self._woken:
            self._woken = True
            try:
                loop.call_soon_threadsafe(self._deliver, context=contextvars.Context())
            except RuntimeError:  # the loop is closed
                self._woken = False
                self._outcomes.clear()

    def _deliver(self) -> None:
        self._woken = False  # first, so that whatever comes too late for this wakes the loop again
        while self._outcomes:
            future, result, error = self._outcomes.popleft()
            if future.cancelled():
                continue
            if error is None:
                future.set_result(result)
            elif isinstance(error, StopIteration):  # which a future refuses
                future.set_exception(RuntimeError("a call raised StopIteration"))
            else:
                future.set_exception(error)


class _Lane(_Inbox):
    """Short calls that one thread makes in a row, while their loop sleeps.

    Threads that make system calls side by side spend most of their time handing over the
    interpreter's lock. More threads join only if the calls prove slow, as on a network's disk.
    """

    def __init__(self) -> None:
        super().__init__()
        self._calls: deque[tuple[asyncio.Future[Any], Callable[[], Any]]] = deque()
        self._taken = 0
        self._is_starting = self._is_watched = False

    def add(self, future: asyncio.Future[Any], call: Callable[[], Any]) -> None:
        self._calls.append((future, call))
        if not self._is_starting:
            self._is_starting = True
            future.get_loop().call_soon(self._start, context=contextvars.Context())

    def _start(self) -> None:
        self._is_starting = False
        if not self._is_watched:
            self._watch_later()
        self._add_thread()

    def _add_thread(self) -> None:
        _shared.get().submit(self._drain, asyncio.get_running_loop())

    def _drain(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(IndexError):
            while True:
                self._call(*self._calls.popleft())
                self._taken += 1
                # Nothing else may come to deliver this, should the next call hang.
                if not self._is_watched or len(self._outcomes) >= _MOST_HELD_BACK:
                    self._wake(loop)
        self._wake(loop)

    def _watch_later(self) -> None:
        self._is_watched, self._taken = True, 0
        asyncio.get_running_loop().call_later(
            _WATCH_SECONDS, self._watch, context=contextvars.Context()
        )

    def _watch(self) -> None:
        self._is_watched = False
        is_slow = self._taken < _FEWEST_PER_WATCH
        if self._calls or not is_slow:
            self._watch_later()
        if is_slow:
            for _ in range(min(len(self._calls), _THREADS_PER_WATCH)):
                self._add_thread()
            self._deliver()


_lanes: WeakKeyDictionary[asyncio.AbstractEventLoop, _Lane] = WeakKeyDictionary()
_inboxes: WeakKeyDictionary[asyncio.AbstractEventLoop, _Inbox] = WeakKeyDictionary()
_shared = PerProcess(lambda: DaemonExecutor(32, "ecstore-transfer"))


async def blocking(work: Callable[..., T], *args: Any) -> T:
    """Run a blocking call on one of the daemon threads that all share."""
    result: T = await _on_thread(work, *args, executor=_shared.get())
    return result


async def briefly(work: Callable[..., T], *args: Any) -> T:
    """As `blocking`, at a fraction of its cost, for a step that each of many small files takes."""
    loop = asyncio.get_running_loop()
    lane = _lanes.get(loop) or _lanes.setdefault(loop, _Lane())
    future: asyncio.Future[T] = loop.create_future()
    lane.add(future, partial(contextvars.copy_context().run, work, *args))
    try:
        return await future
    finally:
        del future  # or an error's frames would lead back to the error
