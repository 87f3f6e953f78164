"""What every part of the filesystem shares: its options, its client and its paths."""

import functools
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem

from ecstore.client.client import Client
from ecstore.client.options import parse_options
from ecstore.fs.close_guard import unless_cached_write_failed
from ecstore.fs.past import FixesTime, refuse_changes
from ecstore.maintenance.history import open_kept
from ecstore.store.pool import Pool
from ecstore.store.read.known import open_known
from ecstore.store.read.reader import Reader, require_file, with_current
from ecstore.transfer.endpoints.pool import strip_protocol
from ecstore.util.forks import PerProcess
from ecstore.util.loop import blocking_twin, io_loop, loop_has_thread, on_spare_loop, run
from ecstore.util.shutdown import imports_restored

T = TypeVar("T")

_MIRRORED = [
    name
    for name in dir(AbstractFileSystem)
    if inspect.iscoroutinefunction(getattr(AsyncFileSystem, f"_{name}", None))
]


class Base(AsyncFileSystem, metaclass=FixesTime):  # type: ignore[misc]
    protocol = "ecstore"
    root_marker = ""
    mirror_sync_methods = False  # `__init__` makes the blocking twins

    @imports_restored()
    def __init__(self, **options: Any) -> None:
        self._options = parse_options(options)
        self._own_client = PerProcess(functools.partial(Client, self._options))
        afresh = self._options.model_copy(update={"listings_expiry_time": 0.0})
        self._spare_client = PerProcess(functools.partial(Client, afresh))
        self._own_client.get()  # here, where imports work even at exit
        if not options.get("asynchronous"):
            io_loop()  # before fsspec starts it, which at exit would hang or fail
        super().__init__(**options)
        # fsspec's own blocking twins run on after Ctrl-C, and could undo the program's next write.
        for name in _MIRRORED:
            if getattr(type(self), name) is getattr(AbstractFileSystem, name):
                setattr(self, name, blocking_twin(getattr(self, f"_{name}")))
        self.walk = _stepwise(self._walk)
        self.put = unless_cached_write_failed(blocking_twin(self._put))
        if self._options.at is not None:
            refuse_changes(self)

    @property
    def _client(self) -> Client:
        if not on_spare_loop():
            return self._own_client.get()
        self.invalidate_cache()  # the two clients do not know of each other's changes
        return self._spare_client.get()

    def invalidate_cache(self, path: str | None = None) -> None:
        """Drop all that `listings_expiry_time` has kept, whatever the path."""
        self._own_client.get().forget_listings()

    @property
    def loop(self) -> Any:
        """With none, fsspec's own blocking calls fail where they would wait for ever."""
        return io_loop() if loop_has_thread() else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self.storage_options, self._plain_definitions())

    def _plain_definitions(self) -> dict[str, dict[str, Any]]:
        return {each.name: each.fields() for each in self._client.definitions()}

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return strip_protocol(path)

    def _locate(self, path: str) -> tuple[Pool, str]:
        return self._client.locate(self._strip_protocol(path))

    def _whole_pool(self, name: str) -> Pool:
        pool, path = self._locate(name)
        if path:
            raise ValueError(f"this works on a whole pool: give {pool.name!r}, not {name!r}")
        return pool

    def _locate_file(self, path: str) -> tuple[Pool, str]:
        return self._client.locate_file(self._strip_protocol(path))

    async def _with_version(
        self, path: str, version_id: str | None, use: Callable[[Reader], Awaitable[T]]
    ) -> T:
        """Run `use` on a kept version, or with no id on the current one."""
        if version_id is None:
            pool, path = self._locate_file(path)
            first = await open_known(pool, path)
            return await with_current(pool, path, lambda each: use(require_file(each)), first)
        return await use(require_file(await open_kept(*self._locate_file(path), version_id)))


def _stepwise(method: Callable[..., AsyncIterator[T]]) -> Callable[..., Iterator[T]]:
    async def advance(steps: AsyncIterator[T]) -> T | None:
        return await anext(steps, None)

    @functools.wraps(method)
    def twin(*args: Any, **kwargs: Any) -> Iterator[T]:
        steps = method(*args, **kwargs)
        while (step := run(advance(steps))) is not None:
            yield step

    return twin


def _unpickle(cls: type[Base], options: dict[str, Any], pools: dict[str, Any]) -> Base:
    """Where this process would take a pool's name to mean something else, pin the sender's."""
    fs = cls(**options)
    known = fs._plain_definitions()
    if all(known.get(name) == definition for name, definition in pools.items()):
        return fs
    return cls(**options | {"pools": pools})
