"""FTP servers that cut listings, limit connections, fill up, or speak TLS."""

import asyncio
import errno
import json
import os
import uuid

import fsspec
import pytest
from pyftpdlib.filesystems import AbstractedFS

import ecstore
from ecstore.nodes.base import (
    KeyDamagedError,
    KeyMissingError,
    NodeError,
    NodeFullError,
    ThrottledError,
)
from ecstore.nodes.remote.ftp_client import FtpClient
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed, read
from tests.support.ftp import FtpRig, certificate
from tests.support.pools import new_fs, noise
from tests.support.remotes import PASSWORD, USER

SILENT = ("226 Done", "226 Done")
ENGLISH = ("226 {} matches total", "226-Options: -a -l\r\n226 Output truncated to {} matches")
GERMAN = ("226 {} Treffer insgesamt", "226 Ausgabe auf {} Treffer gekürzt")
READ_ONLY = {"STOR": "550 Permission denied"}


@pytest.fixture(autouse=True)
def settings(monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "ftp", {"password": PASSWORD})
    return fsspec.config.conf["ftp"]


@pytest.fixture
def serve(tmp_path):
    rigs = []

    def start(*options):
        rigs.append(FtpRig(tmp_path / uuid.uuid4().hex, *options))
        return rigs[-1]

    yield start
    for rig in rigs:
        rig.stop()


@pytest.fixture
def rig(serve):
    return serve()


def holding(rig, count, name="n"):
    """A node with that many keys in one folder."""
    keys = [f"a/{number:04}" for number in range(count)]
    (rig.data / name / "a").mkdir(parents=True)
    for key in keys:
        (rig.data / name / key).write_text(key)
    return open_node(rig.url(name)), keys


@pytest.mark.parametrize(
    ("cap", "endings", "refusals"),
    [
        (20, SILENT, {}),
        (23, GERMAN, {}),
        (23, GERMAN, READ_ONLY),
        (23, GERMAN, {"STOR": "552 Voll"}),
        (23, GERMAN, {"STOR": "450 Nur lesen"}),
        (5, ENGLISH, READ_ONLY),
        (1000, SILENT, READ_ONLY),
    ],
)
def test_a_cut_listing_is_an_error_that_names_the_setting(rig, cap, endings, refusals):
    node, keys = holding(rig, cap + 7)
    rig.cap, rig.endings, rig.refusals = cap, endings, refusals
    for request in (lambda: listed(node), lambda: read(node, "a/absent")):
        with pytest.raises(NodeError, match=f"at {cap} names.*LimitRecursion") as caught:
            request()
        assert not isinstance(caught.value, KeyMissingError)
    assert read(node, keys[0]) == keys[0].encode()
    assert len(os.listdir(rig.data / "n/a")) == len(keys)
    assert os.listdir(rig.data / "n") == ["a"]


@pytest.mark.parametrize("endings", [SILENT, GERMAN])
@pytest.mark.parametrize("server", [{}, {"refusals": READ_ONLY}, {"shows_hidden": False}])
def test_a_listing_below_the_cap_is_whole(rig, endings, server):
    node, keys = holding(rig, 20)
    vars(rig).update(server, cap=22, endings=endings)
    assert listed(node) == keys
    assert len(os.listdir(rig.data / "n/a")) == 20


def test_only_the_longest_listing_is_probed(rig):
    node, keys = holding(rig, 30)
    for _ in range(3):
        assert listed(node) == keys
    assert rig.commands.count("STOR") == 1


def test_a_delete_during_the_probe_is_not_taken_for_a_cap(rig):
    def delete_one():
        if "STOR" in rig.commands and len(keys) == 30:
            (rig.data / "n" / keys.pop()).unlink()

    node, keys = holding(rig, 30)
    rig.before_listing = delete_one
    assert set(listed(node)) >= set(keys)
    assert rig.commands.count("STOR") == 2


