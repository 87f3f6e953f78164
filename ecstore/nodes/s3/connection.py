"""Sends HTTP/1.1 requests to one server, through a proxy if need be, and keeps the connections."""

import socket
import ssl
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from urllib.parse import SplitResult

from ecstore.nodes.base import Bytes, NodeError, NodeUnreachableError, Timeouts, TransientNodeError
from ecstore.nodes.s3.errors import network_error, proxy_error
from ecstore.nodes.s3.refusals import Refusal
from ecstore.nodes.s3.response import Response
from ecstore.nodes.s3.streams import Stream, TcpStream, TlsStream
from ecstore.nodes.s3.workers import THREADS, Workers

_CONTINUE_SECONDS = 1.0
_USUAL_HEADERS = {"user-agent": "ecstore", "accept-encoding": "identity"}


class Server(NamedTuple):
    """Where connections go."""

    url: SplitResult
    proxy: SplitResult | None
    proxy_headers: Mapping[str, str]
    tls_context: Callable[[], ssl.SSLContext]
    """May block."""


class _Connection(NamedTuple):
    tcp: TcpStream
    stream: Stream


class ConnectionPool:
    """Safe to use from any thread and any event loop. It never sends a request twice."""

    def __init__(self, server: Server, timeouts: Timeouts, workers: Workers) -> None:
        self._server = server
        self._timeouts = timeouts
        self._workers = workers
        self._idle: list[_Connection] = []
        self._origin, self._headers = "", _USUAL_HEADERS
        if server.proxy and server.url.scheme == "http":
            self._origin = f"http://{server.url.netloc}"
            self._headers = {**_USUAL_HEADERS, **server.proxy_headers}

    async def request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: Sequence[Bytes] | None,
        ask_first: bool,
    ) -> Response:
        """Return once the response's head is in. `ask_first` waits for `100 Continue`."""
        headers = {**headers, **self._headers}
        if body is not None:
            headers["content-length"] = str(sum(map(len, body)))
        if ask_first:
            headers["expect"] = "100-continue"
        head = _head(method, self._origin + target, headers)
        connection = self._reuse() or await self._connect()
        response = Response(connection.stream, method, partial(self._release, connection))
        try:
            sent = await self._send(connection, response, head, body or (), ask_first)
            await response.read_head()
            response.keep_alive &= sent
            if not sent and response.status < 300:
                raise TransientNodeError("the server answered before it had the whole request")
        except BaseException:
            response.keep_alive = False
            response.close()
            raise
        return response

    async def _send(
        self,
        connection: _Connection,
        response: Response,
        head: bytes,
        body: Sequence[Bytes],
        ask_first: bool,
    ) -> bool:
        """Whether all was sent. A server that stopped it may have said why."""
        try:
            if not ask_first:
                await connection.stream.send([head, *body])
                return True
            await connection.stream.send([head])
            connection.tcp.timeout = _CONTINUE_SECONDS
            with suppress(TimeoutError):  # not every server knows the question
                await response.read_head(or_continue=True)
            connection.tcp.timeout = self._timeouts.read
            if not response.status:
                await connection.stream.send(body)
            return not response.status
        except ConnectionError:
            return False

    def _reuse(self) -> _Connection | None:
        with suppress(IndexError):
            while not (connection := self._idle.pop()).stream.is_quiet():
                connection.tcp.close()
            return connection
        return None

    def _release(self, connection: _Connection, is_reusable: bool) -> None:
        if is_reusable and len(self._idle) < THREADS:
            self._idle.append(connection)
        else:
            connection.tcp.close()

    async def _connect(self) -> _Connection:
        url, proxy = self._server.url, self._server.proxy
        try:
            addresses = await self._workers.run(_look_up, proxy or url)
            tcp = await TcpStream.connect(addresses, self._timeouts.connect)
        except OSError as error:
            raise proxy_error(error) if proxy else network_error(error, connecting=True) from None
        try:
            stream = await self._through(proxy, tcp) if proxy else tcp
            connection = _Connection(tcp, await self._secure(stream, url))
        except BaseException:
            tcp.close()
            raise
        tcp.timeout = self._timeouts.read
        return connection

    async def _through(self, proxy: SplitResult, tcp: TcpStream) -> Stream:
        url = self._server.url
        try:
            stream = await self._secure(tcp, proxy)
            if url.scheme == "http":
                return stream
            target = url.netloc if url.port else f"{url.netloc}:{_port(url)}"
            headers = {"host": target, **self._server.proxy_headers}
            await stream.send([_head("CONNECT", target, headers)])
            with Response(stream, "CONNECT", lambda _: None) as answer:
                await answer.read_head()
        except OSError as error:
            raise proxy_error(error) from None
        if answer.status == 407:
            raise Refusal(407, "").error()
        if answer.status >= 300:
            raise NodeUnreachableError(
                f"the HTTP proxy would not connect to the endpoint ({answer.status})"
            )
        return stream

    async def _secure(self, stream: Stream, url: SplitResult) -> Stream:
        if url.scheme == "http":
            return stream
        context = await self._workers.run(self._server.tls_context)
        secured = TlsStream(stream, context, url.hostname or "")
        await secured.handshake()
        return secured


def _port(url: SplitResult) -> int:
    return url.port or (80 if url.scheme == "http" else 443)


def _look_up(url: SplitResult) -> Sequence[object]:
    return socket.getaddrinfo(url.hostname, _port(url), socket.AF_UNSPEC, socket.SOCK_STREAM)


def _head(method: str, target: str, headers: Mapping[str, str]) -> bytes:
    lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items())]
    text = "".join(lines)
    if "\n" in text or "\r" in text or not text.isascii():  # all else in it has been encoded
        raise NodeError("the access key or the session token holds a line break or is not ASCII")
    return "\r\n".join([*lines, "\r\n"]).encode()
