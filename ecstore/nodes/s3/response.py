"""Reads one HTTP/1.1 response from a stream. llhttp parses the head and any chunks."""

from collections.abc import Callable
from typing import Self

import httptools

from ecstore.nodes.base import Bytes, TransientNodeError
from ecstore.nodes.s3.streams import Stream

_RECEIVE_BYTES = 16 << 10
_MAX_HEAD_BYTES = 256 << 10
_MAX_DOCUMENT_BYTES = 64 << 20  # a full page of the longest keys has about 4 MiB
_DOCUMENT_PIECE_BYTES = 64 << 10


class Response:
    """Leaving its `with` block tells `release` whether the stream is fit for another request."""

    def __init__(self, stream: Stream, method: str, release: Callable[[bool], None]) -> None:
        self.status = 0
        """0 until the final head has arrived."""
        self.headers: dict[str, str] = {}
        """With lowercase names."""
        self.length: int | None = None
        self.keep_alive = False
        self._stream = stream
        self._method = method
        self._release = release
        self._parser = httptools.HttpResponseParser(self)
        self._buffer = memoryview(bytearray(_RECEIVE_BYTES))
        self._may_continue = False
        self._parsed = bytearray()
        """Bytes of the body that have passed through the parser and await their reader."""
        self._unread: int | None = None
        """Bytes of the body that are still in the stream, once that is known."""
        self._has_surplus = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        del self._parser  # it refers back to this
        self._release(self.keep_alive and self._unread == 0 and not self._has_surplus)

    async def read_head(self, *, or_continue: bool = False) -> None:
        received = 0
        while not (self.status or (or_continue and self._may_continue)):
            if not (count := await self._parse_more()):
                raise ConnectionResetError
            if (received := received + count) > _MAX_HEAD_BYTES:
                raise TransientNodeError("the answer's headers never end: check the endpoint")

    async def read(self, size: int) -> Bytes:
        """The next so many bytes of the body: fewer only if it has ended or was cut off."""
        if self.length is None:
            while len(self._parsed) < size and self._unread is None and await self._parse_more():
                pass
        data = self._parsed[:size]
        del self._parsed[:size]
        if len(data) == size or not self._unread:
            return data
        done = len(data)
        whole = memoryview(bytearray(min(size, done + self._unread)))
        whole[:done] = data
        while done < len(whole) and (count := await self._stream.receive_into(whole[done:])):
            done += count
            self._unread -= count
        return whole[:done]

    async def read_document(self) -> bytes:
        """The whole body, which is XML if the server is sound."""
        pieces = []
        while piece := await self.read(_DOCUMENT_PIECE_BYTES):
            pieces.append(piece)
            if len(pieces) * _DOCUMENT_PIECE_BYTES > _MAX_DOCUMENT_BYTES:
                raise TransientNodeError("the answer never ends: check the endpoint")
        ends_with_stream = self.length is None and "transfer-encoding" not in self.headers
        if self._unread != 0 and not ends_with_stream:
            raise ConnectionResetError
        return b"".join(pieces)

    async def _parse_more(self) -> int:
        count = await self._stream.receive_into(self._buffer)
        try:
            self._parser.feed_data(self._buffer[:count])
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if self._unread != 0:
                raise TransientNodeError("the answer is not HTTP: check the endpoint") from None
            self._has_surplus = True
        return count

    # The parser calls the rest. Whatever follows the final response only spoils the connection.

    def on_message_begin(self) -> None:
        self._has_surplus = bool(self.status)

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:
            key, text = name.decode("latin-1").lower(), value.decode("latin-1").strip()
            self.headers[key] = f"{self.headers[key]}, {text}" if key in self.headers else text

    def on_headers_complete(self) -> None:
        if self.status:
            return
        if (status := self._parser.get_status_code()) < 200:
            self._may_continue |= status == 100
            self.headers = {}
            return
        self.status, self.keep_alive = status, self._parser.should_keep_alive()
        if self._method in ("HEAD", "CONNECT") or status in (204, 304):
            self.length = self._unread = 0
        elif "content-length" in self.headers:
            self.length = self._unread = int(self.headers["content-length"])

    def on_body(self, data: bytes) -> None:
        if self._unread == 0:
            self._has_surplus = True
            return
        self._parsed += data
        if self._unread is not None:
            self._unread -= len(data)

    def on_message_complete(self) -> None:
        if self.status:
            self._unread = 0
