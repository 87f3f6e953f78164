"""FTP, on fsspec's connection. fsspec's own calls report failures as absence, or as no files."""

import ftplib
import io
from contextlib import suppress
from datetime import datetime
from typing import Any

from ecstore.nodes.base import Timeouts
from ecstore.nodes.remote_session import Child, Session, nanoseconds

_BLOCK = 256 * 1024


class FtpSession(Session):
    """FTP has one answer for "missing" and "forbidden", so nothing here claims absence."""

    removes_only_empty_folders = True

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> Any:
        fs = super().connect(filesystem, {"timeout": timeouts.connect} | settings, timeouts)
        self._ftp = fs.ftp
        self._ftp.timeout = timeouts.read
        self._ftp.sock.settimeout(timeouts.read)
        return fs

    def close(self) -> None:
        self._ftp.close()

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, ftplib.error_perm)

    def is_broken(self, error: Exception) -> bool:
        return not isinstance(error, ftplib.error_perm)

    def require(self, path: str, *, folder: bool) -> None:
        if folder:
            self._ftp.cwd(path)
        else:
            self.size(path)

    def children(self, path: str) -> list[Child]:
        return [
            Child(name, facts["type"].lower() == "dir", int(facts.get("size", 0)), _modified(facts))
            for name, facts in self._ftp.mlsd(path)
            if name not in (".", "..") and facts["type"].lower() not in ("cdir", "pdir")
        ]

    def size(self, path: str) -> int:
        self._ftp.voidcmd("TYPE I")
        return int(self._ftp.size(path))

    def read(self, path: str, start: int, length: int) -> bytes:
        size = self.size(path)
        wanted = min(length, size - start)
        if wanted <= 0:
            return b""
        with self._ftp.transfercmd(f"RETR {path}", start) as data, data.makefile("rb") as stream:
            value: bytes = stream.read(wanted)
        with suppress(ftplib.error_temp, ftplib.error_perm):  # a range ends the transfer early
            self._ftp.voidresp()
        if len(value) < wanted:
            raise EOFError("the transfer was cut short")
        return value

    def write(self, path: str, value: bytes) -> None:
        self._ftp.storbinary(f"STOR {path}", io.BytesIO(value), _BLOCK)

    def copy(self, source: str, target: str) -> None:
        raise NotImplementedError

    def make_folder(self, path: str) -> None:
        self._ftp.mkd(path)


def _modified(facts: dict[str, str]) -> int:
    stamp = facts.get("modify")
    return nanoseconds(stamp and datetime.strptime(stamp[:14], "%Y%m%d%H%M%S"))
