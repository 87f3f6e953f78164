"""Codes a stream of segments into a new version."""

import asyncio
import errno
from collections.abc import AsyncIterable, Collection
from typing import Protocol, Self

from blake3 import blake3

from ecstore.coding.code import Code
from ecstore.format import keys, names
from ecstore.format.records import NO_METADATA, Manifest, Metadata, Striping
from ecstore.nodes.base import Bytes
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import Placement, check_fit
from ecstore.store.data.layout import Segment
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.settings import Settings
from ecstore.store.write.preconditions import Precondition
from ecstore.store.write.publish import Draft, Order
from ecstore.store.write.segment_buffer import SegmentBuffer
from ecstore.store.write.slot_choice import choose_slots, prove_ahead
from ecstore.store.write.stand_ins import StandIns
from ecstore.util.tasks import SEGMENTS_WRITTEN_AT_ONCE, spawn, stop

EMPTY_DIGEST = blake3().hexdigest()

_SHARDS_PER_SEGMENT = 7  # with more, each is smaller, so that wide codes need no more memory


class Journal(Protocol):
    """Keeps account of a write, so that another process can take it up where it stopped."""

    version_id: str | None
    """Set if it takes one up."""
    resumable: bool
    """While this holds, a write that stops leaves its shards on the nodes."""

    async def begin(self, version_id: str, striping: Striping) -> Striping:
        """The striping to use: the one given, or that of the write which is taken up."""

    async def note(self, segment: Segment, payload: memoryview) -> Collection[int]:
        """Called before a segment is sent. Returns the shards that the nodes already hold."""

    async def forget(self) -> None:
        """The write is not to be taken up."""

    async def seal(self) -> None:
        """Called before publishing. The version must never be taken up afterwards."""


