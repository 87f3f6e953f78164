"""The background process that owns a cluster, so that the cluster outlives a command.

Commands reach it through a socket in the cluster's folder. No process id is ever written down:
it signals only its own children, and they die with it.
"""

import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ecstore.errors import reason
from ecstore.testing.servers import Cluster, S3Server, default_kind

SERVERS = 6
RECORD, LOCK, SOCKET, LOG = FILES = ("ecstore-cluster.json", "lock", "socket", "supervisor.log")

ACTIONS: dict[str, Callable[[S3Server], None]] = {
    "kill": S3Server.kill,
    "freeze": S3Server.freeze,
    "thaw": S3Server.thaw,
    "restart": S3Server.restart,
}

_PAUSE_SECONDS = 2.0
_ANSWER_SECONDS = 600.0


class ClusterError(Exception):
    """The cluster cannot do what it was asked."""


class NotUpError(ClusterError):
    """No supervisor listens in the folder."""


class Seen(NamedTuple):
    kind: str
    endpoint: str
    state: str


def launch(folder: Path) -> bool:
    """Start a supervisor unless the folder has one, and return whether it was started."""
    with open(folder / LOCK, "a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        # It inherits the lock, and a socket that already listens, so there is nothing to wait for.
        with socket.socket(socket.AF_UNIX) as listener, open(folder / LOG, "ab") as log:
            (folder / SOCKET).unlink(missing_ok=True)
            with chdir(folder):  # a socket's whole path must be short
                listener.bind(SOCKET)
            os.chmod(folder / SOCKET, 0o600)
            listener.listen()
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, folder, str(listener.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[listener.fileno(), lock.fileno()],
                start_new_session=True,
            )
    return True


def ask(folder: Path, action: str, **arguments: Any) -> list[Seen]:
    """Have the supervisor act, and return how it left each server."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_ANSWER_SECONDS)
        try:
            with chdir(folder):
                connection.connect(SOCKET)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotUpError(f"no cluster is up in {folder}; start one with 'up'") from None
        try:
            _send(connection, {"action": action, **arguments})
            answer = _receive(connection)
        except (ConnectionError, ValueError):
            raise ClusterError(f"the cluster ended with no answer; see {folder / LOG}") from None
    if "error" in answer:
        raise ClusterError(answer["error"])
    return [Seen(*server) for server in answer["servers"]]


def shut_down(folder: Path) -> None:
    """End the servers and their supervisor, if they run, and wait until all have gone."""
    try:
        ask(folder, "down")
    except NotUpError:
        patience = fcntl.LOCK_NB
    else:
        patience = 0
    with suppress(FileNotFoundError), open(folder / LOCK) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | patience)
        except BlockingIOError:
            raise ClusterError("the cluster is just starting or ending; try again") from None


class _Supervisor:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._cluster: Cluster | None = None

    def serve(self, listener: socket.socket) -> None:
        """Until it is told to stop, or its socket is deleted and nobody could tell it to."""
        listener.settimeout(_PAUSE_SECONDS)
        own = os.stat(self._folder / SOCKET)
        try:
            while os.path.samestat(own, os.stat(self._folder / SOCKET)):
                with suppress(OSError, ValueError), listener.accept()[0] as connection:
                    connection.settimeout(_PAUSE_SECONDS)
                    if not self._answer(connection):
                        return
        finally:
            self._stop()

    def _answer(self, connection: socket.socket) -> bool:
        """Returns whether to go on."""
        request = _receive(connection)
        answer: dict[str, Any]
        try:
            self._act(**request)
            answer = {"servers": [(s.kind, s.endpoint, s.state) for s in self._cluster or ()]}
        except (OSError, RuntimeError, ClusterError) as error:
            answer = {"error": reason(error)}
        with suppress(OSError):  # the command may have been interrupted
            _send(connection, answer)
        return bool(request["action"] != "down")

    def _act(self, action: str, kind: str | None = None, nodes: list[int] | None = None) -> None:
        if action == "up":
            self._start(kind)
        elif action == "down":
            self._stop()
        elif self._cluster is None:
            raise ClusterError("the cluster has not started; run 'up'")
        else:
            for node in nodes or ():
                ACTIONS[action](self._cluster[node])

    def _start(self, kind: str | None) -> None:
        path = self._folder / RECORD
        record = _read_record(path)
        if kind and record.get("kind", kind) != kind:
            raise ClusterError(f"this cluster's data is {record['kind']}'s; 'down --wipe' drops it")
        kind = kind or record.get("kind") or default_kind()
        if self._cluster is None:
            self._cluster = Cluster(SERVERS, self._folder, kind=kind, ports=record.get("ports", ()))
            if not record:
                ports = [server.port for server in self._cluster]
                path.write_text(json.dumps({"kind": kind, "ports": ports}))
        self._cluster.start()

    def _stop(self) -> None:
        if self._cluster is not None:
            self._cluster.stop()


def _read_record(path: Path) -> dict[str, Any]:
    """Empty for a cluster that has never started."""
    with suppress(ValueError):
        match record := json.loads(path.read_text() or "null"):
            case None:
                return {}
            case {"kind": str(), "ports": [*ports]} if list(map(type, ports)) == [int] * SERVERS:
                return dict(record)
    raise ClusterError(f"{path} is damaged; 'down --wipe' starts afresh")


def _send(connection: socket.socket, message: dict[str, Any]) -> None:
    connection.sendall(json.dumps(message).encode() + b"\n")


def _receive(connection: socket.socket) -> Any:
    with connection.makefile("rb") as stream:
        return json.loads(stream.readline(2**20))


if __name__ == "__main__":
    os.chdir("/")  # so that it keeps no disk busy
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    _Supervisor(Path(sys.argv[1])).serve(socket.socket(fileno=int(sys.argv[2])))
