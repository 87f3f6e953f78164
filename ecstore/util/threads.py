"""Worker threads that never hold up process exit."""

import contextvars
import faulthandler
import operator
import queue
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, ParamSpec, TypeVar

from aiofiles.os import wrap

from ecstore.util.forks import PerProcess

P = ParamSpec("P")
T = TypeVar("T")

IDLE_SECONDS = 10.0
_SILENT_AT_EXIT_SECONDS = 2.0
_STUCK_AT_EXIT_SECONDS = 300.0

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
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._threads = 0
        self._unfinished = 0
        self._failure_at_exit: BaseException | None = None

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        call = partial(contextvars.copy_context().run, fn, *args, **kwargs)
        if sys.is_finalizing():
            self._run_at_exit(future, call)
        elif not self._enqueue((future, call)):
            _settle(future, call)
        return future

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

    def _enqueue(self, job: tuple[Future[Any], Callable[[], Any]]) -> bool:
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
                self._run(*self._jobs.get(timeout=IDLE_SECONDS))
            except queue.Empty:
                with self._lock:
                    if self._unfinished < self._threads:
                        self._threads -= 1
                        return

    def _run(self, future: Future[Any], call: Callable[[], Any]) -> None:
        try:
            _settle(future, call)
        finally:
            del future, call  # as in `_settle`
            with self._lock:
                self._unfinished -= 1


def _settle(future: Future[Any], call: Callable[[], Any]) -> None:
    try:
        if future.set_running_or_notify_cancel():
            future.set_result(call())
    except BaseException as error:
        future.set_exception(error)
        del future, call  # or the traceback would hold the call's buffers in a cycle


_shared = PerProcess(lambda: DaemonExecutor(32, "ecstore-transfer"))


async def blocking(work: Callable[..., T], *args: Any, threads: Executor | None = None) -> T:
    """Run a blocking call on a daemon thread: one of `threads`, or of those that all share."""
    result: T = await _on_thread(work, *args, executor=threads or _shared.get())
    return result
