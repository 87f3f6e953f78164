"""What an S3 node says of TLS, proxies and connections, on real sockets on loopback."""

import asyncio
import base64
import os
import select
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
from asyncio import run
from contextlib import ExitStack, suppress

import pytest

from ecstore.nodes.base import (
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.progress import listener
from ecstore.nodes.s3.workers import LARGE_BYTES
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


@pytest.fixture
def scripted(serve):
    """Gives a node whose server runs a function once it has a request's head."""

    def scripted(answer, timeouts=Timeouts()):  # noqa: B008 (frozen)
        address = serve(lambda client: answer(client, read_head(client)))
        return open_node(f"s3://bucket?endpoint=http://{address}", timeouts)

    return scripted


def read_head(client):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += client.recv(1) or b"\r\n\r\n"
    return head


def partial_head(size, framing=None):
    framing = b"Content-Length: %d\r\n" % size if framing is None else framing
    return b"HTTP/1.1 206 \r\nContent-Range: bytes 0-%d/%d\r\n%s\r\n" % (size - 1, size, framing)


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


def test_a_ca_bundle_may_be_named_from_the_home_folder(secure, tmp_path, monkeypatch):
    url = secure(certificate(tmp_path / "ca.pem"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_CA_BUNDLE", "~/ca.pem")
    assert listed(open_node(url)) == ["v"]


def test_a_tunnel_names_the_server_and_a_cut_inside_it_is_an_error(serve, tmp_path, monkeypatch):
    context, heads, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), [], []
    context.load_cert_chain(certificate(tmp_path / "ca.pem", "localhost"))
    context.sni_callback = lambda _, name, __: names.append(name)

    def tunnel(client):
        heads.append(read_head(client))
        client.sendall(b"HTTP/1.1 200 \r\n\r\n")
        with context.wrap_socket(client, server_side=True) as inner:
            heads.append(read_head(inner))
            inner.sendall(partial_head(10) + b"short")

    monkeypatch.setenv("https_proxy", f"http://me:testsecret@{serve(tunnel)}")
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "https://user:word@localhost")
    fails(open_node("s3://bucket?domain=a").read("a", 0, 10), TransientNodeError, "cut short")
    assert heads[0].startswith(b"CONNECT localhost:443 ") and b"word" not in heads[0]
    assert b"proxy-authorization" not in heads[1].lower() and names == ["localhost"]
    other = open_node("s3://bucket?endpoint=https://127.0.0.1:1")
    fails(other.read("a", 0, 10), NodeUnreachableError, "another host name")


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
        head = read_head(client)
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


def test_tls_runs_inside_a_proxys_tls(secure, serve, tmp_path, monkeypatch):
    url = secure(certificate(tmp_path / "ca.pem"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "ca.pem")

    def tunnel(connection):
        with context.wrap_socket(connection, server_side=True) as client:
            target = read_head(client).split()[1].decode()
            client.sendall(b"HTTP/1.0 200 Connected\r\n\r\n")
            relay(client, target)

    monkeypatch.setenv("https_proxy", f"https://{serve(tunnel)}")
    fails(open_node(url).list(""), NodeUnreachableError, "TLS to the HTTP proxy failed")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    node = open_node(url)
    run(node.write("a", [VALUE]))
    assert read(node, "a") == VALUE
    assert read(node, "a", 5, 50_000) == VALUE[5:50_005]


@pytest.mark.parametrize("size", [10, 50_000, LARGE_BYTES + 1])
@pytest.mark.parametrize("framing", ["length", "chunks", "hang-up"])
def test_a_body_is_whole_or_an_error_however_it_is_framed(scripted, framing, size):
    value = VALUE[:size]
    pieces = [value[at : at + 7001] for at in range(0, size, 7001)]
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces)
    answer = (
        b"HTTP/1.1 103 Hints\r\nContent-Range: none\r\n\r\n"
        + {
            "length": partial_head(size) + value,
            "chunks": partial_head(size, b"Transfer-Encoding: chunked\r\n") + chunks + b"0\r\n\r\n",
            "hang-up": partial_head(size, b"") + value,
        }[framing]
    )
    assert read(scripted(lambda client, _: client.sendall(answer)), "a") == value
    cut = scripted(lambda client, _: client.sendall(answer[:-8]))
    fails(cut.read("a", 0, size), TransientNodeError, "cut short")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (b"SSH-2.0-OpenSSH\r\n", "not HTTP"),
        (b"HTTP/1.1 200 \r\nContent-Length: 0\r\nContent-Length: 5\r\n\r\n", "not HTTP"),
        (b"HTTP/1.1 200 \r\nETag: x\r\n", "dropped"),
        (b"HTTP/1.1 200 \r\nTransfer-Encoding: chunked\r\n\r\n4\r\n<a/>\r\n", "dropped"),
        (b"HTTP/1.1 200 \r\n" + b"A: b\r\n" * 50_000, "never end"),
    ],
    ids=range(5),
)
def test_a_malformed_answer_is_no_success(scripted, answer, message):
    node = scripted(lambda client, _: client.sendall(answer))
    fails(node.delete(["a"]), TransientNodeError, message)


