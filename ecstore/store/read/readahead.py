"""Reads ahead of a file's position, but only once its reads have proved to be sequential."""

import asyncio

from ecstore.store.read.reader import Reader
from ecstore.util.tasks import spawn

_FIRST_WINDOW = 128 * 1024
_GROWTH = 4
_BACKGROUND_FROM = 2 * 2**20


class ReadAhead:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._held = (-1, b"")
        self._lock = asyncio.Lock()
        self._window = 0
        self._next: asyncio.Task[bytes] | None = None

    def held(self, start: int, end: int) -> bytes | None:
        """The range, if it needs no I/O. Any thread may call this."""
        if self.reader.striped is None:
            return self.reader.manifest.attachment[start:end]
        first, data = self._held
        return (
            data[start - first : end - first]
            if 0 <= first <= start and end <= first + len(data)
            else None
        )

    async def read(self, start: int, end: int) -> bytes:
        """The range, which must lie within the file."""
        async with self._lock:
            return await self._read(start, end)

    async def _read(self, start: int, end: int) -> bytes:
        first, data = self._held
        position = first + len(data)
        ahead, self._next = self._next, None
        if not first <= start <= position or end - start > self.reader.chunk_size:
            if ahead:
                ahead.cancel()
            self._window = 0
            data = await self.reader.read(start, end)
            self._held = (start, data) if len(data) <= _FIRST_WINDOW else (end, b"")
            return data
        parts = [data[start - first : end - first]]
        while position < end:
            try:
                data = await (ahead or self.reader.read(position, self._reach(position, end)))
            except OSError:  # the trouble may lie beyond what was asked for
                data = await self.reader.read(position, end)
            self._held, ahead = (position, data), None
            parts.append(data[: end - position])
            position += len(data)
        if self._window >= _BACKGROUND_FROM and position < self.reader.size:
            self._next = ahead or spawn(self.reader.read(position, self._reach(position, position)))
        return parts[1] if len(parts) == 2 and not parts[0] else b"".join(parts)

    def close(self) -> None:
        """Any thread may call this."""
        if ahead := self._next:
            ahead.get_loop().call_soon_threadsafe(ahead.cancel)
        self._held, self._next = (-1, b""), None

    def _reach(self, position: int, needed: int) -> int:
        """Widen the window, and stop it at a segment's end: whole segments decode cheapest."""
        segment = self.reader.chunk_size
        self._window = min(segment, max(_FIRST_WINDOW, self._window * _GROWTH))
        boundary = (position // segment + 1) * segment
        return max(needed, min(position + self._window, boundary, self.reader.size))
