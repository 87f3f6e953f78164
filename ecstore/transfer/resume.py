"""Lets the upload of a large file go on from the segments that an earlier run stored.

A journal is a local file: a header, then each segment's BLAKE3 at a fixed place, synced before
that segment is sent. So no shard key is ever sent two different values. Whoever holds the file's
lock owns the version, and empties the file before publishing.
"""

import errno
import logging
import os
import threading
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO

from blake3 import blake3

from ecstore.coding.code import Code
from ecstore.errors import UnavailableError
from ecstore.format import keys, names
from ecstore.format.records import (
    GRACE_SECONDS,
    CorruptRecordError,
    Id,
    Record,
    Striping,
    UnsupportedFormatError,
)
from ecstore.nodes.local import disk
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Shards, held_shards, list_shards, listed_segments
from ecstore.store.pool import Pool
from ecstore.store.write.writer import segment_size_for
from ecstore.util.files import sync, try_lock
from ecstore.util.home import home_folder
from ecstore.util.threads import blocking

log = logging.getLogger(__name__)

_DIGEST_BYTES = 32
_MAX_BYTES = 256 * 2**20


class OtherBytesError(OSError):
    """The source has the size and time of the one that an earlier run read, but not its bytes."""


class _Header(Record):
    version_id: Id
    striping: Striping
    circumstances: tuple[int, ...]
    """The source's size and time, and the journal's inode: a copy of it has no claim."""


class FileJournal:
    def __init__(self, pool: Pool, file: IO[bytes], source: os.stat_result) -> None:
        self.version_id: str | None = None
        self.resumable = True
        self.stored_bytes = 0
        """How much of the start of the file need not be sent again."""
        self._pool = pool
        self._file = file
        self._size = source.st_size
        self._circumstances = self._size, source.st_mtime_ns, os.fstat(file.fileno()).st_ino
        self._header: _Header | None = None
        self._digests = b""
        self._shards: Shards = {}
        self._start = 0
        self._lock = threading.Lock()

    async def take_up(self, path: str, code: Code) -> None:
        """Adopt the write that the file tells of, if nothing speaks against that."""
        line, _, rest = (await blocking(self._file.read, _MAX_BYTES)).partition(b"\n")
        body, _, self._digests = rest.partition(b"\n")
        with suppress(CorruptRecordError, UnsupportedFormatError):
            header = _Header.decode(b"%s\n%s\n" % (line, body))
            if self._still_applies(header, code) and await self._confirm(header, path, code):
                self._header, self.version_id = header, header.version_id
                self._start = len(line) + len(body) + 2
                return
        self._digests, self._shards = b"", {}
        await blocking(self._empty)

    async def begin(self, version_id: str, striping: Striping) -> Striping:
        if self._header:
            return self._header.striping
        header = _Header(
            version_id=version_id, striping=striping, circumstances=self._circumstances
        ).encode()
        self._start = len(header)
        await blocking(self._record, 0, header)
        return striping

    async def note(self, segment: Segment, payload: memoryview) -> Collection[int]:
        digest = await self._pool.runtime.compute(lambda: blake3(payload).digest())
        if (recorded := self._digest_of(segment.index)) is None:
            await blocking(self._record, self._start + segment.index * _DIGEST_BYTES, digest)
            return ()
        if recorded != digest:
            await self.forget()
            raise OtherBytesError(errno.ESTALE, "The file changed while it was read")
        return held_shards(segment, self._shards)

    async def seal(self) -> None:
        await self.forget()
        # What a node was seen to hold says nothing of its successor.
        if self._header and self._header.striping.epoch != self._pool.members.descriptor.epoch:
            raise UnavailableError("a node was replaced while it was written; sync it again")

    async def forget(self) -> None:
        self.resumable = False
        await blocking(self._empty)

    def close(self, path: Path) -> None:
        with self._lock, self._file:
            if not os.fstat(self._file.fileno()).st_size:
                with suppress(OSError):
                    path.unlink()

    def _still_applies(self, header: _Header, code: Code) -> bool:
        pool, striping = self._pool, header.striping
        age = (pool.runtime.now_ns() - keys.created_ns(header.version_id)) / 1e9
        return (
            header.circumstances == self._circumstances
            and striping.code == code.fingerprint
            and striping.segment_size == segment_size_for(code, pool.settings)
            and striping.epoch == pool.members.descriptor.epoch
            and 0 <= age < pool.members.descriptor.grace_seconds / 4  # half the lease is left
        )

    async def _confirm(self, header: _Header, path: str, code: Code) -> bool:
        """See that the nodes know no more than the journal, as they would if it was rolled back."""
        pool, version_id, size = self._pool, header.version_id, header.striping.segment_size
        name = await pool.catalog.lookup(path, everyone=True)
        if any(entry.version_id == version_id for entry in name.holders):
            return False
        listing = await list_shards(pool, version_id, pool.members.nodes_of(header.striping.slots))
        self._shards = listing.versions.get(version_id, {})
        if not all(map(self._digest_of, listed_segments(self._shards))):
            return False
        for index, start in enumerate(range(0, self._size, size)):
            segment = Segment(
                version_id, header.striping, code, index, min(size, self._size - start)
            )
            reachable = sum(
                segment.slot(shard) in listing.slots.values() for shard in range(code.n)
            )
            if len(held_shards(segment, self._shards)) < max(1, reachable):
                break
            self.stored_bytes += segment.size
        return True

    def _digest_of(self, index: int) -> bytes | None:
        digest = self._digests[index * _DIGEST_BYTES : (index + 1) * _DIGEST_BYTES]
        return digest if any(digest) else None

    def _record(self, offset: int, data: bytes) -> None:
        try:
            with self._lock:
                if self.resumable:
                    self._file.seek(offset)
                    if self._file.write(data) != len(data):
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                    sync(self._file.fileno())
        except OSError as error:
            log.warning("this upload cannot be resumed: %s", error)
            self.resumable = False
            self._empty()

    def _empty(self) -> None:
        with self._lock:
            self._file.truncate(0)
            sync(self._file.fileno())


