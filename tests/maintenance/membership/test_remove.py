"""Removing live and dead nodes, and pools in which only some nodes vote, on real directories."""

import itertools
import json
import shutil

import pytest
from fsspec.callbacks import Callback

import ecstore
from ecstore.cli.app import execute
from ecstore.maintenance.membership import remove
from ecstore.util.threads import blocking
from tests.store.write.test_batch import contents, in_batch, small_client, tree
from tests.support.changes import (  # noqa: F401 (a fixture)
    FILES,
    at_write,
    elsewhere,
    holders,
    killed,
    more_nodes,
    short_trust,
    store_loose,
    voters,
)
from tests.support.pools import Disks

pytestmark = [
    pytest.mark.usefixtures("short_trust"),
    pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning"),
]


@pytest.fixture
def five(tmp_path):
    disks = Disks(tmp_path, 5, "rs:k=2,m=1")
    store_loose(disks.fs)
    return disks


@pytest.mark.parametrize("is_dead", [False, True])
def test_the_rest_hold_everything_afterwards(tmp_path, home, is_dead):
    disks = Disks(tmp_path, 8, "rs:k=4,m=2", keep_versions="1d")
    fs = small_client(disks)
    assert not in_batch(fs, tree(40))
    store_loose(fs)
    fs.pipe_file("vault/a", FILES["vault/a"][::-1])
    before, node = contents(fs), disks.node_of("a", 0)
    if is_dead:
        shutil.rmtree(node)
    report = fs.remove_node("vault", node)
    assert report.changes[0] == f"remove {node}" and report.bytes_moved and not report.exit_status
    assert str(node) not in (home / "vault.toml").read_text()
    assert len(report.voters) == 7 and not any(f.is_file() for f in node.glob("names/**/*"))
    assert fs.remove_node("vault", node).changes == []
    shutil.rmtree(node, ignore_errors=True)
    assert disks.client().scrub("vault", deep=True).exit_status == 0
    disks.unplug(*[other for other in disks.nodes if other != node][:2])
    fs = disks.client()
    assert contents(fs) == before
    assert fs.cat_file("vault/a", version_id=fs.versions("vault/a")[1].version) == FILES["vault/a"]


def test_it_refuses_before_it_changes_anything(five, tmp_path):
    five.fs.pipe_file("vault/wide", FILES["vault/a"], code="rs:k=3,m=2")
    before = five.snapshot()
    with pytest.raises(ValueError, match=r"needs 5 nodes.*vault/wide.*ecstore node add"):
        five.fs.remove_node("vault", five.nodes[0])
    with pytest.raises(ValueError, match="is not a node of vault"):
        five.fs.remove_node("vault", tmp_path / "typo")
    assert five.snapshot() == before


def test_a_format_1_pool_must_be_upgraded_first(tmp_path):
    disks = Disks(tmp_path, 4, "rs:k=2,m=1", format=1)
    with pytest.raises(OSError, match="ecstore upgrade vault"):
        disks.fs.remove_node("vault", disks.nodes[0])


def test_a_dry_run_tells_what_the_real_one_does(five, capsys):
    before, node = five.snapshot(), str(five.node_of("a", 0))
    assert execute(["node", "remove", "vault", node, "--dry-run", "--json"]) == 0
    foreseen = json.loads(capsys.readouterr().out)
    assert five.snapshot() == before and foreseen["bytes_moved"]
    real = five.fs.remove_node("vault", node)
    assert (real.changes, real.voters) == (foreseen["changes"], foreseen["voters"])


def test_it_goes_on_after_a_kill_at_any_write(tmp_path, monkeypatch, thorough):
    for number in itertools.count(0, 1 if thorough else 4):
        monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / f"{number}/home"))
        disks = Disks(tmp_path / str(number), 4, "rs:k=2,m=1")
        store_loose(disks.fs)
        node = disks.node_of("a", 0)
        if not killed(disks, lambda fs: fs.remove_node("vault", node), at_write(number)):  # noqa: B023
            break
        fs = disks.client()
        fs.pipe_file("vault/meanwhile", FILES["vault/a"])
        fs.remove_node("vault", node)
        shutil.rmtree(node)
        fs = disks.client()
        assert fs.status("vault").unfinished == {} and fs.repair("vault").exit_status == 0
        assert fs.cat(list(FILES)) == FILES
    assert number


def test_adding_a_node_calls_off_its_removal_even_during_the_drain(five, monkeypatch):
    node, drain = five.node_of("a", 0), remove.drain

    async def overtaken_drain(*args):
        report = await drain(*args)
        assert list((await blocking(five.client().status, "vault")).unfinished) == [
            f"removing {node}"
        ]
        await blocking(five.client().add_node, "vault", node)
        return report

    monkeypatch.setattr(remove, "drain", overtaken_drain)
    with pytest.raises(ecstore.UnavailableError, match="overtook"):
        five.fs.remove_node("vault", node)
    assert voters(five.client()) == [0, 1, 2, 3, 4]


def test_a_node_that_was_removed_comes_back_in_a_new_slot(five):
    five.fs.remove_node("vault", five.nodes[4])
    five.fs.add_node("vault", five.nodes[4])
    assert voters(five.fs) == [0, 1, 2, 3, 5]
    assert five.fs.scrub("vault", deep=True).exit_status == 0


