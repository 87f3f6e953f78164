"""An FTP server in this process, with the limits and faults of other servers, and TLS."""

import errno
import ipaddress
import logging
import os
import threading
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.filesystems import AbstractedFS
from pyftpdlib.handlers import FTPHandler, TLS_FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from tests.support.remotes import PASSWORD, USER

logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())


def certificate(path, name="127.0.0.1", days=1):
    """Writes a self-signed certificate and its key to one file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    host = x509.IPAddress(ipaddress.ip_address(name)) if name[0].isdigit() else x509.DNSName(name)
    dates = now - timedelta(days=9), now + timedelta(days=days)
    signed = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, *dates)
        .add_extension(x509.SubjectAlternativeName([host]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(signed.public_bytes(pem) + secret)
    return str(path)


class _FailingFile:
    def __init__(self, file, number):
        self.file, self.number = file, number

    def __getattr__(self, name):
        return getattr(self.file, name)

    def read(self, _):
        raise OSError(self.number, os.strerror(self.number))

    write = read


class _Files(AbstractedFS):
    def chdir(self, path):
        os.listdir(path)  # the real one would move this whole process
        self.cwd = self.fs2ftp(path)

    def listdir(self, path):
        rig = self.cmd_channel.rig
        if os.path.basename(path) in rig.unreadable:
            raise PermissionError(errno.EACCES, "Permission denied")
        rig.before_listing()
        names = [name for name in os.listdir(path) if rig.shows_hidden or name[0] != "."]
        names = sorted(names, reverse=True)[: rig.cap]
        self.cmd_channel.ending = rig.endings[len(names) == rig.cap].format(len(names))
        return names

    def open(self, filename, mode):
        file, number = super().open(filename, mode), self.cmd_channel.rig.file_error
        return _FailingFile(file, number) if number else file


class _Faults:
    ending = None
    use_sendfile = False
    auth_failed_timeout = 0
    unicode_errors = "surrogateescape"

    def pre_process_command(self, line, command, argument):
        self.rig.commands.append(command)
        if refusal := self.rig.refusals.get(command):
            self.respond(refusal)
        else:
            super().pre_process_command(line, command, argument)

    def respond(self, text, *more, **options):
        if text.startswith("226") and self.ending:
            text, self.ending = self.ending, None
        if text.startswith("426") and self.rig.after_early_end is not None:
            for reply in self.rig.after_early_end:
                super().respond(reply)
            return
        if text.startswith("426 None"):  # pyftpdlib loses the cause
            text = f"426 {os.strerror(self.rig.file_error)}"
        super().respond(text, *more, **options)


class _Implicit(TLS_FTPHandler):
    def handle(self):
        self.secure_connection(self.ssl_context)

    def handle_ssl_established(self):
        super().handle()


class FtpRig:
    """Serves `data`. Its attributes may be changed while it runs."""

    def __init__(self, data, tls=None, certfile=None):
        self.data = data
        self.cap = None
        self.endings = ("226 Done", "226 Done")
        """The replies to a listing that is whole, and to one at the cap. `{}` is its length."""
        self.shows_hidden = True
        self.unreadable = ()
        self.file_error = None
        self.after_early_end = None
        """The replies to a download that the client broke off."""
        self.refusals = {}
        self.commands = []
        self.before_listing = lambda: None
        data.mkdir()
        self.users = DummyAuthorizer()
        self.users.add_user(USER, PASSWORD, str(data), perm="elradfmw")
        base = {None: FTPHandler, "explicit": TLS_FTPHandler, "implicit": _Implicit}[tls]
        fields = {"rig": self, "authorizer": self.users, "abstracted_fs": _Files}
        fields |= {"certfile": certfile, "ssl_context": None}
        fields |= {"tls_control_required": True, "tls_data_required": True}
        self.server = FTPServer(
            ("127.0.0.1", 0), type("Handler", (_Faults, base), fields), IOLoop()
        )
        self.port = self.server.address[1]
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def url(self, path):
        return f"ftp://{USER}@127.0.0.1:{self.port}/{path}"

    def stop(self):
        self._stopped.set()
        self._thread.join()

    def _serve(self):
        while not self._stopped.is_set():
            self.server.ioloop.loop(0.02, blocking=False)
        self.server.close_all()