def segment_size_for(code: Code, settings: Settings) -> int:
    shard = settings.shard_size * min(code.n, _SHARDS_PER_SEGMENT) // code.n
    width = max(1, shard // code.alpha)
    unit = next(unit for unit in (settings.block_size, 64, 1) if unit <= width)
    return width // unit * unit * len(code.message)


class Writer:
    """Call `write`, `finish` and `commit` inside `async with`. An error makes the rest fail."""

    def __init__(
        self,
        pool: Pool,
        path: str,
        code: Code,
        journal: Journal | None = None,
        *,
        holds: int = 0,
        is_pack: bool = False,
    ) -> None:
        """It `holds` a file of up to that many bytes for a pack, and stores none of it."""
        if not holds:  # or its batch has checked, once for all
            check_fit(code, pool.members.descriptor.slots)
        self.size = 0
        self.commits_at_once = False
        """Set if `commit` is to follow `finish` with no precondition, to save a round trip."""
        self.placement: Placement | None = None
        """Set to give it these slots, and not those that the weights would."""
        self.segment_size = segment_size_for(code, pool.settings)
        self._pool = pool
        self.code = code
        self._journal = journal
        self.draft = Draft(pool, path, journal.version_id if journal else None)
        self._hasher = blake3()
        self._buffer = SegmentBuffer(self.segment_size)
        self._striping: Striping | None = None
        self._inline = b""
        self._holds = holds
        self._is_pack = is_pack
        self._segments = 0
        self._uploads: list[asyncio.Task[None]] = []
        self._state = "open"
        self._may_change_code = False
        self._nonce: bytes | None = None

    @classmethod
    async def open(cls, pool: Pool, path: str, code: str | Code | None = None) -> Self:
        await pool.members.connect()
        if code is not None:
            return cls(
                pool, path, code if isinstance(code, Code) else await pool.codes.choose(code)
            )
        # An idle client may not know of a change. Asking now would cost a small file a round trip.
        writer = cls(pool, path, await pool.codes.last_default())
        writer._may_change_code = True
        return writer

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.abort()

    def try_write(self, data: memoryview) -> bool:
        """Buffer the data if that takes no I/O. Any one thread may call this."""
        fits = self._state == "open" and len(data) < self._buffer.room
        if fits:
            self._buffer.fill(data)
        return fits

    async def write(self, data: memoryview, *, stable: bool = False) -> None:
        """Returns while full segments are still being stored.

        `stable` data never changes again, so it is not copied: a slow node may read it late.
        """
        self._advance("open", "busy")
        await self._settle_code(len(data))
        await self._buffer_all(await self._add_segments(data) if stable else data)
        self._state = "open"

    async def write_all(self, pieces: AsyncIterable[memoryview]) -> None:
        async for piece in pieces:
            await self.write(piece, stable=True)

    async def wait_for_segments(self) -> None:
        """Until none is on its way. A failure is left for the next step to raise."""
        if self._uploads:
            await asyncio.wait(self._uploads)

    async def finish(self, last: bytes | memoryview = b"") -> None:
        """Add the last bytes, which must be stable, and wait until every shard is stored."""
        self._advance("open", "busy")
        await self._settle_code(len(last))
        tail = await self._add_segments(memoryview(last))
        if not self._buffer.empty:
            await self._buffer_all(tail)
            tail = self._buffer.take()
        if self._holds and not self._segments and len(tail) <= self._holds:
            await self._absorb(tail)
            self._inline = b"".join([tail, self._hasher.digest() if self.code.secrecy else b""])
        elif self.code.secrecy:
            await self._absorb(tail)
            payload = memoryview(b"".join([tail, self._hasher.digest()]))
            for start in range(0, len(payload), self.segment_size):
                await self._upload(payload[start : start + self.segment_size])
        else:
            loose = not (self._holds or self._is_pack)
            if loose and not self._segments and len(tail) <= self._pool.settings.inline_size:
                self._inline = bytes(tail)
            elif tail:
                await self._upload(tail)
            await self._absorb(tail)
        if self.commits_at_once and self._uploads:
            self.draft.look_ahead()
        await self._drain(0)
        if self._striping:
            self._striping = await self.draft.shards.gather(self._striping)
        self._state = "finished"

    async def commit(
        self,
        metadata: Metadata = NO_METADATA,
        *,
        precondition: Precondition | None = None,
        order: Order | None = None,
    ) -> Manifest:
        """Publish. With an `order`, the version takes that place and not the top one."""
        self._advance("finished", "publishing")
        seen = await self.draft.predecessors(precondition)
        if self._may_change_code and (code := await self._pool.codes.last_default()).secrecy:
            # The lookup has shown that the pool's code is now one that keeps small files secret.
            content, self._inline, self._hasher, self.size = self._inline, b"", blake3(), 0
            self._state = "open"
            self._take_code(code)
            await self.finish(content)
            return await self.commit(metadata, precondition=precondition, order=order)
        manifest = self._manifest(order or self.draft.successor(seen), metadata)
        if self._journal:
            await self._journal.seal()
        await self.draft.publish(manifest, seen)
        return manifest

    def staged(self, metadata: Metadata) -> Manifest:
        """A manifest by which to read what is finished but unpublished. It is never stored."""
        self._advance("finished", "finished")
        return self._manifest(self.draft.successor(PathVersions("")), metadata)

    @property
    def digest(self) -> str | None:
        """As a manifest or a row gives it."""
        return None if self.code.secrecy else self._hasher.hexdigest()

    def take_shards(self) -> Striping | None:
        """End it for a batch, which publishes or discards the draft. None if it has no shards."""
        self._advance("finished", "taken")
        return self._striping

    def take_held(self) -> bytes:
        held, self._inline = self._inline, b""
        return held

    async def abort(self) -> None:
        """Drop what was not published. Harmless after `commit`."""
        if self._state == "taken":
            return
        self._state = "closed"
        self._buffer = SegmentBuffer(self.segment_size)
        if self._uploads:
            # Shards already on their way would land after the clean-up.
            await asyncio.wait(self._uploads, timeout=self._pool.settings.straggler_timeout)
            await stop(self._uploads)
        if self._journal and self.draft.out_of_room:
            await self._journal.forget()
        if not (self._journal and self._journal.resumable):
            await self.draft.discard()

    def _manifest(self, order: Order, metadata: Metadata) -> Manifest:
        return self.draft.manifest(
            order,
            keys.STRIPED if self._striping else keys.INLINE,
            self.size,
            metadata,
            digest=self.digest,
            striping=self._striping,
            attachment=self._inline,
        )

    def not_stored(self) -> OSError:
        unclosed = self._state == "open"
        why = "it is still open" if unclosed else "an earlier step failed or was cancelled"
        path = self._pool.catalog.full_path(self.draft.path)
        return OSError(errno.EIO, f"The file was not stored: {why}", path)

    def _advance(self, expected: str, state: str) -> None:
        if self._state != expected:
            raise self.not_stored()
        self._state = state

    async def _settle_code(self, more: int) -> None:
        """Before the first shard is made, see that the pool's code is still the one it was."""
        size = self.segment_size - self._buffer.room + more
        inline = size <= min(self._pool.settings.inline_size, self.segment_size - 1)
        if not self._may_change_code or (inline and not self.code.secrecy):
            return
        await prove_ahead(self._pool, self.code, self._take_nonce())
        await self.draft.writable_nodes()
        code, self._may_change_code = await self._pool.codes.last_default(), False
        if code is not self.code:
            gathered = self._buffer.take()
            self._take_code(code)
            await self._buffer_all(gathered)

    def _take_code(self, code: Code) -> None:
        self.code, self._may_change_code = code, False
        self.segment_size = segment_size_for(code, self._pool.settings)
        self._buffer = SegmentBuffer(self.segment_size)

    def _take_nonce(self) -> bytes:
        # A pack can then be read from its shards alone, if every copy of its index is lost.
        own = bytes.fromhex(self.draft.version_id) if self._is_pack else None
        self._nonce = self._nonce or own or self._pool.runtime.random(16)
        return self._nonce

    async def _add_segments(self, data: memoryview) -> memoryview:
        """Store the whole segments that need no gathering, and return the rest."""
        while self._buffer.empty and len(data) >= self.segment_size:
            await self._add_segment(data[: self.segment_size])
            data = data[self.segment_size :]
        return data

    async def _buffer_all(self, data: memoryview) -> None:
        while data:
            # A thread may keep its argument a moment too long, while the caller resizes its buffer.
            with data[: self._buffer.room] as part:
                await self._pool.runtime.compute(self._buffer.fill, part, size=len(part))
                data = data[len(part) :]
            if not self._buffer.room:
                await self._add_segment(self._buffer.take())

    async def _add_segment(self, segment: memoryview) -> None:
        await self._upload(segment)
        await self._absorb(segment)

    async def _absorb(self, data: memoryview) -> None:
        self.size += len(data)
        await self._pool.runtime.compute(self._hasher.update, data, size=len(data))

    async def _drain(self, running: int) -> None:
        while self._uploads and (len(self._uploads) > running or self._uploads[0].done()):
            await asyncio.shield(self._uploads[0])
            del self._uploads[0]

    async def _upload(self, payload: memoryview) -> None:
        striping = self._striping = self._striping or await self._stripe()
        segment = Segment(self.draft.version_id, striping, self.code, self._segments, len(payload))
        self._segments += 1
        await self._drain(SEGMENTS_WRITTEN_AT_ONCE - 1)
        footprint = self.code.n * segment.stored_size + (len(payload) if striping.secret else 0)
        give_back = await self._pool.memory.shards.claim(footprint)
        self._uploads.append(spawn(self._store(segment, payload)))
        self._uploads[-1].add_done_callback(lambda task: give_back())

    async def _stripe(self) -> Striping:
        nonce = self._take_nonce()
        if not self.placement:
            await prove_ahead(self._pool, self.code, nonce)
        online = await self.draft.writable_nodes()
        descriptor = self._pool.members.descriptor
        placement = self.placement or await choose_slots(self._pool, self.code, nonce, online)
        if descriptor.writes_format_2 and not (self._journal and self._journal.version_id):
            self.draft.shards.stand_ins = StandIns(self._pool)
        striping = Striping(
            code=self.code.fingerprint,
            secret=bool(self.code.secrecy),
            nonce=nonce.hex(),
            segment_size=self.segment_size,
            block_size=self._pool.settings.block_size,
            slots=placement.slots,
            rotation=placement.rotation,
            epoch=descriptor.epoch,
        )
        if self._journal:
            return await self._journal.begin(self.draft.version_id, striping)
        return striping

    async def _store(self, segment: Segment, payload: memoryview) -> None:
        held = await self._journal.note(segment, payload) if self._journal else ()
        if len(held) < self.code.n:
            shards = await self._pool.runtime.compute(encode_segment, segment, payload)

        async def put(node: NodeClient, shard: int) -> None:
            if shard not in held:
                await node.write(segment.key(shard), shards[shard])

        await self.draft.place(segment, put)
        journal, stand_ins = self._journal, self.draft.shards.stand_ins
        if journal and journal.resumable and stand_ins and stand_ins.for_slot:
            await journal.forget()  # it names the slots that were first chosen


async def write_folder(pool: Pool, directory: str, metadata: Metadata) -> Manifest:
    """Store a folder's own record."""
    await pool.members.connect()
    draft, metadata = Draft(pool, names.record_path(directory)), metadata._replace(type="folder")
    seen = await draft.predecessors(None)
    manifest = draft.manifest(draft.successor(seen), keys.INLINE, 0, metadata, digest=EMPTY_DIGEST)
    await draft.publish(manifest, seen)
    return manifest


def encode_segment(segment: Segment, payload: memoryview) -> list[list[Bytes]]:
    """For each shard, the chunks of its key."""
    grid = segment.framing
    shards = segment.code.encode(payload)
    framed = [grid.frame(memoryview(shard), segment.seed(i)) for i, shard in enumerate(shards)]
    digests = [digest for _, digest in framed]
    return [[*chunks, *segment.footer(i, digests)] for i, (chunks, _) in enumerate(framed)]
