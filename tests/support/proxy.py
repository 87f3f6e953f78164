"""An HTTP proxy on loopback that counts one server's traffic and injects faults into it."""

import select
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import parse_qsl, unquote, urlsplit

from ecstore.testing.servers import node_url

_MAX_LINE_BYTES = 1 << 16


@dataclass
class Request:
    """An entry in the log. The counts are of bytes to and from the client, headers included."""

    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    """With lowercase names."""
    request_bytes: int
    response_bytes: int = 0
    status: int | None = None

    @property
    def range(self) -> str | None:
        return self.headers.get("range")


@dataclass
class Response:
    """As an action, the answer to give without asking the server. Content-Length is filled in."""

    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    """With lowercase names."""

    @classmethod
    def error(cls, status: int, code: str, message: str = "injected") -> Self:
        """An error as S3 words it."""
        xml = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
        return cls(status, xml.encode(), {"content-type": "application/xml"})


@dataclass(frozen=True)
class Stall:
    """Wait, then pass the request on, even if the client has left."""

    seconds: float


@dataclass(frozen=True)
class Hang:
    """Neither pass the request on nor answer it."""


@dataclass(frozen=True)
class Drop:
    """Close the connection without passing the request on."""


@dataclass(frozen=True)
class Cut:
    """Close the connection after this many bytes of the answer's body."""

    body_bytes: int


@dataclass(frozen=True)
class Rewrite:
    """Pass the request on, and answer with what `change` makes of the server's response."""

    change: Callable[[Response], Response]


Action = Response | Stall | Hang | Drop | Cut | Rewrite
Rule = Callable[[Request], Action | None]


class Proxy:
    """Serves at `endpoint` from the moment it is made until `close`.

    `rule` may be replaced at any time. It is called on a connection's thread for each request,
    and returns an action, or None to pass the request on. `log` holds requests in order of arrival.
    """

    def __init__(self, upstream: str, rule: Rule | None = None) -> None:
        target = urlsplit(upstream)
        self._upstream = (target.hostname, target.port or 80)
        self.rule = rule
        self.log: list[Request] = []
        self._closed = threading.Event()
        self._peers: set[_Peer] = set()
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=128)
        self.endpoint = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self._acceptor = threading.Thread(target=self._accept, name="proxy", daemon=True)
        self._acceptor.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def url(self, bucket: str, prefix: str = "") -> str:
        """The URL of a node that is reached through this proxy."""
        return node_url(self.endpoint, bucket, prefix)

    def close(self) -> None:
        """Drop every connection and refuse new ones."""
        if self._closed.is_set():
            return
        self._closed.set()
        with suppress(OSError):
            socket.create_connection(self._listener.getsockname()).close()  # wakes `accept`
        self._acceptor.join()
        self._listener.close()
        for peer in self._peers.copy():
            peer.interrupt()

    def _accept(self) -> None:
        while not self._closed.is_set():
            with suppress(ConnectionError):
                client = _Peer(self._listener.accept()[0], self._peers)
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: "_Peer") -> None:
        server: _Peer | None = None

        def forward(method: str, head: bytes, body: bytes) -> Response:
            nonlocal server
            if server is None or server.has_hung_up():
                if server is not None:
                    server.close()
                server = _Peer(socket.create_connection(self._upstream), self._peers)
            with suppress(ConnectionError):  # a refusal may come before the body is taken
                server.send(head, body)
            return server.read_response(method)

        try:
            with suppress(OSError):
                while self._exchange(client, forward):
                    pass
        finally:
            client.close()
            if server is not None:
                server.close()

    def _exchange(self, client: "_Peer", forward: Callable[[str, bytes, bytes], Response]) -> bool:
        """Serve one request, and return whether the connection stays open."""
        request, head, body = client.read_request()
        self.log.append(request)
        rule = self.rule
        action = rule(request) if rule else None
        if isinstance(action, Hang):
            client.wait_for_hang_up()
        if isinstance(action, Hang | Drop):
            return False
        if isinstance(action, Stall) and self._closed.wait(action.seconds):
            return False
        response = action if isinstance(action, Response) else forward(request.method, head, body)
        if isinstance(action, Rewrite):
            response = action.change(response)
        head = _response_head(response, request.method)
        body = b"" if request.method == "HEAD" else response.body
        if isinstance(action, Cut):
            body = body[: action.body_bytes]
        request.status = response.status
        request.response_bytes += len(head) + len(body)  # first, so the client never sees it late
        client.send(head, body)
        return not isinstance(action, Cut) and request.headers.get("connection") != "close"


