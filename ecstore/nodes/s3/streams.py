"""Bytes over TCP and TLS. A stream belongs to no event loop, and every failure is an `OSError`."""

import os
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ecstore.nodes.base import Bytes
from ecstore.nodes.s3.workers import check_cancelled, ready
from ecstore.nodes.sockets import SLICE_SECONDS, Delivery

_BATCH_CHUNKS = 512  # under every system's limit for one `sendmsg`
_TCP_BATCH_BYTES = 2 << 20
_TLS_BATCH_BYTES = 256 << 10  # stays in the CPU's cache while it is encrypted and copied


class TcpStream:
    """Reports its progress, and times out only when the peer neither takes nor sends a byte.

    That time is counted in slices, so a pause of this process uses up only one.
    """

    def __init__(self, inner: socket.socket, timeout: float) -> None:
        self.timeout = timeout
        self._socket = inner
        self._delivery = Delivery(inner)

    def __del__(self) -> None:
        self.close()

    @classmethod
    async def connect(cls, addresses: Iterable[Any], timeout: float) -> "TcpStream":
        """Connect to the first of `getaddrinfo`'s addresses that answers."""
        failure = OSError("the host has no address")
        for family, kind, protocol, _, address in addresses:
            try:
                stream = cls(socket.socket(family, kind, protocol), timeout)
                await stream._connect(address)
                return stream
            except OSError as error:
                failure = error
        try:
            raise failure
        finally:
            del failure  # it would form a cycle with this frame

    def close(self) -> None:
        """Tells the peer nothing while another process has the socket, as after a fork."""
        self._socket.close()

    def is_quiet(self) -> bool:
        """Whether the peer has neither hung up nor sent anything."""
        try:
            self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    async def send(self, chunks: Iterable[Bytes]) -> None:
        for batch in _batches(chunks, _TCP_BATCH_BYTES):
            while batch:
                count = await self._when_ready(self._send_some, batch, to_send=True)
                self._delivery.sent(count)
                batch = _without(count, batch)

    async def receive_into(self, buffer: memoryview) -> int:
        """At least one byte, or none once the peer has hung up."""
        count = await self._when_ready(self._socket.recv_into, buffer, to_send=False)
        self._delivery.received(count)
        return count

    async def _connect(self, address: Any) -> None:
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        try:
            try:
                self._socket.connect(address)
            except BlockingIOError:
                await self._wait(to_send=True)
            if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))
        except BaseException:
            self.close()
            raise

    def _send_some(self, batch: list[Bytes]) -> int:
        if hasattr(self._socket, "sendmsg"):
            return self._socket.sendmsg(batch)
        return self._socket.send(batch[0] if len(batch) == 1 else b"".join(batch))

    async def _when_ready(self, call: Callable[[Any], int], data: Any, *, to_send: bool) -> int:
        check_cancelled()
        while True:
            try:
                return call(data)
            except BlockingIOError:
                pass
            await self._wait(to_send=to_send)

    async def _wait(self, *, to_send: bool) -> None:
        idle, seconds = 0.0, min(self.timeout, SLICE_SECONDS)
        while not await ready(self._socket, seconds, to_send=to_send):
            idle = 0.0 if self._delivery.check() else idle + seconds
            if idle >= self.timeout:
                raise TimeoutError


class TlsStream:
    """TLS over another stream, which may itself be TLS to a proxy."""

    def __init__(self, inner: "Stream", context: ssl.SSLContext, host: str) -> None:
        self._inner = inner
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, False, host.rstrip("."))
        self._buffer = memoryview(bytearray(_TLS_BATCH_BYTES))

    def is_quiet(self) -> bool:
        return not (self._incoming.pending or self._tls.pending()) and self._inner.is_quiet()

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
                return await self._flush()
            except ssl.SSLWantReadError:
                pass
            await self._fill()

    async def send(self, chunks: Iterable[Bytes]) -> None:
        for batch in _batches(chunks, _TLS_BATCH_BYTES):
            rest = memoryview(batch[0] if len(batch) == 1 else b"".join(batch))
            while rest:
                try:
                    rest = rest[self._tls.write(rest) :]
                except ssl.SSLWantReadError:  # the server is renegotiating
                    await self._fill()
            await self._flush()

    async def receive_into(self, buffer: memoryview) -> int:
        read: Any = self._tls.read
        done = 0
        while True:
            try:
                while done < len(buffer) and (count := read(len(buffer) - done, buffer[done:])):
                    done += count
                return done
            except (ssl.SSLZeroReturnError, ssl.SSLEOFError):  # HTTP shows if that was too soon
                return done
            except ssl.SSLWantReadError:
                if done:
                    return done
            await self._fill()

    async def _flush(self) -> None:
        if self._outgoing.pending:
            await self._inner.send([self._outgoing.read()])

    async def _fill(self) -> None:
        await self._flush()
        if count := await self._inner.receive_into(self._buffer):
            self._incoming.write(self._buffer[:count])
        elif self._incoming.eof:
            raise ConnectionResetError
        else:
            self._incoming.write_eof()


Stream = TcpStream | TlsStream


def _batches(chunks: Iterable[Bytes], most_bytes: int) -> Iterator[list[Bytes]]:
    """The same bytes, uncopied, in groups that each take one system call."""
    batch: list[Bytes] = []
    room = most_bytes
    for chunk in chunks:
        while len(chunk) >= room or len(batch) == _BATCH_CHUNKS:
            view = memoryview(chunk)
            yield [*batch, view[:room]]
            batch, chunk, room = [], view[room:], most_bytes
        if len(chunk):
            batch.append(chunk)
            room -= len(chunk)
    if batch:
        yield batch


def _without(count: int, batch: list[Bytes]) -> list[Bytes]:
    """What follows the first `count` bytes."""
    for index, chunk in enumerate(batch):
        if count < len(chunk):
            return [memoryview(chunk)[count:], *batch[index + 1 :]]
        count -= len(chunk)
    return []
