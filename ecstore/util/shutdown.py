"""Keeps the filesystem working while the interpreter shuts down.

Libraries close their files from `__del__`, which for a global runs after the `atexit` handlers. By
then daemon threads have stopped for good, the I/O loop's among them, and imports fail. So the
exiting thread runs the loop itself, with the import system put back for as long as that takes.

The order at exit is: `atexit` handlers, `before_threads_stop`, the program's finalizers,
`after_finalizers`, and then the interpreter empties the modules that are left.
"""

import asyncio
import atexit
import builtins
import errno
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")

before_threads_stop: list[Callable[[], None]] = []
after_finalizers: list[Callable[[], None]] = []

# Keeping any other module alive would put off the finalizers of its globals.
_NEEDED = sys.stdlib_module_names | {
    *("ecstore", "ecstore_plugins", "fsspec", "aiofiles", "blake3", "xxhash", "numpy"),
    *("pydantic", "pydantic_core", "annotated_types", "typing_extensions", "typing_inspection"),
    *("boto3", "botocore", "urllib3", "dateutil", "jmespath", "six", "platformdirs"),
    "httptools",
}
_IMPORT_STATE = ("meta_path", "path", "path_hooks", "path_importer_cache")
_IDLE_TICKS, _TICK_SECONDS = 600, 0.1

_saved: list[tuple[dict[str, Any], dict[str, Any]]] = []
"""Namespaces that the interpreter empties, each with what it held."""
_too_late = False


def run_in_this_thread(work: Coroutine[Any, Any, T], loop: asyncio.AbstractEventLoop) -> T:
    """Run work on a loop that has no thread, or whose thread will never run again."""
    if _too_late:
        work.close()
        raise OSError(errno.EIO, "ecstore did nothing: the interpreter is unloading its modules")
    outer = asyncio._get_running_loop()
    asyncio._set_running_loop(None)
    vars(loop)["_thread_id"] = None  # or it would count as running
    if interrupted := asyncio.current_task(loop):
        asyncio.tasks._leave_task(loop, interrupted)
    try:
        with imports_restored():
            return loop.run_until_complete(_unless_stuck(work))
    finally:
        asyncio._set_running_loop(outer)


async def _unless_stuck(work: Coroutine[Any, Any, T]) -> T:
    """A thread that was stopped may hold something that the work waits for."""
    task, idle = asyncio.ensure_future(work), 0
    while not task.done():
        if idle == _IDLE_TICKS:
            task.cancel()
            raise OSError(errno.EIO, "ecstore gave up: it made no progress during interpreter exit")
        began = time.monotonic()
        await asyncio.wait([task], timeout=_TICK_SECONDS)
        idle = idle + 1 if time.monotonic() - began < 2 * _TICK_SECONDS else 0
    return task.result()


@contextmanager
def imports_restored() -> Iterator[None]:
    if not sys.is_finalizing() or sys.meta_path is not None:
        yield
        return
    found = [{name: space[name] for name in held if name in space} for space, held in _saved]
    emptied = set(sys.modules)
    for space, held in _saved:
        space.update(held)
    try:
        yield
    finally:
        for name in sys.modules.keys() - emptied:  # an extension cannot be loaded twice
            _saved[0][1][name] = sys.modules.pop(name)
        for (space, _), before in zip(_saved, found, strict=True):
            space.update(before)


class _OnRelease:
    def __init__(self, call: Callable[[], None]) -> None:
        self._call = call

    def __del__(self) -> None:
        self._call()


def _after_atexit() -> None:
    try:
        for call in before_threads_stop:
            call()
    finally:
        _prepare_for_finalizers()


def _prepare_for_finalizers() -> None:
    # The interpreter empties the modules that outlive its collection, the latest import first.
    last = ModuleType(f"{__name__}.last")
    vars(last)["hook"] = _OnRelease(_before_unloading)
    sys.modules[last.__name__] = last
    modules = {n: m for n, m in sys.modules.copy().items() if n.partition(".")[0] in _NEEDED}
    _saved[:] = [
        (sys.modules, modules),
        (vars(sys), {name: getattr(sys, name) for name in _IMPORT_STATE}),
        (vars(builtins), {"open": open}),
    ]


def _before_unloading() -> None:
    global _too_late
    if sys.is_finalizing():
        try:
            with imports_restored():
                for call in after_finalizers:
                    call()
        finally:
            _too_late = True


# `atexit` lets go of its handlers' arguments once all have run, whatever their order.
atexit.register(id, _OnRelease(_after_atexit))