def test_a_listing_with_fewer_names_than_the_server_sent_is_an_error(rig):
    node, _ = holding(rig, 3)
    rig.endings = ("226 9 matches total",) * 2
    with pytest.raises(NodeError, match="cut short"):
        listed(node)


def test_a_pool_that_outgrows_the_cap_neither_lists_short_nor_frees(rig):
    ecstore.create_pool("vault", [rig.url(f"{name}?domain={name}") for name in "abc"])
    files = {f"vault/f{number}": noise(100 + number) for number in range(14)}
    fs = new_fs()
    for path, content in files.items():  # one by one, so that each has a key
        fs.pipe_file(path, content)
    rig.cap = 11
    for call in (new_fs().ls, new_fs().gc):
        with pytest.raises(OSError, match="LimitRecursion"):
            call("vault")
    rig.cap = None
    assert new_fs().cat(list(files)) == files


@pytest.mark.parametrize("replies", [[], ["150 0.011 seconds"], ["426 Aborted", "226 Closing"]])
def test_a_range_is_read_whatever_the_server_says_of_the_early_end(rig, replies):
    node, [key] = holding(rig, 1)
    (rig.data / "n/big").write_bytes(bytes(range(256)) * 2**17)
    rig.after_early_end = replies
    for start in (1, 5, 9):
        assert asyncio.run(node.read("big", start, 2)) == bytes([start, start + 1])
        assert read(node, key) == key.encode()
    assert rig.commands.count("USER") == 1


def test_nodes_share_the_connections_that_a_server_allows(rig):
    async def write_all():
        await asyncio.gather(*(node.write(key, [b"x"]) for node in nodes for key in keys))

    nodes = [holding(rig, 0, name)[0] for name in "abcd"]
    keys = [f"a/{number}" for number in range(6)]
    rig.server.max_cons_per_ip = 3
    asyncio.run(write_all())
    assert [listed(node) for node in nodes] == [keys] * 4


def test_a_server_with_no_connection_to_spare_is_throttled(rig):
    node, keys = holding(rig, 1)
    rig.refusals = {"USER": "421 Too many users"}
    with pytest.raises(ThrottledError, match="Too many users"):
        listed(node)
    rig.refusals = {}
    assert listed(node) == keys


@pytest.mark.parametrize(
    "server",
    [
        {"refusals": {"STOR": "452 Kein Platz"}},
        {"refusals": {"STOR": "552 Kein Platz"}},
        {"refusals": {"MKD": "550 Disk quota exceeded"}},
        {"file_error": errno.ENOSPC},
    ],
)
def test_a_full_server_says_so_keeps_no_stump_and_still_deletes(rig, server):
    node, keys = holding(rig, 2)
    vars(rig).update(server)
    with pytest.raises(NodeFullError):
        asyncio.run(node.write("b/c", [bytes(8 << 20)]))
    asyncio.run(node.delete(keys))
    assert [path for path in rig.data.rglob("*") if path.is_file()] == []


def test_a_key_is_damaged_only_if_the_server_says_so(rig):
    node, [key] = holding(rig, 1)
    rig.file_error = errno.EIO
    with pytest.raises(KeyDamagedError):
        read(node, key)
    rig.refusals = {"RETR": "451 Local error in processing"}
    with pytest.raises(NodeError, match="451") as caught:
        read(node, key)
    assert not isinstance(caught.value, KeyDamagedError | KeyMissingError)


def test_unreadable_folders_of_others_stop_nothing(rig):
    node, keys = holding(rig, 2)
    rig.unreadable = ["lost+found", "System Volume Information"]
    for name in rig.unreadable:
        (rig.data / "n" / name).mkdir()
    assert listed(node) == keys
    rig.unreadable.append("a")
    assert asyncio.run(node.sweep(10)) == 0
    assert len(os.listdir(rig.data / "n")) == 3