def test_no_content_is_not_an_empty_value(scripted):
    node = scripted(lambda client, _: client.sendall(b"HTTP/1.1 204 \r\nETag: x\r\n\r\n"))
    fails(node.read("a", 0, 10), NodeError, "not from an S3 server")


def test_a_body_longer_than_its_range_is_refused(scripted):
    answer = b"HTTP/1.1 206 \r\nContent-Range: bytes 3-5/6\r\nContent-Length: 6\r\n\r\nabcdef"
    node = scripted(lambda client, _: client.sendall(answer))
    fails(node.read("a", 3, 3), NodeError, "another range")


@pytest.mark.parametrize("size", [10, LARGE_BYTES])
def test_the_answer_to_a_cancelled_write_is_not_taken_for_the_next(scripted, size):
    arrived, ended = threading.Event(), threading.Event()

    def answer(client, head):
        if b"/next" in head:
            client.recv(1)
            client.sendall(b"HTTP/1.1 507 \r\nContent-Length: 0\r\n\r\n")
            return
        client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        client.makefile("rb").read(size)
        arrived.set()
        if client.recv(1):
            client.sendall(b"HTTP/1.1 200 \r\nETag: x\r\nContent-Length: 0\r\n\r\n")
        ended.set()

    async def give_up(node):
        task = asyncio.create_task(node.write("first", [bytes(size)]))
        assert await asyncio.to_thread(arrived.wait, 30)
        task.cancel()

    node = scripted(answer)
    run(give_up(node))
    fails(node.write("next", [b"x"]), NodeFullError, "full")
    assert ended.wait(30)


@pytest.mark.parametrize("surplus", [b"junk", partial_head(3) + b"old"])
def test_what_follows_an_answer_is_never_taken_for_the_next(scripted, surplus):
    def answer(client, _):
        client.sendall(partial_head(3) + b"new" + surplus)
        if client.recv(1):
            client.sendall(partial_head(3) + b"bad")

    node = scripted(answer)
    assert read(node, "a") == read(node, "a") == b"new"


def test_a_connection_that_died_while_idle_is_replaced(scripted):
    closed = threading.Semaphore(0)

    def answer(client, _):
        client.sendall(partial_head(3) + b"abc")
        client.shutdown(socket.SHUT_RDWR)
        closed.release()

    node = scripted(answer)
    for _ in range(3):
        assert read(node, "a") == b"abc"
        assert closed.acquire(timeout=30)


def test_an_answer_before_the_body_is_a_refusal_or_an_error(scripted):
    success = b"HTTP/1.1 200 \r\nETag: x\r\nContent-Length: 0\r\n\r\n"
    answers = [success.replace(b"200", b"507"), success, success.replace(b"200", b"507")]

    def answer(client, head):
        if b"/good" in head:
            client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
            client.makefile("rb").read(len(VALUE))
            client.sendall(success.replace(b"ETag", b"Connection: close\r\nETag"))
        else:
            client.sendall(answers.pop())

    node, large = scripted(answer), [bytes(32 << 20)]
    fails(node.write("a", large), NodeFullError, "full")
    fails(node.write("a", large), TransientNodeError, "before it had the whole request")
    run(node.write("good", [VALUE]))  # so the next one does not ask first
    fails(node.write("a", large), NodeFullError, "full")


@pytest.mark.parametrize("size", [1000, 1 << 30])
def test_a_cancelled_read_hangs_up(scripted, size):
    hung_up = threading.Event()

    def answer(client, _):
        client.sendall(partial_head(size) + b"x")
        with suppress(ConnectionError):
            client.recv(1)
        hung_up.set()

    async def give_up(node):
        moved = asyncio.Event()
        listener.set(lambda _: node_loop.call_soon_threadsafe(moved.set))
        node_loop = asyncio.get_running_loop()
        task = asyncio.create_task(node.read_in_pieces("a", 0, size, lambda take: take(1000)))
        await moved.wait()
        await asyncio.sleep(0.05)
        task.cancel()
        return await asyncio.to_thread(hung_up.wait, 30)

    assert run(give_up(scripted(answer, Timeouts(900, 900))))


def test_what_a_reader_does_not_take_is_not_downloaded(scripted):
    sent, ended = [], threading.Event()

    def answer(client, _):
        client.sendall(partial_head(1 << 30))
        with suppress(ConnectionError):
            while len(sent) < 1024:
                sent.append(client.sendall(bytes(1 << 20)))
        ended.set()

    assert run(scripted(answer).read_in_pieces("a", 0, 1 << 30, lambda take: take(3))) == bytes(3)
    assert ended.wait(30) and len(sent) < 100


def test_a_forked_child_has_connections_of_its_own(node):
    script = """
import asyncio, os, sys
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import read
node = open_node(sys.argv[1])
value = read(node, "v")
child = os.fork()
for start in range(bool(child), 100, 2):
    assert read(node, "v", start, 10_000 * start + 1) == value[start : 10_001 * start + 1]
assert not child or (os.wait()[1] == 0 and read(node, "v") == value)
"""
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script, node.url], check=True, timeout=100
    )
