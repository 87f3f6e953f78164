"""What becomes of a file that is dropped, or is still open at exit: the `on_drop` option."""

import asyncio
import gc
import io
import os
import sys
import threading
import warnings
import weakref
from collections.abc import Coroutine
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Protocol

from ecstore.client.options import OnDrop
from ecstore.errors import cause
from ecstore.store.write.upload import Upload
from ecstore.util import shutdown
from ecstore.util.call_stack import after_this_collection, in_collection
from ecstore.util.forks import Origin, PerProcess
from ecstore.util.loop import run, run_in_background, wait_for_background

_DROPPED = "its file was dropped without being closed"
_COLLECTOR_WAIT_SECONDS = 1.0  # bounded, as the interrupted code may hold a lock that I/O needs
_MOST_WRAPPERS = 4


class File(Protocol):
    @property
    def closed(self) -> bool: ...

    def drop(self) -> None:
        """Close it as `on_drop` says, unless it is closed."""


class OpenWrite:
    """An open file's upload, and the steps of it that a finalizer cannot wait for."""

    def __init__(self, upload: Upload, autocommit: bool, on_drop: OnDrop) -> None:
        self.upload = upload
        self.autocommit = autocommit
        self.origin = Origin()
        self.deferred = False
        """Whether any step was, so that later ones must keep their turn."""
        self._on_drop = on_drop
        self._turn = asyncio.Lock()

    def drop(self, *, blocking: bool) -> None:
        if self.origin.is_here:
            wait = _COLLECTOR_WAIT_SECONDS if in_collection() else None
            self.defer(self._store_or_discard(), wait if blocking else 0)

    def defer(self, step: Coroutine[Any, Any, None], wait: float | None = 0) -> None:
        """Run it after the earlier steps. There is no caller to raise to, so a failure warns."""

        async def in_turn() -> None:
            async with self._turn:
                try:
                    await step
                except Exception as error:
                    await self._discard(cause(error))

        self.deferred = True
        run_in_background(in_turn(), self.upload.loop, wait)

    async def _store_or_discard(self) -> None:
        if self._on_drop == "discard":
            return await self._discard(_DROPPED)
        try:
            if self._on_drop == "new":
                await self.upload.replace_nothing()
            await self.upload.finish(publish=self.autocommit)
        except FileExistsError:
            advice = "; close it, or pass on_drop='store'" * (self._on_drop == "new")
            await self._discard(f"{_DROPPED}, and would replace a file{advice}")
        return None

    async def _discard(self, why: str) -> None:
        try:
            warn_not_stored(self.upload.full_path, why)
        except RuntimeWarning as warning:  # a filter has made it an error
            _tell(str(warning))
        await self.upload.abort()


_open: dict[int, tuple[weakref.ref[File], OpenWrite]] = {}
_finalized: list[File] = []
"""Dropped together with other objects, whose finalizers may still write to them."""


def watch(file: File, write: OpenWrite) -> None:
    """See to the file at exit, if it is never finalized."""
    key = id(write)
    _open[key] = weakref.ref(file, partial(_open.pop, key)), write
    if "multiprocessing.util" in sys.modules:
        _worker_exit_hook.get()


def finalize(file: File) -> None:
    if file.closed:
        return
    if sys.is_finalizing():
        _finalized.append(file)
    elif in_collection():
        if not _finalized:
            after_this_collection(_drop_finalized)
        _finalized.append(file)
    else:
        file.drop()


def warn_not_stored(path: str, why: str) -> None:
    message = f"{path!r} was not stored: {why}"
    if sys.is_finalizing():  # whatever the filters say
        _tell(message)
    else:  # with no registry, so that a second loss is not hidden as a repeat
        warnings.warn_explicit(message, RuntimeWarning, "ecstore", 0, module=__name__)


def _tell(message: str) -> None:
    with suppress(OSError):
        os.write(2, f"ecstore: {message}\n".encode(errors="backslashreplace"))


def _drop_finalized() -> None:
    while _finalized:
        # A compressor goes before the file that it writes to.
        files = sorted(_finalized, key=lambda file: isinstance(file, io.BufferedIOBase))
        with ExitStack() as stack:  # so that one that fails stops no other
            stack.callback(_finalized.__delitem__, slice(len(files)))
            for file in files:
                stack.callback(file.drop)


def _still_open() -> list[tuple[File, OpenWrite]]:
    found = ((reference(), write) for reference, write in _open.copy().values())
    return [(f, w) for f, w in found if f is not None and not f.closed and w.origin.is_here]


def _finish_transfers() -> None:
    """A segment that is on its way when the threads stop would never arrive."""
    wait_for_background()
    exiting = not threading.main_thread().is_alive()
    for file, write in _still_open():
        if exiting and write.upload.needs_threads:  # so its finalizer would come too late
            _drop_unfinalized(file, write)
        else:
            run(write.upload.writer.wait_for_segments(), write.upload.loop)
    wait_for_background()


def _drop_all() -> None:
    _drop_finalized()
    for file, write in _still_open():
        _drop_unfinalized(file, write)
    wait_for_background()


def _drop_unfinalized(file: File, write: OpenWrite) -> None:
    _tell(f"{write.upload.full_path!r} is still open at exit, and may be incomplete")
    _close_wrappers(file, _MOST_WRAPPERS)
    file.drop()


def _close_wrappers(file: object, depth: int) -> None:
    """Text wrappers and compressors hold the last bytes. The outermost must be closed first."""
    getattr(file, "_dealloc_warn", id)(file)
    owners = gc.get_referrers(file)
    owners += gc.get_referrers(*(each for each in owners if type(each) is dict))
    for owner in owners if depth else ():
        if issubclass(type(owner), io.IOBase):
            _close_wrappers(owner, depth - 1)
            with suppress(OSError, ValueError):  # its file reports what goes wrong
                owner.close()


def _hook_worker_exit() -> None:
    """A forked `multiprocessing` worker ends with no `atexit` handlers and no finalizers."""
    import multiprocessing.util

    if multiprocessing.parent_process() and "--multiprocessing-fork" not in sys.orig_argv:
        multiprocessing.util.Finalize(None, _drop_all, exitpriority=-100)


_worker_exit_hook = PerProcess(_hook_worker_exit)
shutdown.before_threads_stop.append(_finish_transfers)
shutdown.after_finalizers.append(_drop_all)