def test_a_listing_in_an_unknown_form_is_not_empty(rig, monkeypatch):
    node, _ = holding(rig, 2)
    monkeypatch.setattr(AbstractedFS, "format_mlsx", lambda *_, **__: iter([b"size=1; a\r\n"]))
    with pytest.raises(NodeError, match="does not tell files from folders"):
        listed(node)


def test_a_server_without_mlsd_is_named(rig):
    rig.refusals = {"MLSD": "500 Unknown command."}
    with pytest.raises(NodeError, match="must support MLSD"):
        listed(holding(rig, 1)[0])


def test_a_renewed_password_is_taken_up(rig, settings, tmp_path, monkeypatch):
    node, keys = holding(rig, 1)
    monkeypatch.setattr(fsspec.config, "conf_dir", str(tmp_path))
    del settings["password"]
    rig.users.user_table[USER]["pwd"] = "renewed"
    for text in (json.dumps({"ftp": {"password": PASSWORD}}), '{"ftp": {"pass'):
        (tmp_path / "conf.json").write_text(text)
        with pytest.raises(NodeError, match="530"):
            listed(node)
    (tmp_path / "conf.json").write_text(json.dumps({"ftp": {"password": "renewed"}}))
    assert listed(node) == keys
    settings["password"] = "the program's own"
    with pytest.raises(NodeError, match="530"):
        listed(open_node(node.url))


@pytest.mark.parametrize(
    ("mode", "tls"),
    [("explicit", True), ("explicit", "True"), ("implicit", "tls"), ("implicit", "implicit")],
)
def test_tls_protects_the_data_in_the_same_session(
    serve, settings, tmp_path, monkeypatch, mode, tls
):
    def transfer(*arguments):
        data = real(*arguments)
        reused.append(data.session_reused)
        return data

    real, reused, value = FtpClient.transfer, [], noise(1 << 20)
    monkeypatch.setattr(FtpClient, "transfer", transfer)
    settings.update(tls=tls, ca_file=certificate(tmp_path / "ca.pem"))
    node, _ = holding(serve(mode, settings["ca_file"]), 0)  # which refuses data in the clear
    asyncio.run(node.write("a/big", [value]))
    asyncio.run(node.write("a/empty", []))
    assert asyncio.run(node.read("a/big", 5, 10)) == value[5:15]
    assert asyncio.run(node.read("a/big", 0, 1 << 30)) == value
    assert listed(node) == ["a/big", "a/empty"]
    assert set(reused) == {True}


@pytest.mark.parametrize("mode", ["explicit", "implicit"])
def test_no_password_goes_to_a_server_that_is_not_verified(serve, settings, tmp_path, mode):
    rig = serve(mode, certfile := certificate(tmp_path / "ca.pem", "nas.invalid"))
    node, keys = holding(rig, 1)
    for more, cause in [
        ({"tls": mode}, "not trusted.*set ca_file"),
        ({"ca_file": str(tmp_path / "typo")}, "ca_file.*No such file"),
        ({"ca_file": certfile}, "not for 127.0.0.1: set tls_hostname"),
    ]:
        settings.update(more)
        with pytest.raises(NodeError, match=cause):
            listed(node)
    assert "USER" not in rig.commands
    settings["tls_hostname"] = "nas.invalid"
    assert listed(node) == keys


def test_an_expired_certificate_is_named(serve, settings, tmp_path):
    settings.update(tls=True, ca_file=certificate(tmp_path / "ca.pem", days=-1))
    with pytest.raises(NodeError, match="has expired"):
        listed(holding(serve("explicit", settings["ca_file"]), 1)[0])


@pytest.mark.parametrize(
    ("tls", "cause"),
    [(True, "does not offer TLS"), ("implicit", "does not start with TLS"), ("ture", "must be")],
)
def test_tls_never_falls_back_to_plain(rig, settings, tls, cause):
    settings["tls"] = tls
    with pytest.raises(NodeError, match=cause):
        listed(holding(rig, 1)[0])
    assert "USER" not in rig.commands
