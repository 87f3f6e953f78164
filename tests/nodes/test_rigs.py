"""The servers, the proxy and the faulty nodes that other tests rely on."""

import http.client
import os
import signal
import socket
import subprocess
import sys
import time
from asyncio import run
from contextlib import closing

import pytest

from ecstore.nodes.base import Listed, NodeError, NodeUnreachableError, Timeouts
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed, read, write
from ecstore.testing.servers import Cluster, S3Server
from tests.support.memory import FaultyNode, MemoryNode
from tests.support.proxy import Proxy, Response, Stall


def test_a_server_is_frozen_killed_and_restarted(tmp_path):
    with S3Server(None, tmp_path) as server:
        node = open_node(server.url("bucket"))
        run(node.create())
        run(node.write("a", [bytes(100_000)]))
        server.freeze()
        with pytest.raises(NodeUnreachableError, match="timed out"):
            read(open_node(node.url, Timeouts(1, 0.1)), "a")
        server.thaw()
        assert listed(node) == ["a"]
        server.kill()
        with pytest.raises(NodeUnreachableError, match="refused"):
            listed(node)
        server.restart()
        assert read(node, "a") == bytes(100_000)
    assert not server.running


def test_a_cluster_has_separate_servers_and_revives_them(tmp_path):
    with Cluster(3, tmp_path, kind="rclone") as cluster:
        cluster[0].kill()
        cluster[1].freeze()
        cluster.start()
        assert [run(open_node(url).create()) for url in cluster.urls("bucket")] == [True] * 3
    assert not any(server.running for server in cluster)


def test_a_frozen_server_dies_with_its_parent(tmp_path):
    script = (
        "import sys; from ecstore.testing.servers import S3Server;"
        "server = S3Server('rclone', sys.argv[1]); server.start(); server.freeze();"
        "print(server.port, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as parent:
        port = int(parent.stdout.readline())
        os.kill(parent.pid, signal.SIGKILL)
    with pytest.raises(ConnectionError):
        for _ in range(100):
            socket.create_connection(("127.0.0.1", port)).close()
            time.sleep(0.1)


def test_an_unknown_kind_of_server(tmp_path):
    with pytest.raises(ValueError, match="known: seaweedfs, rclone, minio"):
        S3Server("ceph", tmp_path)


def test_the_proxy_counts_every_byte(rclone_server):
    sent = (
        b"GET /b/a%2Bb?x=1&y HTTP/1.1\r\nHost: h\r\nRange: bytes=1-2\r\nConnection: close\r\n\r\n"
    )
    with Proxy(rclone_server.endpoint, lambda _: Stall(0.05)) as proxy:
        start = time.monotonic()
        with socket.create_connection(("127.0.0.1", int(proxy.endpoint.split(":")[2]))) as client:
            client.sendall(sent)
            received = b"".join(iter(lambda: client.recv(4096), b""))
    assert time.monotonic() - start >= 0.05
    (entry,) = proxy.log
    assert (entry.method, entry.path, entry.query) == ("GET", "/b/a+b", {"x": "1", "y": ""})
    assert (entry.range, entry.status) == ("bytes=1-2", int(received.split()[1]))
    assert (entry.request_bytes, entry.response_bytes) == (len(sent), len(received))


def test_the_proxy_passes_chunked_bodies():
    with (
        Proxy("http://127.0.0.1:1", lambda _: Response(200, b"fine")) as server,
        Proxy(server.endpoint) as proxy,
        closing(http.client.HTTPConnection(proxy.endpoint.removeprefix("http://"))) as client,
    ):
        for _ in range(2):
            client.request("PUT", "/a", iter([b"one", b"two"]))
            assert client.getresponse().read() == b"fine"
    assert server.log == proxy.log


def test_a_memory_node_has_a_clock_pages_and_a_seeded_order():
    def first_page(seed):
        node = MemoryNode(clock=lambda: 7, page_size=5, seed=seed)
        write(node, *"abcdefghij")
        return run(node.list("", details=True)).keys

    assert first_page(None) == [Listed(key, 1, 7) for key in "abcde"]
    assert first_page(1) == first_page(1) != first_page(2)


def test_faults_before_and_after_a_request():
    async def fail_on_b(operation, key):
        if key == "b":
            raise NodeError(operation)

    inner = MemoryNode()
    with pytest.raises(NodeError, match="write"):
        write(FaultyNode(inner, before=fail_on_b), "b")
    assert listed(inner) == []
    with pytest.raises(NodeError, match="write"):
        write(FaultyNode(inner, after=fail_on_b), "b")
    write(inner, "a", "c")
    with pytest.raises(NodeError, match="delete"):
        run(FaultyNode(inner, before=fail_on_b).delete(["a", "b", "c"]))
    assert listed(inner) == ["b", "c"]


def test_a_faulty_node_passes_its_anchor_on():
    node = FaultyNode(MemoryNode())
    node.anchor = "marker"
    with pytest.raises(NodeUnreachableError, match="marker"):
        write(node, "a")
