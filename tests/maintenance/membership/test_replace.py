import shutil

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.maintenance.membership import paxos, places, replace
from ecstore.maintenance.membership.fill import Fill
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.local.node import LocalNode
from ecstore.store.cluster import identity
from tests.support.pools import Disks, flip, new_fs, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

FILES = {"vault/a": noise(600_000), "vault/d/tiny": b"x"}


@pytest.fixture(autouse=True)
def short_trust(monkeypatch):
    for module in (identity, paxos):
        monkeypatch.setattr(module, "TRUST_SECONDS", 0.1)


def owner_of(step):
    return next(each for each in (Fill, replace.Replacement, replace) if hasattr(each, step))


def states(fs):
    return [node.state for node in fs.status("vault").nodes]


@pytest.mark.parametrize("in_place", [False, True])
def test_a_lost_node_is_replaced_and_then_relied_on(disks, tmp_path, home, in_place):
    disks.fs.pipe(FILES)
    shutil.copytree(home, tmp_path / "other-home")
    other = new_fs(home=str(tmp_path / "other-home"))
    other.ls("vault")
    old = disks.nodes[2]
    new = old if in_place else tmp_path / "new"
    shutil.rmtree(old)
    assert disks.fs.status("vault").exit_status == 3
    assert f"node replace vault {old}" in disks.fs.status("vault").advice[0]
    report = disks.fs.replace_node("vault", str(old), str(new))
    assert (report.repaired, report.exit_status) == (sorted(FILES), 0)
    assert str(new) in (home / "vault.toml").read_text()
    assert disks.fs.replace_node("vault", str(old), str(new)).bytes_written == 0
    disks.unplug(0, 1)
    assert disks.client().cat(list(FILES)) == other.cat(list(FILES)) == FILES


def test_a_replaced_node_that_comes_back_is_never_used(disks, tmp_path):
    disks.fs.pipe(FILES)
    listed = disks.client(pools={"vault": [str(node) for node in disks.nodes]})
    disks.fs.replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new"))
    before = sorted(disks.nodes[0].rglob("*"))
    listed.rm("vault/a")
    assert states(listed) == ["offline", *["online"] * 5]
    assert sorted(disks.nodes[0].rglob("*")) == before
    with pytest.raises(ValueError, match="already belongs to a pool"):
        disks.fs.replace_node("vault", str(disks.nodes[1]), str(disks.nodes[0]))


@pytest.mark.parametrize("step", ["outwait_trust", "_complete_names", "_mark_ready"])
def test_a_replacement_cut_short_is_resumed(disks, tmp_path, monkeypatch, step):
    async def crash(*args):
        raise KeyError

    disks.fs.pipe(FILES)
    shutil.rmtree(disks.nodes[0])
    places = str(disks.nodes[0]), str(tmp_path / "new")
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(owner_of(step), step, crash)
        disks.fs.replace_node("vault", *places)
    fs = disks.client()
    assert states(fs)[0] == ("offline" if step == "outwait_trust" else "filling")
    fs.pipe_file("vault/meanwhile", FILES["vault/a"])
    assert fs.replace_node("vault", *places).exit_status == 0
    assert states(fs) == ["online"] * 6
    assert fs.scrub("vault", deep=True).damage == []


def test_a_new_node_that_misses_one_request_is_not_taken_for_a_stranger(disks, monkeypatch):
    read_identity, misses = places.read_identity, [NodeError("no answer")]

    async def miss_once(link):
        if misses:
            raise misses.pop()
        return await read_identity(link)

    monkeypatch.setattr(places, "read_identity", miss_once)
    same = [str(disks.nodes[0])] * 2
    with pytest.raises(ecstore.UnavailableError, match="run the same command again"):
        disks.fs.replace_node("vault", *same)
    assert disks.fs.replace_node("vault", *same).exit_status == 0


def test_too_few_survivors_need_allow_stale(tmp_path):
    disks = Disks(tmp_path, 3, "rs:k=1,m=2")
    disks.fs.pipe(FILES)
    for node in disks.nodes[:2]:
        shutil.rmtree(node)
    assert disks.fs.status("vault").exit_status == 4
    with pytest.raises(ecstore.UnavailableError, match="--allow-stale"):
        disks.fs.replace_node("vault", str(disks.nodes[0]), str(disks.nodes[0]))
    assert not disks.nodes[0].exists()
    disks.client(allow_stale=True).replace_node("vault", *[str(disks.nodes[0])] * 2)
    disks.client().replace_node("vault", *[str(disks.nodes[1])] * 2)
    disks.unplug(2)
    assert disks.client().cat(list(FILES)) == FILES


