"""SFTP, on fsspec's connection. fsspec's own calls have no timeout, and never sync a file."""

import logging
import os
import socket
import stat
from functools import cache
from typing import Any

import paramiko
from paramiko.sftp import CMD_EXTENDED

from ecstore.nodes.base import NodeError, Timeouts
from ecstore.nodes.remote_session import Child, Session, nanoseconds

_PACKET = 32 * 1024
_FOLDER_MODE = 0o700

# Otherwise Python prints a traceback for each connection that is lost.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class KnownHosts(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    """Refuses a host that `known_hosts` lists with another key. fsspec would accept any."""

    def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
        path = os.path.expanduser("~/.ssh/known_hosts")
        try:
            known = paramiko.HostKeys(path).lookup(hostname) or {}
        except (FileNotFoundError, paramiko.hostkeys.InvalidHostKey):  # such as @cert-authority
            return
        if known.get(key.get_name(), key) != key:
            raise NodeError(f"its host key is not the one in {path}")


@cache
def _with_known_hosts(filesystem: Any) -> Any:
    """Before its release 2026.9, fsspec takes no policy for host keys."""

    def connect(fs: Any) -> None:
        fs.client = paramiko.SSHClient()
        fs.client.set_missing_host_key_policy(KnownHosts())
        fs.client.connect(fs.host, **fs.ssh_kwargs)
        fs.ftp = fs.client.open_sftp()

    return type(filesystem)(filesystem.__name__, (filesystem,), {"_connect": connect})


class SftpSession(Session):
    removes_only_empty_folders = True

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> Any:
        waits = ("timeout", "banner_timeout", "auth_timeout", "channel_timeout")
        defaults = dict.fromkeys(waits, timeouts.connect)
        if "host_key_policy" not in settings:
            filesystem = _with_known_hosts(filesystem)
        fs = super().connect(filesystem, defaults | settings, timeouts)
        self._sftp = fs.ftp
        self._sftp.get_channel().settimeout(timeouts.read)
        if isinstance(connection := fs.client.get_transport().sock, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # 40 ms a request
        return fs

    def close(self) -> None:
        self.fs.client.close()

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, paramiko.AuthenticationException)

    def is_broken(self, error: Exception) -> bool:
        answered = isinstance(error, OSError) and not isinstance(error, ConnectionError)
        return not answered or bool(self._sftp.get_channel().closed)

    def children(self, path: str) -> list[Child]:
        return [
            Child(e.filename, stat.S_ISDIR(e.st_mode), e.st_size or 0, nanoseconds(e.st_mtime))
            for e in self._sftp.listdir_attr(path)
        ]

    def read(self, path: str, start: int, length: int) -> bytes:
        with self._sftp.open(path, "rb") as file:
            wanted = min(length, file.stat().st_size - start)
            if wanted > _PACKET:
                value = b"".join(file.readv([(start, wanted)]))  # asks for all packets at once
            else:
                file.seek(start)
                value = file.read(wanted) if wanted > 0 else b""
        if len(value) < wanted:
            raise EOFError("the transfer was cut short")
        return value

    def write(self, path: str, value: bytes) -> None:
        with self._sftp.open(path, "wb", 0) as file:
            # `close` drops the errors of pipelined writes. A last, plain one collects them.
            for start in range(0, len(value), _PACKET):
                file.set_pipelined(start + _PACKET < len(value))
                file.write(value[start : start + _PACKET])
            try:
                self._sftp._request(CMD_EXTENDED, "fsync@openssh.com", file.handle)
            except OSError as error:
                if "support" not in str(error).lower():
                    raise

    def copy(self, source: str, target: str) -> None:
        raise NotImplementedError

    def make_folder(self, path: str) -> None:
        self._sftp.mkdir(path, _FOLDER_MODE)
