"""Real SFTP and FTP servers on loopback, and an object store of fsspec's kind."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime

import fsspec

USER, PASSWORD = "tester", "hush-1234"
SETTINGS = {
    "ftp": {"password": PASSWORD},
    "sftp": {"password": PASSWORD, "allow_agent": False, "look_for_keys": False},
}


class FileServer:
    """pyftpdlib for `ftp`, and rclone for `sftp`. Both serve the folder `data`."""

    def __init__(self, kind, root):
        self.kind, self.root, self.data = kind, root, root / "data"
        self.data.mkdir(parents=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.process = None
        self.authorized_keys = ""

    def url(self, path):
        return f"{self.kind}://{USER}@127.0.0.1:{self.port}/{path}"

    def client(self):
        """Changes must go through the server, since rclone caches its folders."""
        options = {"host": "127.0.0.1", "port": self.port, "username": USER}
        return fsspec.filesystem(self.kind, skip_instance_cache=True, **options)

    def start(self):
        with (self.root / "server.log").open("ab") as log:
            self.process = subprocess.Popen(self._command(), stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            assert self.process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def _command(self):
        if self.kind == "ftp":
            options = f"-i 127.0.0.1 -p {self.port} -w -u {USER} -P {PASSWORD}"
            return [sys.executable, "-m", "pyftpdlib", *options.split(), "-d", self.data]
        path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
        options = (
            f"serve sftp --addr 127.0.0.1:{self.port} --user {USER} --pass {PASSWORD} "
            f"--config /dev/null --authorized-keys={self.authorized_keys} --cache-dir"
        )
        return [shutil.which("rclone", path=path), *options.split(), self.root, self.data]


class Relay:
    """Passes connections on to a loopback port, each at `rate` bytes a second either way."""

    def __init__(self, target, rate=10**9):
        self.target, self.rate = target, rate
        self.most = 100
        """It hangs up on more connections than this."""
        self.moving = threading.Event()
        self.moving.set()
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        # A small buffer, so that bytes are acknowledged only as they are passed on.
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.moving.set()
        for each in (self._listener, *self._sockets):
            with suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                if len(self._sockets) >= 2 * self.most:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self.target))
                self._sockets += near, far
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            while data := source.recv(4096):
                time.sleep(len(data) / self.rate)
                self.moving.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


class ObjectStore(fsspec.AbstractFileSystem):
    """Stands in for gcsfs and adlfs: buckets of flat keys, with no rename."""

    protocol = "gs"
    buckets = {}  # noqa: RUF012 (shared by all connections)

    def _split(self, path):
        bucket, _, key = path.partition("/")
        if bucket not in self.buckets:
            raise FileNotFoundError(path)
        return self.buckets[bucket], key

    def mkdir(self, path, **options):
        assert "/" not in path
        self.buckets[path] = {}

    def rmdir(self, path):
        del self.buckets[path]

    def info(self, path):
        if not self._split(path)[1]:
            return {"name": path, "type": "directory", "size": 0}
        return self._describe(path, self.cat_file(path))

    def ls(self, path, detail=True):
        objects, key = self._split(path)
        prefix, found = key and key + "/", {}
        for name, value in objects.copy().items():
            if name.startswith(prefix):
                child, slash, _ = name.removeprefix(prefix).partition("/")
                kind = {"type": "directory"} if slash else {}
                found[child] = self._describe(f"{path}/{child}", value) | kind
        if key and not found:
            raise FileNotFoundError(path)
        return list(found.values())

    def cat_file(self, path, start=None, end=None):
        objects, key = self._split(path)
        if (value := objects.get(key)) is None:
            raise FileNotFoundError(path)
        return value[start:end]

    def pipe_file(self, path, value):
        objects, key = self._split(path)
        objects[key] = value

    def cp_file(self, source, target):
        self.pipe_file(target, self.cat_file(source))

    def rm_file(self, path):
        objects, key = self._split(path)
        if objects.pop(key, None) is None:
            raise FileNotFoundError(path)

    def _describe(self, path, value):
        return {"name": path, "type": "file", "size": len(value), "mtime": datetime.now(UTC)}