def test_wrong_nodes_are_refused_before_anything_changes(disks, tmp_path):
    before = disks.snapshot()
    for old, new, cause in [
        (tmp_path / "typo", tmp_path / "new", "not a node of vault"),
        (disks.nodes[0], disks.nodes[1], "same node"),
        (disks.nodes[0], disks.nodes[1] / "inner", "nested"),
    ]:
        with pytest.raises(ValueError, match=cause):
            disks.fs.replace_node("vault", str(old), str(new))
    assert disks.snapshot() == before


def test_a_domain_is_never_shown_a_second_shard_of_a_secret(tmp_path):
    urls = [f"{tmp_path}/n{index}?domain=d{index}" for index in range(6)]
    ecstore.create_pool("vault", urls)
    fs = new_fs()
    fs.pipe_file("vault/a", b"secret", code="rs:k=4,m=2+secure:nodes=1")
    with pytest.raises(ValueError, match="'d1' would have seen 2 shards"):
        fs.replace_node("vault", urls[0], f"{tmp_path}/new?domain=d1")
    fs.replace_node("vault", urls[0], f"{tmp_path}/new?domain=fresh")
    with pytest.raises(ValueError, match="'d0' would have seen 2 shards"):
        fs.replace_node("vault", urls[1], f"{tmp_path}/newer?domain=d0")
    assert not (tmp_path / "newer").exists()
    # Written again, it has new random symbols, of which d0 has seen none.
    fs.pipe_file("vault/a", b"secret", code="rs:k=4,m=2+secure:nodes=1")
    assert fs.replace_node("vault", urls[1], f"{tmp_path}/newer?domain=d0").exit_status == 0


SECURE = "rs:k=4,m=2+secure:nodes=1"


def two_disks_gone(disks):
    """Returns the places for replacing a third, which every large file needs."""
    disks.fs.pipe(FILES)
    disks.fs.pipe_file("vault/secret", b"secret", code=SECURE)
    for node in disks.nodes[:2]:
        shutil.rmtree(node)
    return str(disks.nodes[2]), str(disks.nodes[2].with_name("new"))


def assert_readable(disks):
    expected = FILES | {"vault/secret": b"secret"}
    assert disks.client().cat(list(expected)) == expected


def test_a_healthy_node_that_files_need_is_copied(disks):
    old, new = two_disks_gone(disks)
    report = disks.fs.replace_node("vault", old, new)
    assert (report.lost, report.errors) == ([], {})
    shutil.rmtree(old)
    assert_readable(disks)


@pytest.mark.parametrize("step", ["outwait_trust", "_catch_up", "_complete_names"])
def test_a_second_run_still_copies_from_the_old_node(disks, monkeypatch, step):
    async def crash(*args):
        raise KeyError

    old, new = two_disks_gone(disks)
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(owner_of(step), step, crash)
        disks.fs.replace_node("vault", old, new)
    report = disks.client().scrub("vault")
    assert report.lost == report.unavailable
    if step != "_complete_names":  # only the old node has its shard of the secret
        disks.unplug(2)
        with pytest.raises(ecstore.UnavailableError):
            disks.client().replace_node("vault", old, new)
        disks.plug_in(2)
    assert disks.client().replace_node("vault", old, new).lost == []
    shutil.rmtree(old)
    assert_readable(disks)


def test_rot_on_the_old_node_is_not_copied(disks, tmp_path):
    disks.fs.pipe(FILES)
    whole = {file.name: file.read_bytes() for file in disks.nodes[0].glob("data/*/*")}
    for file in disks.nodes[0].glob("data/*/*"):
        flip(file, 100)
    disks.fs.replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new"))
    assert {file.name: file.read_bytes() for file in tmp_path.glob("new/data/*/*")} == whole


def test_records_that_only_the_old_node_has_whole_are_saved(disks, tmp_path):
    disks.fs.pipe(FILES)
    disks.fs.pipe_file("vault/secret", b"secret", code=SECURE)
    for file in (*disks.files("names/**/*"), *disks.files("codes/*")):
        if disks.nodes[0] not in file.parents:
            flip(file, 50)
    disks.client().replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new"))
    shutil.rmtree(disks.nodes[0])
    assert_readable(disks)


