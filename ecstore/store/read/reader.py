"""Reads one version: any range, or all of it as a stream."""

import asyncio
import errno
from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
from blake3 import blake3

from ecstore.errors import DataLossError, StorageError, UnavailableError
from ecstore.format import names
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.records import Manifest
from ecstore.store.data.buffers import filled_bytes
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import MAX_RACES
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.read.fetch import SegmentFetch
from ecstore.store.read.plan import payload_wants
from ecstore.store.read.receive import ShardReads
from ecstore.store.read.verdict import judge
from ecstore.util.tasks import SEGMENTS_FETCHED_AT_ONCE, map_bounded, spawn, stop

T = TypeVar("T")

_PIECES_AHEAD = 2  # with one, the line would idle for a round trip after each


class Reader:
    """Pinned to its manifest: once that version is reclaimed, reads raise `ESTALE`."""

    def __init__(self, pool: Pool, manifest: Manifest, striped: Striped | None) -> None:
        self.pool = pool
        self.manifest = manifest
        self.striped = striped
        self.code = striped.code if striped else None
        """What a copy, append or edit keeps, and with it the secrecy. None if it is inline."""
        self.entry = manifest.entry
        self.size = self.entry.size
        self.path = pool.catalog.full_path(manifest.path)
        self.held: bytes | None = None if striped else manifest.attachment
        """Its bytes, and a secret's digest after them, if they need no request."""

    @property
    def chunk_size(self) -> int:
        """The size of the pieces that `stream` yields."""
        return min(self.size, self.striped.striping.segment_size) if self.striped else self.size

    @property
    def stream_footprint(self) -> int:
        """The bytes that `stream` holds at once."""
        return min(self.size, (1 + _PIECES_AHEAD) * self.chunk_size)

    async def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """The content's `[start:end]`."""
        start, end, _ = slice(start, end).indices(self.size)
        if self.held is not None or start >= end:
            return (self.held or b"")[start:end]
        try:
            return await self._follow(
                lambda: filled_bytes(end - start, partial(self.read_into, start))
            )
        except (MemoryError, OverflowError):
            problem = f"{end - start:,} bytes do not fit in memory; read the file in parts"
            raise OSError(errno.ENOMEM, problem, self.path) from None

    async def read_into(self, start: int, out: memoryview) -> None:
        """Fill `out`, which must not reach past the end.

        After an error a thread may still be decoding into it, so it must not be used again.
        """
        if self.held is not None or (striped := self.striped) is None:
            out[:] = (self.held or b"")[start : start + len(out)]
            return
        try:
            await read_payload(self.pool, striped, striped.manifest.offset + start, out)
        except StorageError as error:
            folder = names.folder_of(self.manifest.path)
            if verdict := await judge(self.pool, folder, striped.entry, error, self.path):
                raise verdict  # noqa: B904
            self.pool.recent.forget(self.manifest.path)
            problem = "The file was replaced or deleted while being read"
            raise OSError(errno.ESTALE, problem, self.path) from error

    async def stream(self) -> AsyncGenerator[memoryview, None]:
        """Yield the content, reading ahead. The last piece comes only if the digest matches."""
        hasher = blake3()

        async def read_piece(start: int) -> memoryview:
            piece = np.empty(min(self.chunk_size, self.size - start), np.uint8).data
            await self.read_into(start, piece)
            return piece

        def begin(start: int) -> asyncio.Task[memoryview]:
            return spawn(self._follow(partial(read_piece, start)))

        async def add(piece: memoryview, *, last: bool) -> memoryview:
            await self.pool.runtime.compute(hasher.update, piece, size=len(piece))
            if last and hasher.hexdigest() != await self.digest():
                raise DataLossError("its content does not match its digest", self.path)
            return piece

        if self.held is not None and 0 < self.size <= self.chunk_size:
            yield await add(memoryview(self.held)[: self.size], last=True)
            return
        starts = iter(range(0, self.size, self.chunk_size or 1))
        ahead = [begin(start) for start in islice(starts, _PIECES_AHEAD)]
        try:
            while ahead:
                piece = await ahead.pop(0)
                ahead += [begin(start) for start in islice(starts, 1)]
                yield await add(piece, last=not ahead)
        finally:
            await stop(ahead)

    async def digest(self) -> str:
        """The content's BLAKE3, as the writer recorded it."""
        if self.striped is None or not self.striped.striping.secret:
            return self.manifest.digest or ""
        if self.held is not None:
            return self.held[self.size :].hex()
        read = partial(self.read_into, self.size)
        return (await self._follow(lambda: filled_bytes(DIGEST_SIZE, read))).hex()

    async def _follow(self, read: Callable[[], Awaitable[T]]) -> T:
        """Read again if the version has only been relocated, by a repack or to other slots."""
        while True:
            tried = self.striped
            try:
                return await read()
            except OSError as error:
                if error.errno != errno.ESTALE or self.pool.members.descriptor.format < 2:
                    raise
                if self.striped is tried:
                    await self._find_again()
                if self.striped is tried:
                    raise

    async def _find_again(self) -> None:
        catalog = self.pool.catalog
        name = await catalog.lookup(self.manifest.path)
        for entry in retention.restorable(self.pool, name):
            moved = self.striped and entry.order == self.entry.order and entry > self.striped.entry
            if moved and (manifest := (await catalog.read_copies(name, entry)).first):
                self.striped = await load_striped(self.pool, manifest)


