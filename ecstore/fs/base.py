"""What every part of the filesystem shares: its options, its client and its paths."""

import asyncio
import functools
import inspect
import os
from collections.abc import Awaitable, Callable
from typing import Any

from fsspec import AbstractFileSystem, FSTimeoutError
from fsspec.asyn import AsyncFileSystem

from ecstore.fs.bridge import io_loop, run
from ecstore.fs.client import Client
from ecstore.fs.options import parse_options
from ecstore.store.pool import Pool

_MIRRORED = [
    name
    for name in dir(AbstractFileSystem)
    if inspect.iscoroutinefunction(getattr(AsyncFileSystem, f"_{name}", None))
]


class Base(AsyncFileSystem):  # type: ignore[misc]
    protocol = "ecstore"
    root_marker = ""

    def __init__(self, **options: Any) -> None:
        self._options = parse_options(options)
        self._own_client = Client(self._options)
        super().__init__(**options)
        # fsspec's own blocking twins run on after Ctrl-C, and could undo the program's next write.
        for name in _MIRRORED:
            if getattr(type(self), name) is getattr(AbstractFileSystem, name):
                setattr(self, name, _interruptible(getattr(self, f"_{name}")))

    @property
    def _client(self) -> Client:
        if self._own_client.pid != os.getpid():  # its threads and sockets did not survive the fork
            self._own_client = Client(self._options)
        return self._own_client

    @property
    def loop(self) -> Any:
        return io_loop()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self.storage_options, self._plain_definitions())

    def _plain_definitions(self) -> dict[str, dict[str, Any]]:
        return {each.name: each.fields() for each in self._client.definitions()}

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        parts = super()._strip_protocol(path).split("/")
        return "/".join(part for part in parts if part not in ("", "."))

    def _locate(self, path: str) -> tuple[Pool, str]:
        return self._client.locate(self._strip_protocol(path))

    def _locate_file(self, path: str) -> tuple[Pool, str]:
        return self._client.locate_file(self._strip_protocol(path))


def _interruptible(method: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    @functools.wraps(method)
    def twin(*args: Any, timeout: float | None = None, **kwargs: Any) -> Any:
        try:
            return run(asyncio.wait_for(method(*args, **kwargs), timeout or None))
        except TimeoutError as error:
            if error.errno is not None:  # not ours, but one from the program's own file
                raise
            raise FSTimeoutError from None

    return twin


def _unpickle(cls: type[Base], options: dict[str, Any], pools: dict[str, Any]) -> Base:
    """Where this process would take a pool's name to mean something else, pin the sender's."""
    fs = cls(**options)
    known = fs._plain_definitions()
    if all(known.get(name) == definition for name, definition in pools.items()):
        return fs
    return cls(**options | {"pools": pools})
