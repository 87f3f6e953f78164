import asyncio
import errno
import ftplib
import os
import shutil
import subprocess
import sys
import time
import traceback
import uuid

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.registry import _registry

import ecstore
from ecstore.nodes.base import (
    KeyMissingError,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.progress import listener
from ecstore.nodes.remote import node as remote
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import NodeContract, listed, read, write
from tests.support.pools import new_fs, noise
from tests.support.remotes import PASSWORD, SETTINGS, FileServer, ObjectStore, Relay


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    started = {kind: FileServer(kind, tmp_path_factory.mktemp(kind)) for kind in SETTINGS}
    try:
        for server in started.values():
            server.start()
        yield started
    finally:
        for server in started.values():
            server.kill()


@pytest.fixture(params=list(SETTINGS))
def server(request, servers):
    return servers[request.param]


@pytest.fixture(autouse=True)
def settings(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(remote, "PAGE_ENTRIES", 17)
    for kind, values in SETTINGS.items():
        monkeypatch.setitem(fsspec.config.conf, kind, dict(values))


def made(server, **options):
    """A node that holds `a/b`, and its folder on the server's disk."""
    name = uuid.uuid4().hex
    node = open_node(server.url(name), **options)
    asyncio.run(node.create())
    write(node, "a/b")
    return node, server.data / name


async def heard(request, reports):
    listener.set(reports.append)
    return await request


class TestServers(NodeContract):
    many_keys = 40

    @pytest.fixture
    def node(self, server):
        return open_node(server.url(f"{uuid.uuid4().hex}/Some folder/é"))


class Folders(LocalFileSystem):
    """A filesystem with folders, of which the driver knows nothing."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("folders://host"))


class TestOtherFolders(NodeContract):
    many_keys = 40

    @pytest.fixture
    def node(self, tmp_path, monkeypatch):
        monkeypatch.setitem(_registry, "folders", Folders)
        return open_node(f"folders://host{tmp_path}/node")

    def test_a_silent_cap_is_found(self, ready, tmp_path, monkeypatch):
        real = Folders.ls
        for number in range(130):
            (tmp_path / f"node/{number}").touch()
        assert len(listed(ready)) == 130
        monkeypatch.setattr(Folders, "ls", lambda *path, detail: real(*path, detail)[:120])
        with pytest.raises(NodeError, match="cuts listings at 120 names"):
            listed(open_node(ready.url))
        assert len(os.listdir(tmp_path / "node")) == 130

    def test_a_cached_listing_is_not_used(self, ready, monkeypatch):
        def ls(self, path, detail):
            return self.dircache.setdefault(path, real(self, path, detail))

        real = Folders.ls
        monkeypatch.setattr(Folders, "ls", ls)
        write(ready, "a")
        assert listed(ready) == ["a"]
        write(ready, "b")
        assert listed(ready) == ["a", "b"]

    @pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
    def test_a_full_disk_is_named(self, ready, monkeypatch, number):
        def fail(*_):
            raise OSError(number, "kein Platz")

        monkeypatch.setattr(Folders, "pipe_file", fail)
        with pytest.raises(NodeFullError):
            write(ready, "a/b")


class TestObjectStore(NodeContract):
    many_keys = 40

    @pytest.fixture
    def node(self, monkeypatch):
        monkeypatch.setitem(_registry, "gs", ObjectStore)
        monkeypatch.setattr(ObjectStore, "buckets", {})
        return open_node("gs://bucket/some/prefix")

    def test_a_renewed_token_replaces_a_refused_one(self, node, monkeypatch):
        def cat_file(self, *path, **span):
            if self.storage_options["token"] == "old":
                raise PermissionError("expired")
            return real(self, *path, **span)

        real = ObjectStore.cat_file
        monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "old"})
        asyncio.run(node.create())
        write(node, "a/b")
        monkeypatch.setattr(ObjectStore, "cat_file", cat_file)
        fsspec.config.conf["gs"]["token"] = "renewed"
        with pytest.raises(TransientNodeError):
            read(node, "a/b")
        assert read(node, "a/b") == b"a/b"

    def test_an_upload_that_hangs_reports_no_bytes(self, ready, monkeypatch):
        def pipe_file(*_):
            time.sleep(0.3)
            raise TimeoutError

        reports = []
        monkeypatch.setattr(ObjectStore, "pipe_file", pipe_file)
        with pytest.raises(NodeUnreachableError):
            asyncio.run(heard(ready.write("a", [bytes(2**20)]), reports))
        assert reports == [0]  # for the look at the bucket

    def test_a_false_not_found_is_not_believed(self, ready, monkeypatch):
        def missing(*_, **__):
            raise FileNotFoundError

        write(ready, "a/b")
        monkeypatch.setattr(ObjectStore, "cat_file", missing)
        with pytest.raises(TransientNodeError):
            read(ready, "a/b")

    def test_a_folder_that_fails_fails_the_listing_and_shows_no_secret(self, node, monkeypatch):
        def ls(self, path, detail):
            if path.endswith("/a"):
                raise OSError("denied for hush\nat /a?sig=hidden")
            return real(self, path, detail)

        real = ObjectStore.ls
        monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "hush"})
        asyncio.run(node.create())
        write(node, "a/b", "c/d")
        monkeypatch.setattr(ObjectStore, "ls", ls)
        with pytest.raises(NodeError, match=r"^denied for \*\*\* at /a\?\*\*\*$"):
            listed(node)


def test_an_ftp_refusal_is_not_absence(servers, monkeypatch):
    def putcmd(self, line):
        refused = line.startswith(("MLSD", "RETR")) and line.endswith(("/a", "/c/d"))
        if refused:
            raise ftplib.error_perm("550 Permission denied")
        real(self, line)

    node, _ = made(servers["ftp"])
    write(node, "c/d")
    real = ftplib.FTP.putcmd
    monkeypatch.setattr(ftplib.FTP, "putcmd", putcmd)
    for request in (lambda: listed(node), lambda: read(node, "c/d"), lambda: read(node, "a/x")):
        with pytest.raises(NodeError, match="Permission denied") as caught:
            request()
        assert not isinstance(caught.value, KeyMissingError)


def test_a_lost_root_or_marker_is_unreachable_and_stays_untouched(server):
    node, folder = made(server)
    node.anchor = "a/b"
    client = server.client()
    client.mv(f"/{folder.name}", f"/{folder.name}.away")
    for request in (lambda: write(node, "c/d"), lambda: listed(node, "a/")):
        with pytest.raises(NodeUnreachableError):
            request()
    client.mkdir(f"/{folder.name}")
    with pytest.raises(NodeUnreachableError, match="marker is gone"):
        write(node, "c/d")
    assert list(folder.iterdir()) == []


def test_sweep_and_delete_leave_no_litter(server):
    node, folder = made(server)
    client = server.client()
    client.pipe_file(f"/{folder.name}/a/.tmp-5-{'0' * 16}", b"old")
    client.pipe_file(f"/{folder.name}/.tmp-50-{'0' * 16}", b"recent")
    assert listed(node) == ["a/b"]
    assert asyncio.run(node.sweep(10)) == 3
    asyncio.run(node.delete(["a/b"]))
    assert [path.name for path in folder.iterdir()] == [f".tmp-50-{'0' * 16}"]


@pytest.mark.parametrize("kind", list(SETTINGS))
def test_foreign_files_and_folders_stop_nothing(kind, tmp_path, request):
    server = FileServer(kind, tmp_path)
    request.addfinalizer(server.kill)
    folder = server.data / "node"
    for name in (
        b"a/b",
        b"a/desktop.ini",
        b"a/My notes",
        b"a/caf\xe9",
        b"\xff/x",
        b"A\r\nb/x",
    ):
        (path := folder / os.fsdecode(name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(name)
    server.start()
    node = open_node(server.url(folder.name))
    assert {"a/b", "a/desktop.ini", "a/My notes"} <= set(listed(node))
    assert asyncio.run(node.sweep(10)) == 0
    asyncio.run(node.delete(["a/b"]))
    with pytest.raises(KeyMissingError):
        read(node, "a/b")
    assert sum(path.is_file() for path in folder.rglob("*")) == 5


@pytest.fixture
def relayed(server, monkeypatch):
    """A node with a timeout of one second, and the relay that its values go through."""

    def makepasv(self):
        host, relay.target = real(self)
        return host, relay.port

    relay, real = Relay(server.port), ftplib.FTP.makepasv
    monkeypatch.setattr(ftplib.FTP, "makepasv", makepasv)
    url = made(server)[0].url
    if server.kind == "sftp":
        url = url.replace(f":{server.port}/", f":{relay.port}/")
    yield open_node(url, Timeouts(connect=10, read=1)), relay
    relay.close()


def test_a_transfer_that_outlasts_the_timeout_moves_and_says_so(relayed):
    node, relay = relayed
    relay.rate, value, up, down = 100_000, noise(160_000), [], []
    asyncio.run(heard(node.write("a/c", [value]), up))
    assert asyncio.run(heard(node.read("a/c", 0, 1 << 20), down)) == value
    for reports in (up, down):
        assert len(value) * 0.9 < sum(reports) < len(value) * 1.2
        assert sum(size > 1000 for size in reports) > 3


def test_a_transfer_that_stops_times_out(relayed):
    def stop_once_under_way(size):
        if size > 1000:
            relay.moving.clear()

    async def upload():
        listener.set(stop_once_under_way)
        await node.write("a/c", [bytes(16 << 20)])

    node, relay = relayed
    assert listed(node) == ["a/b"]
    with pytest.raises(NodeUnreachableError, match="no answer"):
        asyncio.run(upload())
    relay.moving.set()
    assert listed(node) == ["a/b"]


def test_each_step_of_a_long_call_is_progress(server):
    node, _ = made(server)
    write(node, *(keys := [f"{name}/x" for name in "cdefgh"]))
    for request in (node.list(""), node.sweep(10), node.delete(keys)):
        asyncio.run(heard(request, reports := []))
        assert reports.count(0) >= len(keys)


def test_a_queued_request_moves_with_those_ahead_of_it(server, monkeypatch):
    async def both():
        first, second = node.write("a/c", [b"c"]), node.write("a/d", [b"d"])
        await asyncio.gather(heard(first, ahead), heard(second, behind))

    monkeypatch.setattr(remote, "THREADS", 1)
    node, alone, ahead, behind = made(server)[0], [], [], []
    asyncio.run(heard(node.write("a/e", [b"e"]), alone))
    asyncio.run(both())
    assert behind.count(0) > alone.count(0) + 1


def test_credentials_come_from_a_profile(server, monkeypatch):
    node, _ = made(server)
    monkeypatch.setitem(fsspec.config.conf, "nas", {"password": PASSWORD})
    fsspec.config.conf[server.kind]["password"] = "wrong"
    assert read(open_node(node.url + "?profile=nas"), "a/b") == b"a/b"
    with pytest.raises(NodeError, match="no section 'typo'"):
        read(open_node(node.url + "?profile=typo"), "a/b")


def test_a_wrong_password_or_host_key_is_named(servers, tmp_path):
    node, _ = made(server := servers["sftp"])
    fsspec.config.conf["sftp"]["password"] = "wrong"
    with pytest.raises(NodeError, match="Authentication failed"):
        listed(open_node(node.url))
    (tmp_path / ".ssh").mkdir()
    other = "AAAAC3NzaC1lZDI1NTE5AAAAI" + "A" * 43
    (tmp_path / ".ssh/known_hosts").write_text(f"[127.0.0.1]:{server.port} ssh-ed25519 {other}\n")
    with pytest.raises(NodeError, match="host key is not the one"):
        listed(open_node(node.url))


def test_a_frozen_server_times_out_and_never_holds_up_exit(server):
    node, _ = made(server, timeouts=Timeouts(connect=10, read=1))
    script = f"""
import asyncio, os, signal, fsspec
from ecstore.nodes.urls import open_node
fsspec.config.conf.update({SETTINGS})
async def main():
    node = open_node({node.url!r})
    await node.list("")
    os.kill({server.process.pid}, signal.SIGSTOP)
    await asyncio.wait([asyncio.ensure_future(node.list(""))], timeout=0.1)
asyncio.run(main())
"""
    try:
        subprocess.run([sys.executable, "-c", script], check=True, timeout=25)
        with pytest.raises(NodeUnreachableError, match="no answer"):
            read(node, "a/b")
    finally:
        server.thaw()
    assert read(node, "a/b") == b"a/b"


@pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")
def test_a_pool_loses_a_server_and_repairs_it_when_it_is_back(servers, tmp_path):
    name, data = uuid.uuid4().hex, noise(100_000)
    ecstore.create_pool("vault", [*(each.url(name) for each in servers.values()), tmp_path / "n"])
    fs = new_fs(auto_repair=False)
    fs.pipe_file("vault/before", data)
    servers["ftp"].kill()
    try:
        assert fs.cat_file("vault/before") == data
        fs.pipe_file("vault/during", data)
        assert [node.state for node in fs.status("vault").nodes] == ["offline", "online", "online"]
    finally:
        servers["ftp"].start()
    assert new_fs().repair("vault", deep=True).repaired == ["vault/during"]
    shutil.rmtree(tmp_path / "n")
    assert new_fs(auto_repair=False).cat("vault/*") == {"vault/before": data, "vault/during": data}
    assert PASSWORD not in (tmp_path / "home/vault.toml").read_text()


def test_a_restarted_server_costs_one_retry(server):
    node, _ = made(server)
    write(node, *"cdefgh")
    server.kill()
    server.start()
    with pytest.raises(TransientNodeError):
        read(node, "a/b")
    assert read(node, "a/b") == b"a/b"


def test_urls_are_canonical_and_open_nothing():
    node = open_node("SSH://me@localhost//a b/?profile=nas&domain=home")
    assert (node.url, node.domain) == ("ssh://me@localhost/a b?profile=nas&domain=home", "home")
    assert node.location() == open_node("sftp://me@127.0.0.1:22/a b").location()
    assert open_node("ftp://[::1]:2121/a").domain == "[::1]:2121"
    assert open_node("gs://one/a").domain == open_node("gcs://two/a").domain


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("sftp://me:hush@localhost/a", "must not hold credentials"),
        ("sftp://me:12/hush@localhost/a", "must not hold credentials"),
        ("ftp://me:a?hush@localhost/a", "must not hold credentials"),
        ("ftp://me@home:hush@localhost/a", "must not hold credentials"),
        ("ftp://me@home:12/hush@localhost/a", "must not hold credentials"),
        ("ftp://localhost/a?password=hush", "FSSPEC_SFTP_PASSWORD"),
        ("sftp:///a", "HOST"),
        ("sftp://localhost:hush/a", "HOST"),
        ("ftp://localhost/a\r\nb", "HOST"),
        ("sftp://localhost/a/../b", "cannot hold"),
        ("sftp://localhost/a*", "cannot hold"),
        ("http://localhost:9000/b", "s3://BUCKET"),
        ("ecstore://vault", "do not nest"),
    ],
)
def test_a_bad_url_names_the_cause_and_no_secret(url, message):
    with pytest.raises(ValueError, match=message) as caught:
        open_node(url)
    assert "hush" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.filterwarnings("error::ecstore.DegradedWriteWarning")
def test_a_write_waits_for_a_slow_server(servers, tmp_path, request):
    relay, data = Relay(servers["sftp"].port), noise(1_000_000)
    request.addfinalizer(relay.close)
    url = servers["sftp"].url(uuid.uuid4().hex).replace(f":{relay.target}/", f":{relay.port}/")
    ecstore.create_pool("vault", [url, tmp_path / "a", tmp_path / "b"])
    relay.rate = 120_000
    new_fs(request_timeout=3, auto_repair=False).pipe_file("vault/file", data)
    relay.rate = 10**9
    shutil.rmtree(tmp_path / "a")
    assert new_fs(auto_repair=False).cat_file("vault/file") == data