async def read_payload(pool: Pool, striped: Striped, start: int, out: memoryview) -> None:
    """A `DataLossError` from here is a suspicion, which `verdict.judge` has yet to confirm."""
    size, end = striped.striping.segment_size, start + len(out)
    path = pool.catalog.full_path(striped.manifest.path)

    async def read_segment(index: int) -> None:
        segment = striped.segment(index)
        low, high = max(start, index * size), min(end, (index + 1) * size)
        # A degraded read fetches the same columns of about k shards.
        footprint = segment.code.k * segment.code.alpha * min(segment.framing.width, high - low)
        async with pool.memory.shards.hold(footprint):
            reads = ShardReads(pool, segment, path)
            fetch = SegmentFetch(reads)
            await fetch.run(
                payload_wants(segment, low - index * size, out[low - start : high - start])
            )
        pool.degraded_reads += fetch.degraded
        if damaged := reads.damaged():
            pool.damage.add(striped.manifest, index, damaged)

    await pool.members.connect()
    indexes = range(start // size, -(-end // size))
    await map_bounded(read_segment, indexes, SEGMENTS_FETCHED_AT_ONCE)


def is_a_link(full_path: str) -> OSError:
    return OSError(errno.ELOOP, "Is a symbolic link, which a pool never follows", full_path)


def require_file(reader: Reader) -> Reader:
    if reader.entry.type == "link":
        raise is_a_link(reader.path)
    return reader


async def open_version(pool: Pool, manifest: Manifest) -> Reader:
    return Reader(pool, manifest, await load_striped(pool, manifest))


async def open_path(pool: Pool, path: str, seen: PathVersions | None = None) -> Reader:
    """`seen` is a lookup that the caller has just made."""
    return await open_version(pool, await pool.catalog.resolve(path, seen))


async def with_current(
    pool: Pool, path: str, use: Callable[[Reader], Awaitable[T]], first: Reader | None = None
) -> T:
    """Run `use` on the current version, and start over if that is reclaimed under it.

    `first` is the current version, if the caller has just opened it.
    """
    for _ in range(MAX_RACES):
        reader, first = first or await open_path(pool, path), None
        try:
            return await use(reader)
        except OSError as error:
            if (error.errno, error.filename) != (errno.ESTALE, reader.path):
                raise
    raise UnavailableError("it is overwritten too fast to read", pool.catalog.full_path(path))
