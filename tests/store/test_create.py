import errno
import os
import shutil

import pytest

import ecstore
from ecstore.nodes.local import disk
from tests.support.pools import Disks, new_fs, noise


def nodes(root, count=6):
    return [str(root / "disks" / f"n{index}") for index in range(count)]


@pytest.mark.parametrize(
    ("count", "spec"),
    [
        (2, "k=1,m=1"),
        (3, "k=2,m=1"),
        (4, "k=2,m=2"),
        (8, "k=6,m=2"),
        (9, "k=6,m=3"),
        (13, "k=9,m=4"),
    ],
)
def test_the_default_code_follows_the_number_of_nodes(tmp_path, count, spec):
    assert ecstore.create_pool("p", nodes(tmp_path, count)).code == f"rs:{spec}"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda n: {"code": "rs:k=4"}, "m"),
        (lambda n: {"code": "reed:k=4,m=2"}, "unknown codec"),
        (lambda n: {"code": "rs:k=6,m=2"}, "needs 8 nodes"),
        (lambda n: {"nodes": n[:1]}, "at least 2"),
        (lambda n: {"nodes": [*n, n[0] + "/"]}, "listed twice"),
        (lambda n: {"nodes": [*n, n[0] + "/inner"]}, "nested"),
        (lambda n: {"nodes": n[0]}, "must be a list"),
        (lambda n: {"name": "../p"}, "cannot name a pool"),
        (lambda n: {"keep_versions": "30"}, "such as 30d"),
        (
            lambda n: {"nodes": [x + "?domain=d" for x in n], "code": "rs:k=4,m=2+secure:nodes=1"},
            "'d' would hold 6.*more domains",
        ),
    ],
)
def test_bad_input_is_named_and_creates_nothing(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        ecstore.create_pool(**{"name": "p", "nodes": nodes(tmp_path)} | change(nodes(tmp_path)))
    assert os.listdir(tmp_path) == []


def test_a_node_of_another_pool_is_refused_and_left_alone(disks, tmp_path):
    before = disks.snapshot()
    with pytest.raises(ValueError, match="node3 already belongs to a pool"):
        ecstore.create_pool("other", [*nodes(tmp_path, 2), disks.nodes[3]])
    assert disks.snapshot() == before
    assert not (tmp_path / "disks").exists()


def test_a_directory_with_other_files_is_refused(tmp_path):
    (tmp_path / "mine" / "photos").mkdir(parents=True)
    with pytest.raises(ValueError, match="not empty: it holds 'photos/'"):
        ecstore.create_pool("p", [*nodes(tmp_path, 2), tmp_path / "mine"])
    assert os.listdir(tmp_path / "mine") == ["photos"]


def test_a_name_is_never_taken_over(disks, tmp_path):
    with pytest.raises(FileExistsError, match="already defined"):
        ecstore.create_pool("vault", nodes(tmp_path))


def test_a_disk_that_fills_at_the_last_step_leaves_nothing(tmp_path, monkeypatch):
    write_file = disk.write_file

    def full(path, chunks):
        if "/n4/pool/" in path:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_file(path, chunks)

    monkeypatch.setattr(disk, "write_file", full)
    with pytest.raises(ecstore.UnavailableError, match="n4: the disk is full"):
        ecstore.create_pool("p", nodes(tmp_path))
    assert os.listdir(tmp_path) == []


def test_two_providers_get_a_warning_with_the_real_tolerance(tmp_path):
    urls = [f"{node}?domain=provider{i % 2}" for i, node in enumerate(nodes(tmp_path))]
    with pytest.warns(UserWarning, match="2 of its nodes but 0 of its domains"):
        status = ecstore.create_pool("p", urls)
    assert (status.survives_nodes, status.survives_domains) == (2, 0)


def test_attach_needs_only_some_nodes_in_any_order(disks, home):
    data = noise(100_000)
    disks.fs.pipe_file("vault/a", data)
    shutil.rmtree(home)
    shutil.rmtree(disks.nodes[1])
    moved = disks.nodes[4].rename(disks.nodes[4].with_name("moved"))
    status = ecstore.attach_pool("again", [moved, disks.nodes[2]])
    assert [node.state for node in status.nodes] == ["online", "offline", *["online"] * 4]
    assert new_fs().cat_file("again/a") == data


def test_attach_refuses_nodes_of_two_pools_and_a_name_in_use(disks, tmp_path):
    others = nodes(tmp_path, 2)
    ecstore.create_pool("other", others)
    with pytest.raises(ValueError, match="different pools"):
        ecstore.attach_pool("mixed", [disks.nodes[0], others[0]])
    with pytest.raises(FileExistsError):
        ecstore.attach_pool("vault", others)


def test_a_copy_of_a_pool_never_writes_to_the_original(tmp_path, home):
    original = Disks(tmp_path / "original")
    shutil.copytree(tmp_path / "original", tmp_path / "copy")
    shutil.rmtree(tmp_path / "copy" / "node0")
    text = (home / "vault.toml").read_text().replace("/original/", "/copy/")
    (home / "copy.toml").write_text(text)
    before = original.snapshot()
    with pytest.warns(ecstore.DegradedWriteWarning):
        new_fs().pipe_file("copy/a", b"x")
    assert original.snapshot() == before
