"""What an S3 node says of TLS, proxies and connections, on real sockets on loopback."""

import base64
import os
import select
import socket
import socketserver
import ssl
import threading
from asyncio import run
from contextlib import ExitStack, suppress

import pytest

from ecstore.nodes.base import NodeError, NodeUnreachableError, Timeouts, TransientNodeError
from ecstore.nodes.progress import listener
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed, read
from tests.support.ftp import certificate
from tests.support.proxy import Response
from tests.support.s3 import VALUE, fails, requests


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith(("_proxy", "_ca_bundle")):
            monkeypatch.delenv(name)


@pytest.fixture
def serve():
    """Runs a function on each connection to a port, and gives the port's `host:port`."""
    with ExitStack() as stack:

        def serve(handle):
            def quietly(connection, *_):
                with suppress(OSError):
                    handle(connection)

            server = stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), quietly))
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            return f"127.0.0.1:{server.server_address[1]}"

        yield serve


@pytest.fixture
def secure(node, proxy, serve):
    """Gives the URL of `node` behind a TLS server with a certificate."""

    def secure(path):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(path)

        def handle(connection):
            with context.wrap_socket(connection, server_side=True) as inner:
                relay(inner, proxy.endpoint)

        return node.url.replace(proxy.endpoint, f"https://{serve(handle)}")

    return secure


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def relay(client, address):
    with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2]))) as server:
        while True:
            for source in select.select([client, server], [], [])[0]:
                if not (data := source.recv(1 << 16)):
                    return
                (server if source is client else client).sendall(data)


def test_a_profile_trusts_its_own_ca_and_transfers_are_watched(secure, tmp_path, monkeypatch):
    url = secure(certificate(tmp_path / "ca.pem"))
    (tmp_path / "config").write_text(
        f"[profile own]\nca_bundle = {tmp_path}/ca.pem\n"
        "aws_access_key_id = testkey\naws_secret_access_key = testsecret123\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    fails(open_node(url).list(""), NodeUnreachableError, "not trusted.*ca_bundle.*AWS_CA_BUNDLE")
    node, moved = open_node(f"{url}&profile=own"), []
    for request in requests(node):
        run(request())

    async def round_trip():
        listener.set(moved.append)
        await node.write("w", [VALUE])
        return await node.read("w", 0, len(VALUE))

    assert run(round_trip()) == VALUE
    assert sum(moved) > 2 * len(VALUE)


def test_each_tls_failure_is_named(node, secure, tmp_path, monkeypatch):
    good = secure(certificate(tmp_path / "good.pem"))
    (tmp_path / "empty.pem").write_text("not a certificate\n")
    for url, bundle, message in [
        (secure(certificate(tmp_path / "other.pem", "127.0.0.2")), "other", "another host name"),
        (secure(certificate(tmp_path / "old.pem", days=-1)), "old", "has expired"),
        (good, "other", "not trusted"),
        (good, "missing", "CA bundle is missing"),
        (good, "empty", "holds no certificate"),
    ]:
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / f"{bundle}.pem"))
        for request in requests(open_node(url))[:3]:
            fails(request(), NodeUnreachableError, message)


def test_https_to_a_plain_port(rclone_server):
    node = open_node(rclone_server.url("bucket").replace("http:", "https:"))
    fails(node.list(""), NodeUnreachableError, "does not speak it")


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_refused_and_unanswered_connections(scheme, closed_port):
    refusing = open_node(f"s3://bucket?endpoint={scheme}://{closed_port}")
    for request in requests(refusing):
        fails(request(), NodeUnreachableError, "^connection refused$")
    with socket.create_server(("127.0.0.1", 0), backlog=0) as server:
        url = f"s3://bucket?endpoint={scheme}://127.0.0.1:{server.getsockname()[1]}"
        node = open_node(url, Timeouts(connect=0.2, read=0.2))
        fails(node.list(""), NodeUnreachableError, "^timed out waiting")  # which fills the backlog
        fails(node.list(""), NodeUnreachableError, "^timed out connecting$")


def test_a_failed_look_up_is_both_worth_a_retry_and_an_outage(node, monkeypatch):
    def fail(*_):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    with monkeypatch.context() as patch, pytest.raises(NodeError, match="unknown host") as caught:
        patch.setattr(socket, "getaddrinfo", fail)
        run(open_node(node.url).list(""))
    assert isinstance(caught.value, TransientNodeError)
    assert isinstance(caught.value, NodeUnreachableError)


def test_a_proxy_tunnels_tls_once_it_has_its_password(secure, serve, tmp_path, monkeypatch):
    url = secure(certificate(tmp_path / "ca.pem"))

    def tunnel(client):
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += client.recv(1) or b"\r\n\r\n"
        logins = {b"me:testsecret": 200, b"guest:testsecret": 403}
        status = next((s for login, s in logins.items() if base64.b64encode(login) in head), 407)
        client.sendall(b"HTTP/1.1 %d testkey\r\n\r\n" % status)
        if status == 200:
            relay(client, head.split()[1].decode())

    address = serve(tunnel)
    for login, message in [("", "wants a password"), ("guest:testsecret@", r"would not.*\(403\)")]:
        monkeypatch.setenv("https_proxy", f"http://{login}{address}")
        fails(open_node(url).list(""), NodeUnreachableError, message)
    monkeypatch.setenv("https_proxy", f"http://me:testsecret@{address}")
    fails(open_node(url).list(""), NodeUnreachableError, "not trusted")
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    node = open_node(url)
    run(node.write("a", [VALUE]))
    assert read(node, "a") == VALUE


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_dead_proxy_is_not_a_dead_server(node, proxy, closed_port, monkeypatch, scheme):
    monkeypatch.setenv(f"{scheme}_proxy", f"http://{closed_port}")
    other = open_node(node.url.replace("http:", f"{scheme}:"))
    fails(other.list(""), NodeUnreachableError, "cannot reach the HTTP proxy")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert listed(open_node(node.url)) == ["v"]


def test_the_profile_may_put_the_bucket_in_the_host_name(proxy, tmp_path, monkeypatch):
    (tmp_path / "config").write_text("[default]\ns3 =\n  addressing_style = virtual\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("http_proxy", proxy.endpoint)
    proxy.rule = lambda _: Response(407)
    node = open_node("s3://bucket?endpoint=http://localhost:1")
    fails(node.list(""), NodeUnreachableError, "proxy wants a password")
    assert proxy.log[0].headers["host"] == "bucket.localhost:1"
