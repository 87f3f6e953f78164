"""Gathers small files into packs, and stores each as soon as it is full."""

import asyncio
import errno
from dataclasses import dataclass
from typing import cast

from ecstore.coding.code import Code
from ecstore.errors import reason
from ecstore.format import packs
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.packs import PackedFile
from ecstore.format.records import Metadata, Pack, Striping
from ecstore.store.pool import Pool
from ecstore.store.write.publish import Draft
from ecstore.store.write.writer import Writer
from ecstore.util.tasks import spawn, stop

_FILES_PER_PACK = 8192
_PATH_BYTES_PER_PACK = 2**20
_PACKS_AT_ONCE = 2
_PACKS_IN_BUDGET = 16
_LARGEST_FILE_SHARE = 8


@dataclass(eq=False)
class Stored:
    """The shards that rows will lead to: a pack's, or one version's own."""

    draft: Draft
    place: Pack | Striping | None = None
    error: OSError | None = None
    """Both are None until the shards have been sent."""

    @property
    def is_ready(self) -> bool:
        return bool(self.place or self.error)


class _OpenPack:
    def __init__(self, pool: Pool, code: Code) -> None:
        self.code = code
        self.writer = Writer(pool, "", code, is_pack=True)
        self.stored = Stored(self.writer.draft)
        self.opened_at = pool.runtime.steady()
        self.content = bytearray()
        self.files: list[PackedFile] = []
        self.path_bytes = 0


class Packer:
    """It has one open pack for each code."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._size = min(pool.settings.pack_size, pool.settings.memory_budget // _PACKS_IN_BUDGET)
        self._open: dict[str, _OpenPack] = {}
        self._sending: set[asyncio.Task[None]] = set()
        self.largest_file = self._size // _LARGEST_FILE_SHARE

    async def add(self, path: str, writer: Writer, metadata: Metadata) -> tuple[Stored, int]:
        """Take the bytes that a writer holds. Returns their pack, and where they begin in it.

        It waits only before it takes them, so the caller can note its row before the pack is sent.
        """
        code, data = writer.code, writer.take_held()
        while (pack := self._open.get(code.fingerprint)) and self._is_full(pack, len(data)):
            if len(self._sending) < _PACKS_AT_ONCE:
                self._send(pack)
            else:
                await asyncio.wait(self._sending, return_when=asyncio.FIRST_COMPLETED)
        if pack is None:
            pack = self._open[code.fingerprint] = _OpenPack(self._pool, code)
        offset, mtime_ns = len(pack.content), metadata.mtime_ns
        mtime_ns = self._pool.runtime.now_ns() if mtime_ns is None else mtime_ns
        pack.files.append(
            PackedFile(path, offset, writer.size, mtime_ns, metadata.mode, metadata.type)
        )
        pack.content += data
        pack.path_bytes += len(path)
        return pack.stored, offset

    def send_idle(self, seconds: float) -> None:
        """Send the packs that a slow source has left open for that long."""
        if not self._sending:
            for pack in list(self._open.values()):
                if self._pool.runtime.steady() - pack.opened_at >= seconds:
                    self._send(pack)

    async def flush(self) -> None:
        """Until every pack is stored, or has its error."""
        for pack in list(self._open.values()):
            self._send(pack)
        if self._sending:
            await asyncio.wait(self._sending)

    async def abort(self) -> None:
        self._open = {}
        await stop(self._sending)

    def _is_full(self, pack: _OpenPack, more: int) -> bool:
        return (
            len(pack.content) + more > self._size
            or len(pack.files) >= _FILES_PER_PACK
            or pack.path_bytes >= _PATH_BYTES_PER_PACK
        )

    def _send(self, pack: _OpenPack) -> None:
        del self._open[pack.code.fingerprint]
        self._sending.add(task := spawn(self._store(pack)))
        task.add_done_callback(self._sending.discard)

    async def _store(self, pack: _OpenPack) -> None:
        writer, content = pack.writer, pack.content
        try:
            # With no padding in its last segment, a pack's size follows from its shards'.
            digest = DIGEST_SIZE if pack.code.secrecy else 0
            content += packs.make_ending(pack.files, len(content) + digest, len(pack.code.message))
            await writer.finish(memoryview(content))
            pack.stored.place = Pack(
                id=writer.draft.version_id,
                size=writer.size,
                files=len(pack.files),
                digest=writer.digest,
                striping=cast(Striping, writer.take_shards()),
            )
        except BaseException as error:
            stopped = OSError(errno.ECANCELED, f"Its pack was not stored: {reason(error)}")
            pack.stored.error = error if isinstance(error, OSError) else stopped
            await writer.abort()
            raise
