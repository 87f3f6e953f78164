"""A socket that reports its progress, and times out only when nothing moves on it."""

import io
import socket
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from ecstore.nodes.progress import report_progress

T = TypeVar("T")

SLICE_SECONDS = 0.1


class Delivery:
    """Reports a socket's bytes as they arrive, and as the peer acknowledges them."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._undelivered = 0

    def sent(self, count: int) -> None:
        self._undelivered += count
        self.check()

    def received(self, count: int) -> None:
        if count:
            self.check()
            report_progress(count)

    def check(self) -> bool:
        """Report the bytes that the peer has acknowledged since the last look, if there are any."""
        if not self._undelivered:
            return False
        left = _unacknowledged(self._connection)
        delivered, self._undelivered = self._undelivered - left, left
        if delivered > 0:
            report_progress(delivered)
        return delivered > 0


class WatchedSocket:
    """Stands in for a connected, blocking socket, plain or TLS.

    A plain socket's timeout covers a whole `sendall`, and the wait for an answer starts while
    megabytes may still lie in the kernel. Here it covers only time in which the peer neither takes
    nor sends a byte. It is counted in slices, so a pause of this process uses up only one.
    """

    def __init__(self, inner: socket.socket) -> None:
        self.inner = inner
        self._delivery = Delivery(inner)
        self.settimeout(inner.gettimeout())

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def __enter__(self) -> "WatchedSocket":
        return self

    def __exit__(self, *exception: object) -> None:
        self.inner.close()

    def settimeout(self, seconds: float | None) -> None:
        self._timeout = seconds
        self._slice = SLICE_SECONDS if seconds is None else min(seconds, SLICE_SECONDS)
        if self.inner.gettimeout() != self._slice:
            self.inner.settimeout(self._slice)

    def gettimeout(self) -> float | None:
        return self._timeout

    def send(self, data: Any) -> int:
        count = self._wait_for(self.inner.send, data)
        self._delivery.sent(count)
        return count

    def sendall(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self.send(rest) :]

    def recv(self, size: int) -> bytes:
        data = self._wait_for(self.inner.recv, size)
        self._delivery.received(len(data))
        return data

    def recv_into(self, buffer: Any) -> int:
        count = self._wait_for(self.inner.recv_into, buffer)
        self._delivery.received(count)
        return count

    def makefile(self, mode: str = "r", buffering: int | None = None, **text: Any) -> Any:
        """For reading only. As with a plain socket, the file keeps the connection open."""
        raw = _Reader(self, self.inner.makefile("rb", 0))
        if buffering == 0:
            return raw
        buffered = io.BufferedReader(raw)
        return buffered if "b" in mode else io.TextIOWrapper(buffered, **text)

    def _wait_for(self, call: Callable[[Any], T], argument: Any) -> T:
        idle = 0.0
        while True:
            try:
                return call(argument)
            except TimeoutError as error:
                if error.errno is not None:  # the kernel gave the connection up
                    raise
                idle = 0.0 if self._delivery.check() else idle + self._slice
                if self._timeout is not None and idle >= self._timeout:
                    raise


class _Reader(io.RawIOBase):
    def __init__(self, source: WatchedSocket, keep_open: io.RawIOBase) -> None:
        self._source = source
        self._keep_open = keep_open

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._source.recv_into(buffer)

    def fileno(self) -> int:
        return self._keep_open.fileno()

    def close(self) -> None:
        super().close()
        self._keep_open.close()


def _unacknowledged(connection: socket.socket) -> int:
    """The bytes in the kernel's send queue. Where it does not say, they count as delivered."""
    if sys.platform == "linux":
        import fcntl
        import termios

        try:
            answer = fcntl.ioctl(connection.fileno(), termios.TIOCOUTQ, bytes(4))
        except (OSError, ValueError):  # closed by another thread
            return 0
        return int.from_bytes(answer, sys.byteorder)
    else:  # noqa: RET505
        return 0
