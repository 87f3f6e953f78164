"""Nodes at new addresses, and how clients elsewhere come to find them."""

import shutil
import time

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.format.records import Descriptor
from ecstore.store.definition import load_definition
from tests.support.changes import FILES, elsewhere, more_nodes, short_trust  # noqa: F401
from tests.support.pools import Disks, new_fs
from tests.support.releases import old_release

pytestmark = [
    pytest.mark.usefixtures("short_trust"),
    pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning"),
]


def states(fs):
    return [node.state for node in fs.status("vault").nodes]


def moved(node):
    return node.rename(node.with_suffix(".moved"))


@pytest.mark.parametrize("format", [1, 2])
def test_every_client_follows_a_node(tmp_path, home, format):
    disks = Disks(tmp_path, format=format)
    disks.fs.pipe(FILES)
    running, sleeping = elsewhere(disks, home), elsewhere(disks, home, "asleep")
    running.ls("vault")
    old, new = disks.nodes[0], moved(disks.nodes[0])
    before = disks.snapshot()
    assert disks.fs.move_node("vault", old, new, dry_run=True).changes == [f"move {old} to {new}"]
    assert disks.snapshot() == before
    assert disks.fs.move_node("vault", old, new).changes == [f"move {old} to {new}"]
    assert disks.fs.move_node("vault", old, new).changes == []
    for fs in (disks.fs, running, sleeping):
        assert states(fs) == ["online"] * 6
    assert running.scrub("vault", deep=True).damage == []


def test_every_node_has_moved(disks, home, capsys):
    disks.fs.pipe(FILES)
    places = {old: moved(old) for old in disks.nodes}
    for old, new in places.items():
        assert execute(["node", "move", "vault", str(old), str(new)]) == 0
    assert capsys.readouterr().err.count("only the local definition has the address") == 3
    assert disks.client().cat(list(FILES)) == FILES
    assert execute(["forget", "vault"]) == 0 and not (home / "vault.toml").exists()
    status = ecstore.attach_pool("vault", [places[disks.nodes[0]]])
    assert [node.url for node in status.nodes] == list(map(str, places.values()))
    assert status.exit_status == 0


def test_two_nodes_have_changed_places(disks):
    first, second = disks.nodes[:2]
    aside = moved(first)
    second.rename(first)
    aside.rename(second)
    assert len(disks.fs.move_node("vault", first, second).changes) == 2
    assert disks.fs.move_node("vault", second, first).changes == []
    assert states(disks.client()) == ["online"] * 6


def test_a_copy_at_the_old_address_never_counts(disks, home):
    other, old = elsewhere(disks, home), disks.nodes[0]
    new = shutil.copytree(old, old.with_suffix(".new"))
    with pytest.raises(ValueError, match="is a copy"):
        disks.fs.move_node("vault", old, new)
    disks.unplug(0)
    disks.fs.move_node("vault", old, new)
    disks.plug_in(0)
    before = sorted(old.rglob("*"))
    other.pipe(FILES)
    assert sorted(old.rglob("*")) == before and other.status("vault").nodes[0].url == str(new)


def test_another_name_for_the_same_place(disks, tmp_path):
    (link := tmp_path / "link").symlink_to(disks.nodes[0])
    disks.fs.move_node("vault", disks.nodes[0], link)
    assert disks.client().status("vault").exit_status == 0


def test_wrong_addresses_are_refused(disks, tmp_path, home):
    new = moved(disks.nodes[0])
    before = disks.snapshot(), (home / "vault.toml").read_text()
    for old, to, cause in [
        (tmp_path / "typo", new, "not a node of vault"),
        (disks.nodes[1], new, "is not the node that was at"),
        (disks.nodes[0], disks.nodes[1], "is not the node that was at"),
        (disks.nodes[0], tmp_path / "empty", "not at its new address"),
    ]:
        with pytest.raises((ValueError, ecstore.UnavailableError), match=cause):
            disks.fs.move_node("vault", old, to)
    assert (disks.snapshot(), (home / "vault.toml").read_text()) == before


def test_the_definition_follows_changes_made_elsewhere(disks, home):
    other = elsewhere(disks, home)
    other.ls("vault")
    pool = other._client.pool("vault")
    disks.fs.add_node("vault", *more_nodes(disks, 3))
    deadline = time.monotonic() + 30
    while load_definition("vault", home.with_name("other")) != load_definition("vault", home):
        assert time.monotonic() < deadline
        other.pipe_file("vault/f", b"")
    assert other._client.pool("vault") is pool


def plant_address(disks, url, nodes, format=2):
    """A later descriptor that puts the last slot at another address."""
    base = Descriptor.decode(disks.files("pool/0*")[0].read_bytes())
    slots = (*base.slots[:-1], base.slots[-1].model_copy(update={"url": url, "since_epoch": 2}))
    later = base.model_copy(update={"epoch": 2, "slots": slots, "format": format})
    for node in nodes:
        (node / later.key).write_bytes(later.encode())


