import shutil

import pytest

import ecstore
from ecstore.maintenance import replace
from ecstore.nodes.base import NodeError
from ecstore.store import roster
from tests.support.pools import Disks, new_fs, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

FILES = {"vault/a": noise(600_000), "vault/d/tiny": b"x"}


@pytest.fixture(autouse=True)
def short_trust(monkeypatch):
    for module in (roster, replace):
        monkeypatch.setattr(module, "TRUST_SECONDS", 0.1)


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


@pytest.mark.parametrize("step", ["_outwait_trust", "_complete_names", "_mark_ready"])
def test_a_replacement_cut_short_is_resumed(disks, tmp_path, monkeypatch, step):
    async def crash(*args):
        raise KeyError

    disks.fs.pipe(FILES)
    shutil.rmtree(disks.nodes[0])
    places = str(disks.nodes[0]), str(tmp_path / "new")
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(replace.Replacement, step, crash)
        disks.fs.replace_node("vault", *places)
    fs = disks.client()
    assert states(fs)[0] == ("offline" if step == "_outwait_trust" else "filling")
    fs.pipe_file("vault/meanwhile", FILES["vault/a"])
    assert fs.replace_node("vault", *places).exit_status == 0
    assert states(fs) == ["online"] * 6
    assert fs.scrub("vault", deep=True).damage == []


def test_a_new_node_that_misses_one_request_is_not_taken_for_a_stranger(disks, monkeypatch):
    read_identity, misses = replace.read_identity, [NodeError("no answer")]

    async def miss_once(link):
        if misses:
            raise misses.pop()
        return await read_identity(link)

    monkeypatch.setattr(replace, "read_identity", miss_once)
    places = [str(disks.nodes[0])] * 2
    with pytest.raises(ecstore.UnavailableError, match="run the same command again"):
        disks.fs.replace_node("vault", *places)
    assert disks.fs.replace_node("vault", *places).exit_status == 0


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
