"""Real S3 servers on loopback ports, to kill, freeze and restart. POSIX only."""

import errno
import http.client
import os
import random
import shutil
import signal
import socket
import subprocess
import sysconfig
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Literal, Self

ACCESS_KEY = "testkey"
SECRET_KEY = "testsecret123"

CLIENT_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": ACCESS_KEY,
    "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
"""What a client of these servers needs, once the user's own `AWS_` variables are unset."""

_HOST = "127.0.0.1"
_BINARIES = {"seaweedfs": ("weed",), "rclone": ("rclone",), "minio": ("minio", "silo")}
_WEED_SERVICES = ("s3", "master", "volume", "filer", "admin")
_GRPC_OFFSET = 10000
_PORT_BLOCKS = range(11000, 21000, 10)  # with the gRPC ports, below the ephemeral range
_START_SECONDS = 90.0
_SETTINGS = ("AWS_", "MINIO_", "RCLONE_", "WEED_")


def default_kind() -> str:
    """MinIO where its binary is installed, and otherwise SeaweedFS."""
    return "minio" if _find_binary("minio") else "seaweedfs"


class S3Server:
    """One server, which keeps its data under `directory` and accepts `ACCESS_KEY`.

    `kind` is "seaweedfs", "rclone", "minio", or None for the default. The endpoint stays the same
    until `stop`; pass an earlier server's `port` to have its endpoint again. The server dies with
    this process, however that ends.
    """

    def __init__(
        self, kind: str | None, directory: str | os.PathLike[str], *, port: int | None = None
    ) -> None:
        self.kind = kind or default_kind()
        if self.kind not in _BINARIES:
            raise ValueError(f"unknown kind of server {kind!r}; known: {', '.join(_BINARIES)}")
        binary = _find_binary(self.kind)
        if binary is None:
            hint = "; pip install 'ecstore[testing]'" if self.kind == "seaweedfs" else ""
            raise FileNotFoundError(f"no {_BINARIES[self.kind][0]!r} program is on PATH{hint}")
        self._binary = binary
        self.directory = Path(directory).absolute()
        self.port, self._reservation = _reserve_ports(port)
        self.endpoint = f"http://{_HOST}:{self.port}"
        self._server: subprocess.Popen[bytes] | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._frozen = False

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.callback(self.stop)
            self.start()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def url(self, bucket: str, prefix: str = "") -> str:
        """The URL of a node on this server."""
        return node_url(self.endpoint, bucket, prefix)

    @property
    def running(self) -> bool:
        return self._server is not None and self._server.poll() is None

    @property
    def state(self) -> Literal["up", "frozen", "down"]:
        if not self.running:
            return "down"
        return "frozen" if self._frozen else "up"

    def start(self) -> None:
        """Start the server unless it is running, and wait until it serves."""
        self._launch()
        self._wait_until_ready()

    def kill(self) -> None:
        """End the server at once, as a crash would. Its data stays."""
        for process in (self._server, self._watchdog):
            if process is not None:
                with process:
                    process.kill()
        if self._server is not None and self.kind == "seaweedfs":
            self._remove_weed_sockets()
        self._server = self._watchdog = None
        self._frozen = False

    def freeze(self) -> None:
        """Suspend the server: connections are accepted and never answered."""
        pid = self._pid()
        os.kill(pid, signal.SIGSTOP)
        self._frozen = True
        if hasattr(os, "waitid"):  # the signal takes a moment to reach every thread
            os.waitid(os.P_PID, pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        os.kill(self._pid(), signal.SIGCONT)
        self._frozen = False

    def restart(self) -> None:
        """Kill the server if it runs, and start it on the same data and endpoint."""
        self.kill()
        self.start()

    def stop(self) -> None:
        """Kill the server and give up its ports."""
        self.kill()
        self._reservation.close()

    def _pid(self) -> int:
        """It is this process's child and not yet reaped, so the id cannot be another's."""
        if self._server is None or not self.running:
            raise RuntimeError(f"the server at {self.endpoint} is not running")
        return self._server.pid

    def _launch(self) -> None:
        if self.running:
            self.thaw()
            return
        self.kill()
        _require_free(self.port)  # or another program's answers would pass for this server's
        (self.directory / "data").mkdir(parents=True, exist_ok=True)
        # The watchdog's pipe closes when this process dies. It then kills its own process group,
        # which holds only itself and the server.
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", "trap '' HUP; read _; kill -s KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        with open(self.directory / "server.log", "ab") as log:
            self._server = subprocess.Popen(
                [self._binary, *self._arguments()],
                env=self._environment(),
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._watchdog.pid,
            )

    def _arguments(self) -> list[str]:
        data, address = str(self.directory / "data"), f"{_HOST}:{self.port}"
        if self.kind == "minio":
            return ["server", "--quiet", "--address", address, data]
        if self.kind == "rclone":
            options = f"--addr {address} --auth-key {ACCESS_KEY},{SECRET_KEY} --config /dev/null"
            return ["serve", "s3", data, *options.split()]
        options = (
            f"-ip={_HOST} -ip.bind={_HOST} -master.telemetry=false -webdav=false -admin.ui=false "
            "-s3.port.iceberg=0 -s3.port.lance=0 -s3.iam=false -volume.preStopSeconds=0 "
            "-volume.max=1000 -master.volumeSizeLimitMB=64 -s3.autoCreateBucket=false"
        )
        for port, service in enumerate(_WEED_SERVICES, self.port):
            options += f" -{service}.port={port} -{service}.port.grpc={port + _GRPC_OFFSET}"
        return ["mini", f"-dir={data}", *options.split()]

    def _environment(self) -> dict[str, str]:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(_SETTINGS)}
        if self.kind == "minio":
            return inherited | {
                "MINIO_ROOT_USER": ACCESS_KEY,
                "MINIO_ROOT_PASSWORD": SECRET_KEY,
                "MINIO_ACCESS_KEY": ACCESS_KEY,
                "MINIO_SECRET_KEY": SECRET_KEY,
                "MINIO_UPDATE": "off",
                "MINIO_BROWSER": "off",
            }
        return inherited | CLIENT_ENVIRONMENT

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready():
            if not self.running or time.monotonic() > deadline:
                self.kill()
                log = (self.directory / "server.log").read_text(errors="replace")
                raise RuntimeError(f"{self.kind} did not start; its log ends:\n{log[-2000:]}")
            time.sleep(0.05)

    def _is_ready(self) -> bool:
        try:
            if self.kind == "minio":
                return _get(self.port, "/minio/health/ready")[0] == 200
            if _get(self.port, "/")[0] >= 500:
                return False
            # SeaweedFS answers before its master has heard from its volume server.
            return self.kind == "rclone" or b'"Url"' in _get(self.port + 1, "/dir/status")[1]
        except (OSError, http.client.HTTPException):
            return False

    def _remove_weed_sockets(self) -> None:
        for port in _ports(self.port):
            for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                with suppress(OSError):
                    path.unlink()


