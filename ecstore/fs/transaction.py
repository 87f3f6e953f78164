"""Transactions that cover `pipe` and `put` too, and only the thread or task that began them."""

import os
from contextvars import ContextVar
from typing import Protocol, Self

from ecstore.fs.bridge import hop, run


class Deferred(Protocol):
    async def publish(self) -> None: ...

    async def abort(self) -> None: ...


_active: ContextVar[tuple["Transaction", ...]] = ContextVar("transactions", default=())


class Transaction:
    """Publishes its writes one by one when it ends well, and none of them otherwise."""

    def __init__(self, fs: object) -> None:
        self.fs = fs
        self.files: list[Deferred] = []
        self._open_in: int | None = None
        """The process that it is open in. A forked child inherits it, but would never end it."""

    @property
    def _open(self) -> bool:
        return self._open_in == os.getpid()

    @classmethod
    def current(cls, fs: object) -> "Transaction | None":
        # A task can outlive the transaction in whose context it was made.
        return next((each for each in _active.get() if each.fs is fs and each._open), None)

    def start(self) -> None:
        if self.current(self.fs):
            raise RuntimeError("a transaction is already open here, and they do not nest")
        _active.set((*(each for each in _active.get() if each._open), self))
        self._open_in = os.getpid()

    def complete(self, commit: bool = True) -> None:
        run(self._complete(commit))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        self.complete(error_type is None)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, error_type: object, *details: object) -> None:
        await hop(self._complete(error_type is None))

    async def _complete(self, commit: bool) -> None:
        files, self.files, self._open_in = self.files, [], None
        try:
            for file in files if commit else ():
                await file.publish()
        finally:
            for file in files:
                await file.abort()
