import asyncio
import ftplib
import shutil
import subprocess
import sys
import traceback
import uuid

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.registry import _registry

import ecstore
from ecstore.nodes import remote
from ecstore.nodes.base import (
    KeyMissingError,
    NodeError,
    NodeUnreachableError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import NodeContract, listed, read, write
from tests.support.pools import new_fs, noise
from tests.support.remotes import PASSWORD, SETTINGS, FileServer, ObjectStore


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


class TestObjectStore(NodeContract):
    many_keys = 40

    @pytest.fixture
    def node(self, monkeypatch):
        monkeypatch.setitem(_registry, "gs", ObjectStore)
        monkeypatch.setattr(ObjectStore, "buckets", {})
        return open_node("gs://bucket/some/prefix")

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
