"""A file is called lost only when live nodes show it. All else is named for what it is."""

import errno
import shutil

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.maintenance.repair import check, rebuild
from ecstore.nodes.base import (
    KeyArchivedError,
    KeyDamagedError,
    ListedInArchive,
    NodeError,
    NodeUnreachableError,
    ThrottledError,
)
from ecstore.nodes.local.node import LocalNode
from tests.support.pools import Disks, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

DATA = noise(100_000)
OBSTACLES = {
    "offline": NodeUnreachableError("connection refused"),
    "refused": NodeError("access denied"),
    "throttled": ThrottledError("slow down", 0),
    "archived": KeyArchivedError("the key is archived"),
}


@pytest.fixture
def disks(tmp_path):
    disks = Disks(tmp_path)
    disks.fs.pipe_file("vault/f", DATA)
    return disks


@pytest.fixture
def fail(monkeypatch):
    """Makes some nodes fail one kind of request under a prefix."""

    def fail(nodes, error, methods=("read", "read_in_pieces"), prefix="data/"):
        for method in methods:

            async def failing(self, key, *args, real=getattr(LocalNode, method), **options):  # noqa: B008
                if self.name in map(str, nodes) and key.startswith(prefix):
                    raise type(error)(*error.args)
                return await real(self, key, *args, **options)

            monkeypatch.setattr(LocalNode, method, failing)

    return fail


def kinds(report):
    return {fault.kind for fault in report.damage}


def said(capfd, *arguments):
    capfd.readouterr()
    return execute(list(arguments)), "".join(capfd.readouterr())


@pytest.mark.parametrize("obstacle", ["offline", "refused", "archived"])
def test_shards_out_of_reach_are_named_and_never_lost(disks, fail, capfd, obstacle):
    before = disks.snapshot()
    fail(disks.nodes[:3], OBSTACLES[obstacle])
    for report in (disks.fs.repair("vault", deep=True), disks.client().drill("vault")):
        assert (report.lost, report.unavailable) == (["vault/f"], ["vault/f"])
        assert (report.obstacles, report.exit_status) == ({"vault/f": [obstacle]}, 4)
    with pytest.raises(ecstore.UnavailableError):
        disks.client().cat_file("vault/f")
    for command in (["scrub", "--deep"], ["drill"]):
        status, text = said(capfd, *command, "vault")
        assert status == 4 and f"cannot be read for now ({obstacle})" in text
        assert not any(word in text for word in ("LOST", "corrupt", "delete"))
    assert disks.snapshot() == before


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_one_node_out_of_reach_is_no_damage_to_mend(disks, fail, obstacle):
    fail(disks.nodes[:1], OBSTACLES[obstacle])
    report = disks.client(request_timeout=1).repair("vault", deep=True)
    assert (kinds(report), report.degraded, report.bytes_written) == ({obstacle}, ["vault/f"], 0)
    assert list(report.offline) == [str(disks.nodes[0])] * (obstacle == "offline")


def test_a_bad_sector_is_damage(disks, fail):
    fail(disks.nodes[:3], KeyDamagedError("the disk reported an I/O error"))
    report = disks.fs.scrub("vault", deep=True)
    assert (kinds(report), report.lost, report.unavailable) == ({"corrupt"}, ["vault/f"], [])
    with pytest.raises(ecstore.DataLossError):
        disks.fs.cat_file("vault/f")


def test_manifests_that_are_refused_are_not_corrupt(disks, fail):
    fail(disks.nodes, OBSTACLES["refused"], prefix="names/")
    for deep in (False, True):
        report = disks.fs.scrub("vault", deep=deep)
        assert (kinds(report), report.obstacles) == ({"refused"}, {"vault/f": ["refused"]})


def test_a_shallow_scrub_tells_archived_shards_from_restored_ones(disks, fail, monkeypatch):
    real = LocalNode.list

    async def archived(self, prefix, **options):
        page = await real(self, prefix, **options)
        listed = [ListedInArchive(*k) if k.key.startswith("data/") else k for k in page.keys]
        return page._replace(keys=listed)

    monkeypatch.setattr(LocalNode, "list", archived)
    assert disks.fs.scrub("vault").exit_status == 0
    fail(disks.nodes, OBSTACLES["archived"])
    report = disks.fs.scrub("vault")
    assert (kinds(report), report.obstacles) == ({"archived"}, {"vault/f": ["archived"]})


@pytest.mark.parametrize("unmounted", [False, True])
def test_nodes_that_drop_during_a_repair_are_offline(disks, monkeypatch, capfd, unmounted):
    next(disks.nodes[0].glob("data/*/*")).unlink()
    compute = rebuild.compute_shards

    async def dropping(*args):
        disks.unplug(1, 2)
        for node in disks.nodes[1:3] if unmounted else ():
            node.mkdir()
        return await compute(*args)

    monkeypatch.setattr(rebuild, "compute_shards", dropping)
    status, text = said(capfd, "repair", "vault")
    assert status == 4 and "LOST" not in text and "delete" not in text
    assert all(f"offline   {node}" in text for node in disks.nodes[1:3])
    disks.plug_in(1, 2)
    assert disks.client().cat_file("vault/f") == DATA