class _Peer:
    """One end of an HTTP/1.1 connection. Every failure is an `OSError`."""

    def __init__(self, connection: socket.socket, registry: set["_Peer"]) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        self._reader = connection.makefile("rb", buffering=_MAX_LINE_BYTES)
        self._closing = False
        self._registry = registry
        registry.add(self)

    def read_request(self) -> tuple[Request, bytes, bytes]:
        """The request, with its head and body exactly as they came, since they are signed."""
        head, (method, target, *_), headers = self._read_head()
        interim = b""
        if headers.get("expect") == "100-continue":
            interim = b"HTTP/1.1 100 Continue\r\n\r\n"
            self.send(interim, b"")
        body = self._read_body(headers, keep_framing=True)
        path, _, query = target.partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True))
        size = len(head) + len(body)
        return Request(method, unquote(path), options, headers, size, len(interim)), head, body

    def read_response(self, method: str) -> Response:
        status = 100
        while status < 200:
            _, first_line, headers = self._read_head()
            status = int(first_line[1])
        self._closing = headers.pop("connection", "") == "close"
        empty = method == "HEAD" or status in (204, 304)
        body = b"" if empty else self._read_body(headers, keep_framing=False)
        headers.pop("transfer-encoding", None)
        return Response(status, body, headers)

    def send(self, head: bytes, body: bytes) -> None:
        for part in [head + body] if len(body) < _MAX_LINE_BYTES else [head, body]:
            self._socket.sendall(part)

    def has_hung_up(self) -> bool:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return self._closing or bool(poll.poll(0))

    def wait_for_hang_up(self) -> None:
        self._reader.read()

    def interrupt(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._registry.discard(self)
        self._reader.close()
        self._socket.close()

    def _read_head(self) -> tuple[bytes, list[str], dict[str, str]]:
        lines = [self._read_line()]
        while lines[-1] != b"\r\n":
            lines.append(self._read_line())
        fields = (line.decode("latin-1").partition(":") for line in lines[1:-1])
        headers = {name.lower(): value.strip() for name, _, value in fields}
        return b"".join(lines), lines[0].decode("latin-1").split(), headers

    def _read_body(self, headers: Mapping[str, str], keep_framing: bool) -> bytes:
        if headers.get("transfer-encoding") != "chunked":
            return self._read(int(headers.get("content-length", 0)))
        parts: list[bytes] = []
        size = -1
        while size:
            line = self._read_line()
            size = int(line.partition(b";")[0], 16)
            data, end = self._read(size), self._read_line()
            while not end.endswith(b"\r\n\r\n") and end != b"\r\n":  # trailers
                end += self._read_line()
            parts += [line, data, end] if keep_framing else [data]
        return b"".join(parts)

    def _read_line(self) -> bytes:
        line = self._reader.readline(_MAX_LINE_BYTES)
        if not line.endswith(b"\n"):
            raise ConnectionResetError("the peer hung up")
        return line

    def _read(self, size: int) -> bytes:
        data = self._reader.read(size)
        if len(data) < size:
            raise ConnectionResetError("the peer hung up")
        return data


def _response_head(response: Response, method: str) -> bytes:
    headers = dict(response.headers)
    if method != "HEAD" and response.status not in (204, 304):
        headers["content-length"] = str(len(response.body))
    fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1 {response.status} Proxied\r\n{fields}\r\n".encode("latin-1")