class Cluster:
    """Separate servers, started side by side."""

    def __init__(
        self,
        count: int,
        directory: str | os.PathLike[str],
        *,
        kind: str | None = None,
        ports: Sequence[int] = (),
    ) -> None:
        self.servers = [
            S3Server(kind, Path(directory, f"server{i}"), port=ports[i] if ports else None)
            for i in range(count)
        ]

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.callback(self.stop)
            self.start()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __len__(self) -> int:
        return len(self.servers)

    def __iter__(self) -> Iterator[S3Server]:
        return iter(self.servers)

    def __getitem__(self, index: int) -> S3Server:
        return self.servers[index]

    def urls(self, bucket: str, prefix: str = "") -> list[str]:
        """One node on each server."""
        return [server.url(bucket, prefix) for server in self]

    def start(self) -> None:
        """Bring every server up, thawing or restarting those that need it."""
        for server in self:
            server._launch()
        for server in self:
            server._wait_until_ready()

    def stop(self) -> None:
        for server in self:
            server.stop()


def node_url(endpoint: str, bucket: str, prefix: str = "") -> str:
    return f"s3://{bucket}/{prefix}".rstrip("/") + f"?endpoint={endpoint}"


def _find_binary(kind: str) -> str | None:
    """Looks beside this Python too, so that its environment need not be activated."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    return next(filter(None, (shutil.which(name, path=path) for name in _BINARIES[kind])), None)


def _ports(first: int) -> list[int]:
    ports = range(first, first + len(_WEED_SERVICES))
    return [*ports, *(port + _GRPC_OFFSET for port in ports)]


def _reserve_ports(wanted: int | None) -> tuple[int, socket.socket]:
    if wanted is not None:
        return wanted, _reserve_block(wanted)
    for first in random.SystemRandom().sample(_PORT_BLOCKS, len(_PORT_BLOCKS)):
        with suppress(OSError):
            return first, _reserve_block(first)
    raise RuntimeError("no block of loopback ports is free")


def _reserve_block(first: int) -> socket.socket:
    """Claim a free block by listening on its last port, which shuts out other test processes."""
    with ExitStack() as undo:
        reservation = undo.enter_context(_listen(first + _PORT_BLOCKS.step - 1))
        _require_free(first)
        undo.pop_all()
    return reservation


def _require_free(first: int) -> None:
    for port in _ports(first):
        _listen(port).close()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        raise OSError(error.errno, f"another program is using port {port}") from None


def _get(port: int, path: str) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection(_HOST, port, timeout=2)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
