"""SFTP's host keys, logins and limits."""

import asyncio
import uuid

import fsspec
import paramiko
import pytest
from paramiko.sftp import CMD_EXTENDED, CMD_OPEN, CMD_READDIR, CMD_STAT

from ecstore.nodes.base import NodeError, NodeFullError, NodeUnreachableError
from ecstore.nodes.remote import host_keys
from ecstore.nodes.remote.address import RemoteAddress
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed, write
from tests.support.remotes import SETTINGS, FileServer, Relay

OTHER = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI" + "A" * 43


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = FileServer("sftp", tmp_path_factory.mktemp("sftp"))
    server.key = paramiko.ECDSAKey.generate()
    server.authorized_keys = server.root / "authorized_keys"
    server.authorized_keys.write_text(f"{server.key.get_name()} {server.key.get_base64()}\n")
    try:
        server.start()
        yield server
    finally:
        server.kill()


@pytest.fixture(autouse=True)
def settings(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(host_keys, "_SSH_FILES", ("~/.ssh/known_hosts",))
    monkeypatch.setitem(fsspec.config.conf, "sftp", dict(SETTINGS["sftp"]))
    return fsspec.config.conf["sftp"]


@pytest.fixture
def known_hosts(tmp_path):
    (tmp_path / ".ssh").mkdir()
    return tmp_path / ".ssh/known_hosts"


def connect(server):
    node = open_node(server.url(uuid.uuid4().hex))
    assert asyncio.run(node.create())
    return node


def host_key(server, kind="ed25519"):
    return " ".join(next(server.root.rglob(f"id_{kind}.pub")).read_text().split()[:2])


@pytest.mark.filterwarnings("ignore:Unknown .* host key")
@pytest.mark.parametrize("policy", [None, "auto_add", "warning"])
def test_the_first_host_key_is_remembered_and_another_refused(server, settings, home, policy):
    settings["host_key_policy"] = policy
    connect(server)
    connect(server)
    name = f"[127.0.0.1]:{server.port}"
    assert (home / "known_hosts").read_text() == f"{name} {host_key(server)}\n"
    (home / "known_hosts").write_text(f"{name} {OTHER}\n")
    with pytest.raises(NodeError, match=f"not the one in {home}/known_hosts: if SHA256:"):
        connect(server)


def test_what_ssh_knows_overrules_what_was_remembered(server, home, known_hosts):
    home.mkdir()
    (home / "known_hosts").write_text(f"* {OTHER}\n")
    known_hosts.write_text(text := f"[127.0.0.1]:{server.port} {host_key(server)}\n")
    connect(server)
    assert known_hosts.read_text() == text


@pytest.mark.parametrize("hosts", ["[127.0.0.?]:*", "x,[LocalHost]:{0},[127.0.0.1]:{0}", "hashed"])
def test_every_form_of_entry_counts(server, known_hosts, hosts):
    if hosts == "hashed":
        hosts = paramiko.HostKeys.hash_host(f"[127.0.0.1]:{server.port}")
    odd = f"# note\n\n@cert-authority * {OTHER}\n|1|bad {OTHER}\nshort\n"
    known_hosts.write_text(f"{odd}{hosts.format(server.port)} {OTHER}\n")
    with pytest.raises(NodeError, match="host key is not the one"):
        connect(server)


def test_case_does_not_matter_and_an_excluded_host_is_unknown(server, known_hosts):
    known_hosts.write_text(f"[LOCALhost]:{server.port} {OTHER}\n*,![127.*]:* {OTHER}\n")
    connect(server)
    known_hosts.write_text(f"[LOCALhost]:{server.port} {OTHER}\n")
    with pytest.raises(NodeError, match="host key is not the one"):
        listed(open_node(server.url("a").replace("127.0.0.1", "localHOST")))


def test_a_revoked_key_is_refused(server, known_hosts):
    known_hosts.write_text(f"@revoked * {host_key(server)}\n")
    with pytest.raises(NodeError, match="revoked"):
        connect(server)


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "rsa"])
def test_reject_takes_only_a_listed_host(server, settings, known_hosts, home, kind):
    settings["host_key_policy"] = "reject"
    with pytest.raises(NodeError, match="does not list"):
        connect(server)
    known_hosts.write_text(f"[127.0.0.1]:{server.port} {host_key(server, kind)}\n")
    connect(server)
    assert not (home / "known_hosts").exists()


def test_each_fault_of_a_key_file_is_named_and_is_no_outage(server, settings, tmp_path):
    def refusal():
        with pytest.raises(NodeError) as caught:
            connect(server)
        assert type(caught.value) is NodeError
        return str(caught.value)

    del settings["password"]
    settings["key_filename"] = "~/key"
    assert "missing or unreadable" in refusal()
    paramiko.RSAKey.generate(2048).write_private_key_file(tmp_path / "key")
    assert "the server refuses the key" in refusal()
    server.key.write_private_key_file(tmp_path / "key", password="hush")
    assert "needs its passphrase" in refusal()
    settings["passphrase"] = "hush"
    connect(server)


def test_an_ipv6_address_is_the_host():
    address = RemoteAddress.parse("sftp://me@[::1]:2222/x")
    settings = address.settings(fsspec.get_filesystem_class("sftp"))
    assert (settings["host"], settings["port"], settings["username"]) == ("::1", 2222, "me")


def test_a_server_that_hangs_up_on_more_connections_gets_fewer(server):
    async def write_all():
        await asyncio.gather(*(node.write(key, [b"x"]) for key in keys))

    relay, keys = Relay(server.port), list("abcdefgh")
    try:
        node = open_node(connect(server).url.replace(f":{server.port}/", f":{relay.port}/"))
        relay.most = 0
        with pytest.raises(NodeUnreachableError, match="hung up"):
            listed(node)
        relay.most = 2
        asyncio.run(write_all())
        assert listed(node) == keys
    finally:
        relay.close()


@pytest.mark.parametrize(("free_blocks", "error"), [(0, NodeFullError), (500, NodeError)])
def test_a_bare_failure_is_a_full_disk_only_if_it_has_no_room(
    server, monkeypatch, free_blocks, error
):
    def as_openssh(self, kind, *arguments):
        if kind == CMD_OPEN:
            raise OSError("Failure")
        if (kind, arguments[0]) != (CMD_EXTENDED, "statvfs@openssh.com"):
            return real(self, kind, *arguments)
        reply = paramiko.Message()
        for number in (4096, 4096, 1000, 600, free_blocks, 100, 50, 50):
            reply.add_int64(number)
        reply.rewind()
        return kind, reply

    node, real = connect(server), paramiko.SFTPClient._request
    monkeypatch.setattr(paramiko.SFTPClient, "_request", as_openssh)
    with pytest.raises(NodeError) as caught:
        write(node, "a")
    assert type(caught.value) is error


def test_a_folder_that_cannot_be_entered_is_not_empty(server, monkeypatch):
    def as_openssh(self, kind, target, *more):
        if kind == CMD_STAT and target.endswith(b"/a/."):
            raise PermissionError(13, "Permission denied")
        answer = real(self, kind, target, *more)
        if kind == CMD_READDIR and b"unseen" in answer[1].asbytes():
            raise EOFError
        return answer

    node, real = connect(server), paramiko.SFTPClient._request
    write(node, "a/unseen")
    monkeypatch.setattr(paramiko.SFTPClient, "_request", as_openssh)
    with pytest.raises(NodeError, match="Permission denied"):
        listed(node)
