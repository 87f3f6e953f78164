"""An FTP connection that verifies TLS and reports its progress. fsspec's does neither."""

import ftplib
import os
import socket
import ssl
from contextlib import suppress
from typing import Any

from ecstore.nodes.base import NodeError, Timeouts
from ecstore.nodes.sockets import WatchedSocket

_PLAIN = ("", "none", "false", "no", "off", "0")
_EXPLICIT = ("explicit", "true", "yes", "on", "1")
_IMPLICIT = ("implicit", "tls", "sslv23", "tlsv1", "tlsv1_1", "tlsv1_2")  # all but one are fsspec's
_WRONG_NAME = (62, 64)  # OpenSSL's codes for a host name and an IP address
_OUT_OF_DATE = (9, 10)
_MAX_REPLIES = 32
_LATE_REPLY_SECONDS = 1.0


class DataSocket(WatchedSocket):
    def finish(self) -> None:
        """End the transfer here, and wait for the server's end, while the kernel still sends."""
        try:
            if isinstance(self.inner, ssl.SSLSocket):
                self._wait_for(ssl.SSLSocket.unwrap, self.inner)
            else:
                self.inner.shutdown(socket.SHUT_WR)
                self.recv(1)
        except TimeoutError:
            raise
        except OSError:  # many servers just hang up, and their reply tells how it went
            pass


class FtpClient(ftplib.FTP):
    """Takes the settings of fsspec's `FTPFileSystem`, and `ca_file` and `tls_hostname`."""

    _control: Any
    _always_replies = True

    def __init__(self, settings: dict[str, Any], timeouts: Timeouts) -> None:
        super().__init__(timeout=timeouts.read, encoding=settings.get("encoding", "utf-8"))
        self._mode = str(settings.get("tls", "")).lower()
        if self._mode not in (*_PLAIN, *_EXPLICIT, *_IMPLICIT):
            raise NodeError('the setting tls must be true, false or "implicit"')
        self._tls = None if self._mode in _PLAIN else _tls_context(settings.get("ca_file"))
        self.host, self.port = settings["host"], int(settings.get("port", 21))
        self._tls_hostname = settings.get("tls_hostname") or self.host
        try:
            self._open(float(settings.get("timeout") or timeouts.connect))
            self.login(
                *(str(settings.get(name) or "") for name in ("username", "password", "acct"))
            )
            if self._tls:
                self.voidcmd("PBSZ 0")
                self.voidcmd("PROT P")
            self.voidcmd("TYPE I")
        except BaseException:
            self.close()
            raise

    def transfer(self, command: str, start: int | None = None) -> DataSocket:
        connection = self.transfercmd(command, start)
        if self._tls:  # servers demand the same session, as proof that it is the same client
            connection = self._secure(connection, self._control.session)
        return DataSocket(connection)

    def after_early_end(self) -> str:
        """Get back in step after a download that did not reach its end. Returns the reply, if any.

        Servers send one reply or two, and Pure-FTPd often none. So ask something that has an
        answer of its own, and read up to that.
        """
        replies: list[str] = []
        self.putcmd("PWD")
        for _ in range(_MAX_REPLIES):
            reply = self.getmultiline()
            if reply.startswith("257"):
                if replies or not (late := self._late_reply()):
                    return replies[0] if replies else ""
                replies.append(late)
                self.putcmd("PWD")
            elif reply.startswith("500"):  # it was still sending, and took no commands
                self.putcmd("PWD")
            else:
                replies.append(reply)
        raise EOFError("the server did not end a transfer")

    def _late_reply(self) -> str:
        """A server that takes commands during a transfer may notice its end only afterwards."""
        if self._always_replies:
            self._control.settimeout(_LATE_REPLY_SECONDS)
            try:
                return self.getmultiline()
            except TimeoutError:
                self._always_replies = False
            finally:
                self._control.settimeout(self.timeout)
        return ""

    def _open(self, connect_seconds: float) -> None:
        connection = socket.create_connection((self.host, self.port), connect_seconds)
        connection.settimeout(self.timeout)
        self.af = connection.family
        self._set_control(self._secure(connection) if self._mode in _IMPLICIT else connection)
        self.welcome = self.getresp()
        if self._mode in _EXPLICIT:
            try:
                self.voidcmd("AUTH TLS")
            except ftplib.error_perm as error:
                raise NodeError(f"the server does not offer TLS: {error}") from None
            if self.file:
                self.file.close()
            connection.settimeout(self.timeout)
            self._set_control(self._secure(connection))

    def _set_control(self, connection: socket.socket) -> None:
        watched: Any = WatchedSocket(connection)
        self.sock = self._control = watched
        self.file = watched.makefile("r", encoding=self.encoding, errors="replace")

    def _secure(self, plain: socket.socket, session: ssl.SSLSession | None = None) -> socket.socket:
        assert self._tls
        with suppress(OSError):  # the handshake's small packets would each wait 40 ms
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            return self._tls.wrap_socket(plain, server_hostname=self._tls_hostname, session=session)
        except ssl.SSLCertVerificationError as error:
            raise NodeError(self._certificate_problem(error)) from None
        except ssl.SSLError as error:
            if error.reason == "WRONG_VERSION_NUMBER" and self.sock is None:
                raise NodeError(
                    "this port does not start with TLS: for explicit TLS, set tls to true"
                ) from None
            raise

    def _certificate_problem(self, error: ssl.SSLCertVerificationError) -> str:
        if error.verify_code in _WRONG_NAME:
            return (
                f"its TLS certificate is not for {self._tls_hostname}: "
                "set tls_hostname to the name that it is for"
            )
        advice = "" if error.verify_code in _OUT_OF_DATE else ": for a private CA, set ca_file"
        return f"its TLS certificate is not trusted ({error.verify_message}){advice}"


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file and os.path.expanduser(ca_file))
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise NodeError(f"cannot use the ca_file {ca_file}: {cause}") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so the server's own certificate will do
    return context
