"""FTP. fsspec's own calls report failures as absence, or as no files."""

import ftplib
import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from ecstore.nodes.base import NodeError, ThrottledError, Timeouts
from ecstore.nodes.remote.ftp_client import FtpClient
from ecstore.nodes.remote.session import Child, Listing, Session, nanoseconds

# 421 is the standard's answer, and ProFTPD's is a 530 that only its words tell from a bad password.
_TOO_MANY_CONNECTIONS = re.compile(
    r"421|530.*(maximum number of|too many (conn|users|clients|sessions))", re.I
)


class FtpSession(Session):
    """FTP has one answer for "missing" and "forbidden", so nothing here claims absence."""

    removes_only_empty_folders = True
    lowest_cap = 10
    cap_setting = "its limit (Pure-FTPd: LimitRecursion, or -L)"

    def connect(self, filesystem: Any, settings: dict[str, Any], timeouts: Timeouts) -> None:
        try:
            self._ftp = FtpClient(settings, timeouts)
        except ftplib.Error as error:
            if _TOO_MANY_CONNECTIONS.match(str(error)):
                raise ThrottledError(self.cause(error)) from None
            raise

    def close(self) -> None:
        self._ftp.close()

    def begin_call(self) -> None:
        """Nothing is cached."""

    def is_bad_login(self, error: Exception) -> bool:
        return isinstance(error, ftplib.error_perm)

    def is_broken(self, error: Exception) -> bool:
        return not isinstance(error, ftplib.error_perm)

    def is_reply(self, error: Exception) -> bool:
        return isinstance(error, ftplib.Error)

    def is_full(self, error: Exception) -> bool:
        return self.is_reply(error) and (
            str(error).startswith(("452", "552")) or super().is_full(error)
        )

    def require(self, path: str, *, folder: bool) -> None:
        if folder:
            self._ftp.cwd(path)
        else:
            self.size(path)

    def list_folder(self, path: str) -> Listing:
        try:
            data = self._ftp.transfer(f"MLSD {path}")
        except ftplib.error_perm as error:
            if str(error).startswith(("500", "502")):
                raise NodeError(f"the server must support MLSD: {self.cause(error)}") from None
            raise
        with data, data.makefile("rb") as stream:
            *lines, rest = stream.read().decode(self._ftp.encoding, "replace").split("\n")
            data.finish()
        reply = self._ftp.voidresp()
        sent = re.search(r"(\d+) matches total", reply)
        if rest or (sent and int(sent[1]) > len(lines)):
            raise EOFError("a listing was cut short")
        if lines and lines[0].strip() and "type=" not in lines[0].lower():
            raise NodeError("its answer to MLSD does not tell files from folders")
        return Listing([child for line in lines if (child := _parse(line))], len(lines), reply)

    def size(self, path: str) -> int:
        return int(self._ftp.voidcmd(f"SIZE {path}")[3:])

    def read(self, path: str, start: int, length: int) -> bytes:
        size = self.size(path)
        wanted = min(length, size - start)
        if wanted <= 0:
            return b""
        value = b""
        with (
            self._ftp.transfer(f"RETR {path}", start) as data,
            data.makefile("rb") as stream,
            suppress(ConnectionError),  # the reply says why
        ):
            value = stream.read(wanted)
            if start + len(value) == size:
                data.finish()
        if start + len(value) == size:
            with suppress(ftplib.error_temp, ftplib.error_perm):  # every byte is here
                self._ftp.voidresp()
            return value
        reply = self._ftp.after_early_end()
        if len(value) < wanted:
            if reply.startswith(("4", "5")):
                raise (ftplib.error_temp if reply[0] == "4" else ftplib.error_perm)(reply)
            raise EOFError("the transfer was cut short")
        return value

    def write(self, path: str, value: bytes) -> None:
        with self._ftp.transfer(f"STOR {path}") as data:
            try:
                data.sendall(value)
            except TimeoutError:
                raise
            except OSError:  # a server that is full hangs up, and says why in its reply
                data.close()
                self._ftp.voidresp()
                raise
            data.finish()
        self._ftp.voidresp()

    def copy(self, source: str, target: str) -> None:
        raise NotImplementedError

    def rename(self, source: str, target: str) -> None:
        self._ftp.rename(source, target)

    def remove(self, path: str) -> None:
        self._ftp.delete(path)

    def make_folder(self, path: str) -> None:
        self._ftp.mkd(path)

    def remove_folder(self, path: str) -> None:
        self._ftp.rmd(path)


def _parse(line: str) -> Child | None:
    """None for the folder itself, its parent, and the rest of a name that holds a line break."""
    text, _, name = line.removesuffix("\r").partition(" ")
    facts = dict(fact.partition("=")[::2] for fact in text.lower().split(";"))
    if "type" not in facts or not name:
        return None
    if name in (".", "..") or facts["type"] in ("cdir", "pdir"):
        return None
    try:
        modified = datetime.strptime(facts.get("modify", "")[:14], "%Y%m%d%H%M%S")
    except ValueError:
        modified = None
    return Child(name, facts["type"] == "dir", int(facts.get("size", 0)), nanoseconds(modified))
