"""An SFTP connection that checks the host, reports its progress, and times out when it has none."""

import logging
import os
import socket
from collections.abc import Callable
from typing import Any, TypeVar

import paramiko

from ecstore.nodes.base import NodeError, Timeouts
from ecstore.nodes.progress import listener, report_progress
from ecstore.nodes.remote.host_keys import HostKeys
from ecstore.nodes.remote.session import LoginDroppedError
from ecstore.nodes.sockets import WatchedSocket

T = TypeVar("T")

_NOT_FOR_PARAMIKO = ("host", "host_key_policy", "temppath", "skip_instance_cache")
_SLICE_SECONDS = 0.1
_KEEPALIVE_BYTES = 1024
"""Less traffic than this is no progress: SSH may chat while the SFTP server behind it hangs."""

# Otherwise Python prints a traceback for each connection that is lost.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class Traffic:
    """What moves on one connection. paramiko's thread does not see the request's listener."""

    def __init__(self) -> None:
        self.tell = listener.get()
        self.total = 0
        self.stalled = False

    def count(self, size: int) -> None:
        self.total += size
        if tell := self.tell:
            tell(size)


class _Socket(WatchedSocket):
    def __init__(self, inner: socket.socket, traffic: Traffic, seconds: float) -> None:
        self._traffic = traffic
        self._seconds = seconds
        super().__init__(inner)

    def settimeout(self, seconds: float | None) -> None:
        """paramiko sets a short one, and then tries again for ever."""
        super().settimeout(self._seconds)

    def send(self, data: Any) -> int:
        try:
            return self._counted(super().send, data)
        except TimeoutError:
            self._traffic.stalled = True
            raise ConnectionAbortedError from None

    def recv(self, size: int) -> bytes:
        return self._counted(super().recv, size)

    def _counted(self, call: Callable[[Any], T], argument: Any) -> T:
        token = listener.set(self._traffic.count)
        try:
            return call(argument)
        finally:
            listener.reset(token)


class _Channel:
    """A channel's own timeout covers a whole packet, and all that is queued before it."""

    def __init__(self, inner: Any, traffic: Traffic, seconds: float) -> None:
        self._inner = inner
        self._traffic = traffic
        self._seconds = seconds
        inner.settimeout(_SLICE_SECONDS)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def send(self, data: bytes) -> Any:
        return self._wait_for(self._inner.send, data)

    def recv(self, size: int) -> Any:
        data = self._wait_for(self._inner.recv, size)
        report_progress()
        return data

    def _wait_for(self, call: Callable[[Any], T], argument: Any) -> T:
        traffic = self._traffic
        idle, seen = 0.0, traffic.total
        while not traffic.stalled:
            try:
                return call(argument)
            except TimeoutError:
                idle += _SLICE_SECONDS
                if traffic.total - seen >= _KEEPALIVE_BYTES:
                    idle, seen = 0.0, traffic.total
                traffic.stalled |= idle >= self._seconds
            except EOFError:
                if not traffic.stalled:
                    raise
        raise TimeoutError


class _Transport(paramiko.Transport):  # type: ignore[misc]
    key_refused = False
    """paramiko goes on to parse the key's file as other kinds, and reports only the last error."""

    def auth_publickey(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().auth_publickey(*arguments, **options)
        except paramiko.AuthenticationException as error:
            self.key_refused |= self.is_active() and "timeout" not in str(error)
            raise


def open_sftp(settings: dict[str, Any], timeouts: Timeouts, traffic: Traffic) -> tuple[Any, Any]:
    """The SSH client and its SFTP client, given the settings of fsspec's `SFTPFileSystem`."""
    host, port = settings["host"], int(settings.get("port", 22))
    host_keys = HostKeys(host, port, settings.get("host_key_policy"))

    def transport(*arguments: Any, **options: Any) -> Any:
        made = settings.get("transport_factory", _Transport)(*arguments, **options)
        security = made.get_security_options()
        security.key_types = host_keys.known_first(security.key_types)
        return made

    options: dict[str, Any] = dict.fromkeys(
        ("timeout", "banner_timeout", "auth_timeout", "channel_timeout"), timeouts.read
    )
    options |= {name: value for name, value in settings.items() if name not in _NOT_FOR_PARAMIKO}
    options |= {"port": port, "key_filename": _key_files(settings), "transport_factory": transport}
    if not options.get("sock"):
        plain = socket.create_connection((host, port), settings.get("timeout", timeouts.connect))
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # 40 ms a request
        options["sock"] = _Socket(plain, traffic, timeouts.read)
    client = paramiko.SSHClient()
    client.set_missing_host_key_policy(host_keys)
    try:
        _log_in(client, host, options, host_keys)
        channel = client.get_transport().open_session()
        channel.invoke_subsystem("sftp")
        return client, paramiko.SFTPClient(_Channel(channel, traffic, timeouts.read))
    except BaseException:
        client.close()
        raise


def _key_files(settings: dict[str, Any]) -> list[str]:
    given = settings.get("key_filename") or []
    paths = list(
        map(os.path.expanduser, [given] if isinstance(given, str | os.PathLike) else given)
    )
    if not all(os.access(path, os.R_OK) for path in paths):
        raise NodeError("the file that key_filename names is missing or unreadable")
    return paths


def _log_in(client: Any, host: str, options: dict[str, Any], host_keys: HostKeys) -> None:
    try:
        client.connect(host, **options)
    except (paramiko.SSHException, EOFError, ConnectionError) as error:
        transport = client.get_transport()
        if not host_keys.accepted:
            if isinstance(error.__context__ or error, EOFError | ConnectionError):
                raise LoginDroppedError("the server hung up before the login") from None
            if transport.is_active() or isinstance(error.__context__, TimeoutError):
                raise TimeoutError from None  # paramiko goes on, and finds "No existing session"
            raise
        if isinstance(error, paramiko.AuthenticationException) and "timeout" in str(error):
            raise TimeoutError from None
        if getattr(transport, "key_refused", False):
            tried = "key and the password" if options.get("password") else "key"
            raise NodeError(f"Authentication failed: the server refuses the {tried}") from None
        if not transport.is_active():
            raise
        if options["key_filename"] and not options.get("password"):
            raise NodeError(
                "the file that key_filename names is no private key, or needs its passphrase"
            ) from None
        raise paramiko.AuthenticationException(str(error)) from None