@pytest.mark.parametrize("format", [1, 2])
def test_one_node_alone_sends_no_client_to_an_address(disks, format):
    new = str(moved(disks.nodes[5]))
    plant_address(disks, new, disks.nodes[:1], format)
    fs = disks.client()
    assert states(fs) == ["online"] * 5 + ["offline"]
    fs.pipe(FILES)
    assert new not in fs._client.pool("vault").members.clients.by_url
    fs.repair("vault")
    with pytest.raises(ecstore.UnavailableError, match="only one known node gives the address"):
        fs.config("vault", code="rs:k=3,m=2")
    assert len(disks.files("pool/00000002.*")) == 1
    plant_address(disks, new + "-other", disks.nodes[1:2], format)  # the same key is not enough
    assert states(disks.client())[5] == "offline"
    plant_address(disks, new, disks.nodes[1:2], format)
    assert states(disks.client()) == ["online"] * 6


@pytest.mark.parametrize("is_dead", [False, True])
def test_in_a_pool_of_two_the_old_node_is_the_second_witness(tmp_path, home, is_dead):
    disks = Disks(tmp_path, 2)
    disks.fs.pipe(FILES)
    other, new = elsewhere(disks, home), tmp_path / "new"
    if is_dead:
        shutil.rmtree(disks.nodes[1])
    disks.client(allow_stale=is_dead).replace_node("vault", disks.nodes[1], new)
    assert other.cat(list(FILES)) == FILES
    if is_dead:
        with pytest.raises(ecstore.UnavailableError, match="run 'ecstore attach'"):
            other.pipe_file("vault/f", b"")
        ecstore.attach_pool("vault", [disks.nodes[0]], home=home.with_name("other"))
    other.pipe_file("vault/f", b"")
    assert states(other) == ["online"] * 2


def test_one_node_cannot_pass_the_pool_off_as_format_1(tmp_path):
    disks = Disks(tmp_path, 3)
    new = str(moved(disks.nodes[2]))
    plant_address(disks, new, disks.nodes[:1], format=1)
    next(disks.nodes[0].glob("pool/00000001.*")).unlink()
    assert states(disks.client()) == ["online", "online", "offline"]


def test_the_first_release_follows_a_format_1_pools_move_and_code(tmp_path, home):
    disks = Disks(tmp_path, format=1)
    shutil.copytree(home, old_home := home.with_name("old"))
    disks.fs.move_node("vault", disks.nodes[0], moved(disks.nodes[0]))
    disks.fs.config("vault", code="rs:k=3,m=3")
    program = f"""
import fsspec
fs = fsspec.filesystem("ecstore", home={str(old_home)!r})
fs.pipe_file("vault/a", bytes(100_000))
assert fs.describe("vault/a")["code"] == "rs:k=3,m=3"
assert fs.scrub("vault", deep=True).exit_status == 0
fs.gc("vault")
"""
    done = old_release().python("-c", program)
    assert done.returncode == 0, done.stderr


def domains(fs):
    return [node.domain for node in fs.status("vault").nodes]


def test_a_node_keeps_the_domain_that_it_was_given(tmp_path):
    urls = [f"{tmp_path}/{i}?domain=site{i // 2}" for i in range(4)]
    ecstore.create_pool("vault", urls, "rs:k=2,m=2")
    node = tmp_path / "0"
    for name in ("once", "twice"):
        old, node = node, node.rename(tmp_path / name)
        new_fs().move_node("vault", old, node)
        assert domains(new_fs()) == ["site0", "site0", "site1", "site1"]
    with pytest.raises(ValueError, match=r"in another domain. To change that: ecstore node move"):
        new_fs().add_node("vault", f"{node}?domain=site2")
    report = new_fs().move_node("vault", node, f"{node}?domain=site2")
    assert report.changes[1].endswith("in the domain 'site2'")
    assert domains(new_fs())[0] == "site2" and new_fs().status("vault").exit_status == 0


@pytest.mark.parametrize("is_default", [False, True])
@pytest.mark.parametrize("dry_run", [False, True])
def test_no_domain_comes_to_hold_too_much_of_a_secret(tmp_path, is_default, dry_run):
    secure = "rs:k=2,m=1+secure:nodes=1"
    disks = Disks(tmp_path, 3, secure if is_default else None)
    if not is_default:
        disks.fs.pipe_file("vault/secret", b"secret", code=secure)
    first, second = disks.nodes[:2]
    disks.fs.move_node("vault", first, f"{first}?domain=shared")
    before = disks.snapshot()
    with pytest.raises(ValueError, match=r"the domain 'shared' would (hold|have seen) 2"):
        disks.fs.move_node("vault", second, f"{second}?domain=shared", dry_run=dry_run)
    assert domains(disks.client())[1] == str(second) and disks.snapshot() == before