def test_a_new_node_that_fills_up_costs_nothing(disks, monkeypatch):
    old, new = two_disks_gone(disks)
    write = LocalNode.write

    async def full(self, key, chunks):
        if key.startswith("data/"):
            raise NodeFullError("the disk is full")
        await write(self, key, chunks)

    monkeypatch.setattr(LocalNode, "write", full)
    with pytest.raises(ecstore.UnavailableError, match="the disk is full"):
        disks.fs.replace_node("vault", old, new)
    assert states(disks.client())[2] == "online"
    assert_readable(disks)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_node_that_a_file_needs_is_not_replaced_while_it_is_away(disks, tmp_path, dry_run):
    disks.fs.pipe(FILES)
    for node in disks.nodes[:2]:
        shutil.rmtree(node / "data")
    disks.unplug(2)
    before, places = disks.snapshot(), (str(disks.nodes[2]), str(tmp_path / "new"))
    with pytest.raises(ecstore.UnavailableError, match="vault/a cannot be read without the old"):
        disks.fs.replace_node("vault", *places, dry_run=dry_run)
    assert disks.snapshot() == before and not (tmp_path / "new").exists()
    if not dry_run:
        report = disks.client(allow_stale=True).replace_node("vault", *places)
        assert (report.lost, report.unavailable) == (["vault/a"], [])
        disks.plug_in(2)
        assert disks.client().replace_node("vault", *places).exit_status == 0
        assert disks.client().cat(list(FILES)) == FILES


def test_a_file_that_is_lost_anyway_stops_no_replacement(disks, tmp_path):
    disks.fs.pipe(FILES)
    for node in disks.nodes[:3]:
        shutil.rmtree(node / "data")
    shutil.rmtree(disks.nodes[3])
    report = disks.fs.replace_node("vault", str(disks.nodes[3]), str(tmp_path / "new"))
    assert (report.lost, report.unavailable, states(disks.fs)) == (["vault/a"], [], ["online"] * 6)


@pytest.mark.parametrize(("count", "code"), [(1, "rs:k=1,m=0"), (3, "rs:k=1,m=2")])
@pytest.mark.parametrize("allow_stale", [False, True])
def test_a_node_that_the_vote_needs_is_not_replaced(tmp_path, count, code, allow_stale):
    disks = Disks(tmp_path, count, code)
    disks.fs.pipe(FILES)
    disks.unplug(*disks.nodes[2:])
    before, fs = disks.snapshot(), disks.client(allow_stale=allow_stale)
    with pytest.raises(ecstore.UnavailableError, match="it is healthy, and without it only"):
        fs.replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new"))
    assert disks.snapshot() == before and not (tmp_path / "new").exists()


def test_a_dry_run_changes_nothing(disks, tmp_path, home):
    old, new = two_disks_gone(disks)
    before = disks.snapshot(), (home / "vault.toml").read_text()
    report = disks.fs.replace_node("vault", old, new, dry_run=True)
    assert (report.bytes_written, len(report.offline)) == (0, 2)
    assert execute(["node", "replace", "vault", old, new, "--dry-run"]) == 0
    assert (disks.snapshot(), (home / "vault.toml").read_text()) == before
    assert not (tmp_path / "new").exists()
    (tmp_path / "new/photos").mkdir(parents=True)
    with pytest.raises(ValueError, match="is not empty"):
        disks.fs.replace_node("vault", old, new, dry_run=True)


def test_every_segment_is_copied_from_the_only_node_that_has_any(tmp_path):
    disks = Disks(tmp_path, 2, "rs:k=1,m=1")
    data = noise(70 * 4096)
    disks.client(shard_size=4096).pipe_file("vault/a", data)
    shutil.rmtree(disks.nodes[1] / "data")
    assert disks.fs.replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new")).lost == []
    assert disks.client().cat_file("vault/a") == data


def test_rot_on_the_old_node_in_a_lost_file_does_not_hold_up_the_new_one(disks, tmp_path):
    disks.fs.pipe(FILES)
    for node in disks.nodes[:2]:
        shutil.rmtree(node / "data")
    for file in disks.nodes[2].glob("data/*/*"):
        flip(file, 100)
    report = disks.fs.replace_node("vault", str(disks.nodes[2]), str(tmp_path / "new"))
    assert (report.lost, report.unavailable, states(disks.fs)) == (["vault/a"], [], ["online"] * 6)


def test_a_canary_that_gc_left_is_not_given_to_the_new_node(disks, tmp_path):
    canary = f"names/@/c/{'0' * 16}-{'1' * 16}-00000000-{'2' * 32}.gone.0.0"
    (left := disks.nodes[0] / canary).parent.mkdir(parents=True)
    left.touch()
    disks.fs.replace_node("vault", str(disks.nodes[2]), str(tmp_path / "new"))
    assert not (tmp_path / "new" / canary).exists()
