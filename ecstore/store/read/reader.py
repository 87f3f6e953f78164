"""Reads one version: any range, or all of it as a stream."""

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
from ecstore.store.data.layout import Segment, Striped, load_striped
from ecstore.store.namespace.catalog import MAX_RACES, PathVersions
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
        if self.striped is None or start >= end:
            return self.manifest.attachment[start:end]
        try:
            return await filled_bytes(end - start, partial(self.read_into, start))
        except (MemoryError, OverflowError):
            problem = f"{end - start:,} bytes do not fit in memory; read the file in parts"
            raise OSError(errno.ENOMEM, problem, self.path) from None

    async def read_into(self, start: int, out: memoryview) -> None:
        """Fill `out`, which must not reach past the end.

        After an error a thread may still be decoding into it, so it must not be used again.
        """
        if self.striped is None:
            out[:] = self.manifest.attachment[start : start + len(out)]
            return
        striped, size, end = self.striped, self.striped.striping.segment_size, start + len(out)

        async def read_segment(index: int) -> None:
            low, high = max(start, index * size), min(end, (index + 1) * size)
            part = out[low - start : high - start]
            await self._read_segment(striped.segment(index), low - index * size, part)

        await self.pool.members.connect()
        try:
            await map_bounded(
                read_segment, range(start // size, -(-end // size)), SEGMENTS_FETCHED_AT_ONCE
            )
        except StorageError as error:
            folder = names.folder_of(self.manifest.path)
            if verdict := await judge(self.pool, folder, self.entry, error, self.path):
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

        starts = iter(range(0, self.size, self.chunk_size or 1))
        ahead = [spawn(read_piece(start)) for start in islice(starts, _PIECES_AHEAD)]
        try:
            while ahead:
                piece = await ahead.pop(0)
                ahead += [spawn(read_piece(start)) for start in islice(starts, 1)]
                await self.pool.runtime.compute(hasher.update, piece, size=len(piece))
                if not ahead and hasher.hexdigest() != await self.digest():
                    raise DataLossError("its content does not match its digest", self.path)
                yield piece
        finally:
            await stop(ahead)

    async def digest(self) -> str:
        """The content's BLAKE3, as the writer recorded it."""
        if self.striped is None or not self.striped.striping.secret:
            return self.manifest.digest or ""
        trailer = bytearray(DIGEST_SIZE)
        await self.read_into(self.size, memoryview(trailer))
        return trailer.hex()

    async def _read_segment(self, segment: Segment, start: int, out: memoryview) -> None:
        # A degraded read fetches the same columns of about k shards.
        footprint = segment.code.k * segment.code.alpha * min(segment.framing.width, len(out))
        async with self.pool.memory.shards.hold(footprint):
            reads = ShardReads(self.pool, segment, self.path)
            fetch = SegmentFetch(reads)
            await fetch.run(payload_wants(segment, start, out))
        self.pool.degraded_reads += fetch.degraded
        if damaged := reads.damaged():
            self.pool.damage.add(self.manifest, segment.index, damaged)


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