def journal_folder(home: Path | None) -> Path:
    return home_folder(home) / "resume"


@asynccontextmanager
async def journal_for(
    pool: Pool, path: str, code: Code, source: os.stat_result, folder: Path
) -> AsyncIterator[FileJournal | None]:
    """None if the upload could not be resumed, or if another run has the journal."""
    subject = f"{pool.members.descriptor.pool_id}/{names.escape(path)}"
    place = folder / blake3(subject.encode()).hexdigest(16)
    # Random symbols cannot be drawn again, so a segment's missing shards would not fit the others.
    eligible = not code.scheme.random and source.st_size > segment_size_for(code, pool.settings)
    if not eligible or (file := await blocking(_claim, place)) is None:
        yield None
        return
    journal = FileJournal(pool, file, source)
    try:
        await journal.take_up(path, code)
        yield journal
    finally:
        journal.close(place)


def _claim(place: Path) -> IO[bytes] | None:
    file = None
    try:
        place.parent.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            disk.make_folder(str(place.parent))  # or root's run would lock the home's owner out
        _drop_expired(place.parent)
        file = open(os.open(place, os.O_RDWR | os.O_CREAT, 0o600), "r+b", 0)  # noqa: SIM115
        # Its last holder may have unlinked it between the opening and the locking.
        if try_lock(file.fileno()) and os.path.samestat(os.fstat(file.fileno()), place.stat()):
            return file
    except OSError as error:
        log.warning("this upload cannot be resumed: %s", error)
    if file:
        file.close()
    return None


def _drop_expired(folder: Path) -> None:
    for journal in folder.iterdir():
        with suppress(FileNotFoundError):
            if journal.stat().st_mtime < time.time() - GRACE_SECONDS:
                journal.unlink()
