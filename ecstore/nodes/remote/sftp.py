"""SFTP. fsspec's own calls have no timeout, and never sync a file."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import paramiko
from paramiko.sftp import CMD_CLOSE, CMD_EXTENDED, CMD_NAME, CMD_OPENDIR, CMD_READDIR

from ecstore.nodes.base import Timeouts
from ecstore.nodes.progress import listener
from ecstore.nodes.remote.session import Child, Listing, Session, nanoseconds
from ecstore.nodes.remote.sftp_client import Traffic, open_sftp

_PACKET = 32 * 1024
_FOLDER_MODE = 0o700


class SftpSession(Session):
    removes_only_empty_folders = True

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> None:
        self._traffic = Traffic()
        self._client, self._sftp = open_sftp(settings, timeouts, self._traffic)

    def close(self) -> None:
        self._client.close()

    def begin_call(self) -> None:
        self._traffic.tell = listener.get()

    def end_request(self) -> None:
        self._traffic.tell = None

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, paramiko.AuthenticationException)

    def is_broken(self, error: Exception) -> bool:
        answered = isinstance(error, OSError) and not isinstance(error, ConnectionError)
        return not answered or bool(self._sftp.get_channel().closed)

    def is_usual_cap(self, length: int) -> bool:
        """The protocol sends a folder in batches, so its servers have no need of one."""
        return False

    def require(self, path: str, *, folder: bool) -> None:
        mode = self._sftp.stat(f"{path.rstrip('/')}/." if folder else path).st_mode
        if stat.S_ISREG(mode) == folder:
            raise FileNotFoundError(path)

    def list_folder(self, path: str) -> Listing:
        """Not `listdir_attr`, which fails on a name that is not UTF-8."""
        handle = self._sftp._request(CMD_OPENDIR, path)[1].get_binary()
        children = []
        try:
            while batch := self._next_names(handle):
                children += [child for child in batch if child.name not in (".", "..")]
        finally:  # this fails if the end was the connection's, and not the folder's
            self._sftp._request(CMD_CLOSE, handle)
        return Listing(children, len(children))

    def size(self, path: str) -> int:
        return int(self._sftp.stat(path).st_size)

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
        with self._needing_room(path), self._sftp.open(path, "wb", 0) as file:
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

    def rename(self, source: str, target: str) -> None:
        with self._needing_room(target):
            self._sftp.posix_rename(source, target)

    def remove(self, path: str) -> None:
        self._sftp.remove(path)

    def make_folder(self, path: str) -> None:
        with self._needing_room(path):
            self._sftp.mkdir(path, _FOLDER_MODE)

    def remove_folder(self, path: str) -> None:
        self._sftp.rmdir(path)

    def _next_names(self, handle: bytes) -> list[Child]:
        """Empty only when the server says that the folder has ended."""
        children: list[Child] = []
        while not children:
            try:
                kind, reply = self._sftp._request(CMD_READDIR, handle)
            except EOFError:
                break
            if kind != CMD_NAME:
                raise paramiko.SFTPError("the server sent no names, and no end of the folder")
            for _ in range(reply.get_int()):
                name, _long_name = reply.get_binary().decode(errors="replace"), reply.get_binary()
                facts = paramiko.SFTPAttributes._from_msg(reply)
                modified = nanoseconds(facts.st_mtime)
                children.append(
                    Child(name, stat.S_ISDIR(facts.st_mode), facts.st_size or 0, modified)
                )
        return children

    @contextmanager
    def _needing_room(self, path: str) -> Iterator[None]:
        """OpenSSH says only "Failure" of a full disk, but tells its free space when asked."""
        try:
            yield
        except OSError as error:
            if str(error) == "Failure" and self._has_no_room(path.rpartition("/")[0] or "/"):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise

    def _has_no_room(self, folder: str) -> bool:
        try:
            reply = self._sftp._request(CMD_EXTENDED, "statvfs@openssh.com", folder)[1]
        except OSError:
            return False
        _, unit, blocks, _, free, inodes, _, free_inodes = (reply.get_int64() for _ in range(8))
        return bool((blocks and free * unit < _PACKET) or (inodes and not free_inodes))
