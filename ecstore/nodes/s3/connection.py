"""Puts a boto3 client's connections on sockets that report their progress."""

import socket
from typing import Any

from botocore import awsrequest

from ecstore.nodes.sockets import WatchedSocket


def watch_connections(client: Any, idle_seconds: float) -> None:
    """Call before the first request. botocore has no public way to choose the connection class."""

    def watched(pool: Any) -> type:
        class Connection(pool.ConnectionCls):  # type: ignore[misc]
            def connect(self) -> None:
                super().connect()
                if isinstance(self.sock, socket.socket):  # not TLS inside a proxy's TLS
                    self.sock: Any = WatchedSocket(self.sock)
                self.sock.settimeout(idle_seconds)

            def request(self, *args: Any, **options: Any) -> Any:
                # urllib3 would send a body under the connect timeout, too short for a full line.
                if self.sock is None:
                    self.connect()
                self.timeout = idle_seconds
                return super().request(*args, **options)

        return type(pool.__name__, (pool,), {"ConnectionCls": Connection})

    client._endpoint.http_session._pool_classes_by_scheme.update(
        http=watched(awsrequest.AWSHTTPConnectionPool),
        https=watched(awsrequest.AWSHTTPSConnectionPool),
    )