def test_a_client_that_slept_finds_the_pool_or_says_that_it_cannot(tmp_path, home):
    disks = Disks(tmp_path, 3, "rs:k=1,m=1")
    store_loose(disks.fs)
    idle, old = elsewhere(disks, home), list(disks.nodes)
    sleepers = [elsewhere(disks, home, f"asleep{i}") for i in range(3)]
    idle.ls("vault")
    stale = shutil.copytree(old[0], tmp_path / "stale")
    for start in (0, 3):
        disks.fs.add_node("vault", *more_nodes(disks, 3))
        for node in disks.nodes[start : start + 3]:
            disks.fs.remove_node("vault", node)
    disks.fs.pipe_file("vault/d/tiny", b"later")
    assert idle.cat_file("vault/d/tiny") == sleepers[0].cat_file("vault/d/tiny") == b"later"
    shutil.rmtree(old[0])
    stale.rename(old[0])  # as a voter that was away throughout
    assert sleepers[1].cat_file("vault/d/tiny") == b"later"
    disks.unplug(old[1], old[2])
    with pytest.raises(ecstore.UnavailableError, match="only 1 of 3 nodes answered"):
        sleepers[2].cat_file("vault/d/tiny")


@pytest.fixture
def twelve(tmp_path):
    disks = Disks(tmp_path, 12, "rs:k=8,m=2")
    store_loose(disks.fs)
    assert not in_batch(disks.fs, {"packed": b"p" * 5000})
    return disks


def test_names_lie_on_voters_and_old_shards_leave_every_node(twelve, capsys):
    fs = twelve.fs
    for pattern in ("names/**/*", "index/*", "codes/*"):
        assert holders(twelve, pattern) == voters(fs) == list(range(7))
    assert execute(["status", "vault"]) == 0 and "VOTES" in capsys.readouterr().out
    packs = twelve.files("data/*/*")
    for name in "bce":
        fs.pipe_file(f"vault/{name}", FILES["vault/a"])
    fs.rm("vault/b")
    fs.pipe_file("vault/c", b"")
    assert not in_batch(fs, {"e": None})
    assert twelve.files("data/*/*") == packs
    assert fs.scrub("vault", deep=True).exit_status == 0


def test_a_node_that_does_not_vote_is_repaired_and_replaced(twelve, tmp_path):
    fs, index = twelve.fs, holders(twelve, "data/*/*")[-1]
    shutil.rmtree(twelve.nodes[index] / "data")
    assert {fault.kind for fault in fs.repair("vault").damage} == {"missing"}
    twelve.unplug(index)
    assert list(twelve.client().scrub("vault").offline) == [str(twelve.nodes[index])]
    assert fs.replace_node("vault", twelve.nodes[index], tmp_path / "new").exit_status == 0
    assert (tmp_path / "new/data").exists() and not (tmp_path / "new/names").exists()
    assert twelve.client().scrub("vault", deep=True).exit_status == 0


def test_gc_needs_every_voter_and_passes_over_the_others(twelve):
    fs, version = twelve.fs, twelve.fs.info("vault/a")["version"]
    index = holders(twelve, f"data/{version}/*")[-1]
    shutil.copytree(twelve.nodes[0] / "names", twelve.nodes[7] / "names")  # as a former voter
    fs.config("vault", keep_versions="1d")
    fs.rm("vault/a")
    fs.config("vault", keep_versions="off")
    twelve.unplug(0)
    with pytest.raises(ecstore.UnavailableError, match="needs every voting node"):
        twelve.client().gc("vault")
    twelve.plug_in(0)
    twelve.unplug(index)
    report = twelve.client().gc("vault")
    assert report.versions == 1 and str(twelve.nodes[index]) in report.postponed[0]
    assert holders(twelve, f"data/{version}/*") == []
    assert holders(twelve, "names/**/*") == list(range(7))


def test_gc_announces_again_a_descriptor_that_may_yet_lose(five):
    assert killed(five, lambda fs: fs.config("vault", code="rs:k=1,m=1"), at_write(0, "pool/0"))
    five.fs.gc("vault")
    assert holders(five, "pool/00000003.*") == [0, 1, 2, 3, 4]
    five.fs.gc("vault")
    assert holders(five, "pool/00000004.*") == []


@pytest.mark.parametrize(
    ("code", "why"),
    [("rs:k=2,m=1", "only 2 nodes are online, and rs:k=2,m=1 needs 3"), ("rs:k=1,m=1", "needs 3")],
)
@pytest.mark.parametrize("dry_run", [False, True])
def test_it_does_not_begin_while_too_few_others_are_online(tmp_path, code, why, dry_run):
    disks = Disks(tmp_path, 5, code)
    disks.unplug(1, 2)
    before = disks.snapshot()
    with pytest.raises(ecstore.UnavailableError, match=f"cannot be removed now.*{why}"):
        disks.client().remove_node("vault", disks.nodes[0], dry_run=dry_run)
    assert disks.snapshot() == before
    assert disks.client().remove_node("vault", disks.nodes[1], dry_run=dry_run).changes


def test_a_callback_hears_of_the_bytes(five):
    heard = Callback()
    report = five.fs.remove_node("vault", five.node_of("a", 0), callback=heard)
    assert heard.value == report.bytes_moved > 0


def test_status_gives_the_command_that_finishes_it_once(five):
    node = five.nodes[0]
    assert killed(five, lambda fs: fs.remove_node("vault", node), at_write(10, "pool/claim"))
    status = five.client().status("vault")
    assert len(status.unfinished) == 2
    assert status.advice == [f"finish removing {node}: ecstore node remove vault {node}"]
