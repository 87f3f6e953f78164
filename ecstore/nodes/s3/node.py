"""A node in an S3 bucket. Small requests run on the event loop, large ones on its own threads."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from ecstore.nodes.base import Bytes, Node, Page, Take, Timeouts
from ecstore.nodes.keys import check_key, check_prefix
from ecstore.nodes.s3.address import ARCHIVE_CLASSES, S3Address, bucket_namespace
from ecstore.nodes.s3.workers import LARGE_BYTES, Workers, finish, loop_can_wait
from ecstore.util.forks import PerProcess

if TYPE_CHECKING:
    from ecstore.nodes.s3.bucket import Bucket

T = TypeVar("T")


@dataclass
class _State:
    """A forked child has its own, since it must not share connections with its parent."""

    workers: Workers = field(default_factory=Workers)
    bucket: "Bucket | None" = None


class S3Node(Node):
    """Keys are objects under a prefix. A write is one plain PUT."""

    def __init__(self, url: str, timeouts: Timeouts = Timeouts()) -> None:  # noqa: B008 (frozen)
        self._address = S3Address.parse(url)
        self.url = self._address.url
        self.name = self._address.name
        self.domain = self._address.domain or self._address.default_domain
        self._timeouts = timeouts
        self._state = PerProcess(_State)

    def location(self) -> tuple[str, ...]:
        address = self._address
        if not (endpoint := address.endpoint):
            from ecstore.nodes.s3.client import configured_endpoint  # imports boto3, which is slow

            endpoint = configured_endpoint(address)
        return ("s3", bucket_namespace(endpoint), address.bucket, *address.prefix.split("/")[:-1])

    def caveats(self) -> Sequence[str]:
        caveats = []
        if (bucket := self._state.get().bucket) and bucket.keeps_versions:
            caveats.append(
                "the bucket keeps versions, so what ecstore deletes is still stored and billed; "
                "give it a lifecycle rule with NoncurrentVersionExpiration and "
                "ExpiredObjectDeleteMarker (on B2: keep only the last version)"
            )
        if (storage_class := self._address.storage_class) in ARCHIVE_CLASSES:
            caveats.append(
                f"its shards go to {storage_class}, where they cannot be read, moved or used for "
                "a repair until you restore them"
            )
        return caveats

    async def warm_up(self) -> None:
        await self._state.get().workers.run(self._open)

    async def create(self) -> bool:
        return await self._run(lambda bucket: bucket.create())

    async def undo_create(self) -> None:
        await self._run(lambda bucket: bucket.undo_create())

    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        check_key(key)
        is_large = sum(map(len, chunks)) >= LARGE_BYTES
        await self._run(lambda bucket: bucket.write(key, chunks), on_thread=is_large)

    async def read(self, key: str, start: int, length: int) -> Bytes:
        return await self.read_in_pieces(key, start, length, lambda take: take(length))

    async def read_in_pieces(
        self, key: str, start: int, length: int, consume: Callable[[Take], T]
    ) -> T:
        check_key(key)
        return await self._run(lambda bucket: bucket.read(key, start, length, consume))

    async def list(
        self,
        prefix: str,
        *,
        recursive: bool = True,
        details: bool = False,
        cursor: object = None,
        limit: int | None = None,
    ) -> Page:
        check_prefix(prefix)
        return await self._run(
            lambda bucket: bucket.list(prefix, recursive, details, cursor, limit)
        )

    async def delete(self, keys: Sequence[str]) -> None:
        checked = [check_key(key) for key in keys]
        await self._run(lambda bucket: bucket.delete(checked))

    async def copy(self, source: str, target: str) -> None:
        check_key(source)
        check_key(target)
        await self._run(lambda bucket: bucket.copy(source, target))

    async def _run(self, request: "Callable[[Bucket], Awaitable[T]]", on_thread: bool = False) -> T:
        state = self._state.get()
        if on_thread or not loop_can_wait():
            return await state.workers.run(self._call, request)
        bucket = state.bucket or await state.workers.run(self._open)
        return await bucket.call(request)

    def _call(self, request: "Callable[[Bucket], Awaitable[T]]") -> T:
        return finish(self._open().call(request))

    def _open(self) -> "Bucket":
        state = self._state.get()
        if state.bucket is None:
            from ecstore.nodes.s3.bucket import Bucket  # imports boto3, which is slow

            # Under no lock, so that each request that waits for an MFA code can say so.
            bucket = Bucket(self._address, self._timeouts, state.workers)
            state.bucket = state.bucket or bucket
        return state.bucket
