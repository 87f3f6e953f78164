"""A wrapper that makes any node misbehave, for drills and tests."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from ecstore.nodes.base import Bytes, Node, Page, Take
from ecstore.nodes.keys import check_key

T = TypeVar("T")

Hook = Callable[[str, str], Awaitable[None]]


async def no_fault(operation: str, key: str) -> None:
    """The hook that does nothing."""


class FaultyNode(Node):
    """Awaits `before(operation, key)` and `after(operation, key)` around each request.

    A hook may raise, sleep or hang. Raising in `after` loses the answer to a request that took
    effect. The operation is the method's name, and `read` for both reads. The key is a listing's
    prefix, a copy's target, or empty. A delete is passed on one key at a time, so that it can fail
    part of the way through.
    """

    def __init__(self, inner: Node, before: Hook = no_fault, after: Hook = no_fault) -> None:
        self.inner = inner
        self.before = before
        self.after = after
        self.url = inner.url
        self.name = inner.name
        self.domain = inner.domain
        self.request_price = inner.request_price

    @property
    def anchor(self) -> str | None:
        return self.inner.anchor

    @anchor.setter
    def anchor(self, key: str | None) -> None:
        self.inner.anchor = key

    def location(self) -> tuple[str, ...]:
        return self.inner.location()

    def caveats(self) -> Sequence[str]:
        return self.inner.caveats()

    async def warm_up(self) -> None:
        await self.inner.warm_up()

    async def create(self) -> bool:
        return await self._around("create", "", self.inner.create)

    async def undo_create(self) -> None:
        await self._around("undo_create", "", self.inner.undo_create)

    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        await self._around("write", key, lambda: self.inner.write(key, chunks))

    async def read(self, key: str, start: int, length: int) -> Bytes:
        return await self._around("read", key, lambda: self.inner.read(key, start, length))

    async def read_in_pieces(
        self, key: str, start: int, length: int, consume: Callable[[Take], T]
    ) -> T:
        request = partial(self.inner.read_in_pieces, key, start, length, consume)
        return await self._around("read", key, request)

    async def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        return await self._around(
            "list",
            prefix,
            lambda: self.inner.list(
                prefix, recursive=recursive, details=details, cursor=cursor, limit=limit
            ),
        )

    async def delete(self, keys: Sequence[str]) -> None:
        for key in [check_key(key) for key in keys]:
            await self._around("delete", key, partial(self.inner.delete, [key]))

    async def copy(self, source: str, target: str) -> None:
        await self._around("copy", target, lambda: self.inner.copy(source, target))

    async def space(self) -> tuple[int, int] | None:
        return await self._around("space", "", self.inner.space)

    async def sweep(self, before_ns: int) -> int:
        return await self._around("sweep", "", lambda: self.inner.sweep(before_ns))

    async def _around(self, operation: str, key: str, request: Callable[[], Awaitable[T]]) -> T:
        await self.before(operation, key)
        result = await request()
        await self.after(operation, key)
        return result