@pytest.mark.parametrize("path", ["vault", "vault/f"])
def test_a_node_whose_shards_cannot_be_listed_is_offline(disks, fail, path):
    fail(disks.nodes[:3], NodeError("access denied"), methods=["list"])
    report = disks.fs.scrub(path)
    assert report.offline == dict.fromkeys(map(str, disks.nodes[:3]), "access denied")
    assert (kinds(report), report.unavailable) == ({"offline"}, ["vault/f"])


def test_shards_of_the_wrong_size_that_still_decode_are_no_loss(disks):
    for shard in range(3):
        file = disks.shard("f", shard)
        file.write_bytes(file.read_bytes()[:-1])
    report = disks.fs.scrub("vault")
    assert (kinds(report), report.degraded, report.lost) == ({"wrong-size"}, ["vault/f"], [])
    assert disks.fs.repair("vault").exit_status == 0


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize("change", ["overwrite", "delete"])
def test_a_file_that_changes_under_a_scrub_is_superseded(disks, monkeypatch, deep, change):
    other, load = disks.client(), check.load_striped

    async def changing(*args):
        await (other._rm("vault/f") if change == "delete" else other._pipe_file("vault/f", b"x"))
        return await load(*args)

    monkeypatch.setattr(check, "load_striped", changing)
    report = disks.fs.scrub("vault/f", deep=deep)
    assert (report.superseded, report.damage, report.exit_status) == (["vault/f"], [], 0)


def test_a_loss_is_not_proven_while_too_few_nodes_can_vote(disks):
    for shard in range(6):
        disks.shard("f", shard).unlink()
    for node in disks.nodes[:4]:
        shutil.rmtree(node)
    fs = disks.client(allow_stale=True)
    assert fs.scrub("vault").unavailable == ["vault/f"]


def test_a_lost_kept_version_does_not_make_the_file_lost(tmp_path, capfd):
    disks = Disks(tmp_path, keep_versions="1d")
    disks.fs.pipe_file("vault/f", DATA)
    old = disks.files("data/*/*")
    with disks.fs.open("vault/f") as pinned:
        disks.fs.pipe_file("vault/f", DATA[::-1])
        for shard in old[:3]:
            shard.unlink()
        with pytest.raises(ecstore.DataLossError) as error:
            pinned.read()
    assert error.value.errno == errno.EIO
    report = disks.fs.repair("vault")
    assert (report.lost, report.degraded, report.exit_status) == ([], ["vault/f"], 3)
    assert "its kept version" in report.errors["vault/f"]
    assert "delete" not in said(capfd, "scrub", "vault")[1]


def test_only_a_proven_loss_leads_to_advice_to_delete(disks, capfd):
    for shard in range(3):
        disks.shard("f", shard).unlink()
    assert "delete them" in said(capfd, "scrub", "vault")[1]


def test_weak_codes_are_warned_of_and_counted_but_are_no_damage(disks, capfd):
    disks.fs.pipe_file("vault/strong", DATA, code="rs:k=3,m=3")
    assert disks.fs.recode("vault/f", "clay:k=4,m=2").warnings == []
    before = disks.snapshot()
    rehearsed = disks.fs.recode("vault/f", "rs:k=5,m=1", dry_run=True)
    assert (rehearsed.dry_run, rehearsed.recoded) == (True, ["vault/f"])
    status, text = said(capfd, "recode", "vault/f", "--code", "rs:k=5,m=1", "--dry-run")
    assert status == 0 and "1 would be recoded" in text and "warning: rs:k=5,m=1" in text
    assert disks.snapshot() == before
    (warning,) = disks.fs.recode("vault/f", "rs:k=5,m=1").warnings
    assert "1 node, fewer than the 2" in warning and rehearsed.warnings == [warning]
    for report in (disks.fs.scrub("vault"), disks.fs.drill("vault", max_files=1, max_sets=1)):
        assert (report.weak, report.exit_status) == (["vault/f"], 0)
    for command in (["scrub"], ["drill", "--max-sets", "1"]):
        status, text = said(capfd, *command, "vault")
        assert status == 0 and "weak      ecstore://vault/f" in text


@pytest.mark.parametrize("command", ["cp", "sync"])
def test_a_transfer_warns_of_a_weak_code(disks, tmp_path, capfd, command):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/g").write_bytes(DATA)
    source = str(tmp_path / ("src/g" if command == "cp" else "src"))
    for code, weak in (("rs:k=3,m=3", False), ("rs:k=5,m=1", True)):
        status, text = said(capfd, command, source, "ecstore://vault/d/", "--code", code)
        assert (status, text.count("fewer than the 2 of vault's own code")) == (0, weak)


def test_sync_stores_nothing_again_for_shards_that_were_only_out_of_reach(disks, tmp_path, fail):
    (source := tmp_path / "src").mkdir()
    (source / "g").write_bytes(DATA)
    disks.fs.sync(source, "ecstore://vault/d")
    fail(disks.nodes[:3], OBSTACLES["refused"], methods=["list"])
    report = disks.client().sync(source, "ecstore://vault/d")
    assert (report.unchanged, report.bytes_written, report.errors) == (1, 0, {})
    fail(disks.nodes[:3], OBSTACLES["refused"])
    report = disks.client().sync(source, "ecstore://vault/d")
    assert report.bytes_written == 0 and "access denied" in report.errors["g"]
