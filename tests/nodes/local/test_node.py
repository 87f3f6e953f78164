import errno
import os
import shutil
import stat
import subprocess
import sys
import time
import tracemalloc
from asyncio import gather, run
from pathlib import Path

import pytest

from ecstore.nodes.base import KeyDamagedError, NodeError, NodeFullError, NodeUnreachableError
from ecstore.nodes.local import disk, scan
from ecstore.nodes.progress import listener
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import list_all, listed, read, write
from ecstore.util import files


@pytest.fixture
def root(tmp_path):
    return tmp_path / "node"


@pytest.fixture
def node(root):
    node = open_node(root)
    run(node.create())
    return node


@pytest.fixture
def synced(root, monkeypatch):
    """The folders synced, the temp files synced and the renames, in order."""
    events = []
    fsync, replace, sync_folder = files.sync, os.replace, disk.sync_folder

    def sync(fd):
        if stat.S_ISREG(os.fstat(fd).st_mode):
            events.append("file")
        fsync(fd)

    def sync_named(path):
        events.append(os.path.relpath(path, root))
        sync_folder(path)

    monkeypatch.setattr(files, "sync", sync)
    monkeypatch.setattr(disk, "sync_folder", sync_named)
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or replace(*paths))
    return events


def tree(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*"))


def failing(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


def test_files_and_folders_are_private(node, root):
    write(node, "a/b")
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (root, root / "a", root / "a/b")]
    assert modes == [0o700, 0o700, 0o600]


def test_only_what_is_new_is_synced(node, synced):
    write(node, "a/b/1")
    assert synced == ["file", "a", ".", "rename", "a/b"]
    synced.clear()
    write(node, "a/b/2")
    assert synced == ["file", "rename", "a/b"]
    synced.clear()
    run(node.copy("a/b/1", "a/c/1"))
    assert synced == ["file", "a", "rename", "a/c"]


def test_a_folder_made_by_someone_else_is_synced(node, root, synced):
    write(node, "a/b/1")
    shutil.rmtree(root / "a")
    (root / "a/b").mkdir(parents=True)
    synced.clear()
    write(node, "a/b/2")
    assert synced == ["file", "a", ".", "rename", "a/b"]


def test_short_writes_are_continued(node, monkeypatch):
    monkeypatch.setattr(os, "writev", lambda fd, views: os.write(fd, b"".join(views)[:7]))
    chunks = [bytes([n]) * n for n in range(20)]
    run(node.write("a", chunks))
    assert read(node, "a") == b"".join(chunks)


def test_systems_without_writev_or_links(node, root, monkeypatch):
    monkeypatch.delattr(os, "writev")
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    run(node.write("a", [b"one", b"two"]))
    run(node.copy("a", "b/c"))
    assert read(node, "b/c") == b"onetwo"
    assert tree(root) == ["a", "b", "b/c"]


def test_a_copy_is_a_hard_link_and_leaves_no_temp_file(node, root):
    write(node, "a")
    run(node.copy("a", "b"))
    run(node.copy("a", "b"))
    assert (root / "a").samefile(root / "b")
    assert tree(root) == ["a", "b"]


@pytest.mark.parametrize(
    ("call", "code", "cause"),
    [
        ("writev", errno.ENOSPC, "the disk is full"),
        ("fsync", errno.EDQUOT, "the disk is full"),
        ("mkdir", errno.EROFS, "the disk is read-only"),
        ("open", errno.EACCES, "permission denied"),
        ("replace", errno.EIO, "I/O error"),
    ],
)
def test_a_failed_write_is_named_and_leaves_nothing(node, root, monkeypatch, call, code, cause):
    write(node, "old")
    with monkeypatch.context() as patch:
        patch.setattr(os, call, failing(code))
        with pytest.raises(NodeError, match=cause) as failure:
            write(node, "a/b/new")
    assert isinstance(failure.value, NodeFullError) == ("full" in cause)
    assert tree(root) == ["old"]


def test_a_dead_mount_is_not_touched(node, root):
    write(node, "node/marker", "a/b")
    node.anchor = "node/marker"
    root.rename(root.with_name("away"))
    root.mkdir()
    changes = node.write("a/c", [b"x"]), node.copy("a/b", "c"), node.delete(["a/b"])
    for request in (*changes, node.list("a/")):
        with pytest.raises(NodeUnreachableError, match="marker is gone"):
            run(request)
    assert not run(node.list("node/")).keys and not run(node.list("")).keys
    assert tree(root) == []


def test_a_root_that_goes_during_a_request_is_not_remade(node, root, monkeypatch):
    def remove_then(call):
        return lambda *args: shutil.rmtree(root, ignore_errors=True) or call(*args)

    monkeypatch.setattr(disk, "write_file", remove_then(disk.write_file))
    monkeypatch.setattr(scan, "read_folder", remove_then(scan.read_folder))
    for request in (node.write("a/b/c", [b"x"]), node.list("a/")):
        root.mkdir(exist_ok=True)
        with pytest.raises(NodeUnreachableError, match="directory is missing"):
            run(request)
        assert not root.exists()


def test_a_root_that_is_a_file(root):
    root.write_text("mine")
    node = open_node(root)
    for request in (node.create(), node.list(""), node.read("a", 0, 1), node.write("a", [])):
        with pytest.raises(NodeUnreachableError, match="not a directory"):
            run(request)
    assert root.read_text() == "mine"


def test_undo_create_removes_only_what_was_made(tmp_path):
    (tmp_path / "mine").mkdir()
    for path in ("mine", "mine/a/b"):
        node = open_node(tmp_path / path)
        assert run(node.create()) is (path != "mine")
        run(node.undo_create())
        assert tree(tmp_path) == ["mine"]


def test_unreadable_folders(node, root, monkeypatch):
    write(node, "a/b/c")
    (root / "lost+found").mkdir()
    scandir, closed = os.scandir, {"lost+found"}
    monkeypatch.setattr(
        os, "scandir", lambda p: failing(errno.EACCES)() if Path(p).name in closed else scandir(p)
    )
    assert run(list_all(node, recursive=False)) == ([], ["a/", "lost+found/"])
    assert listed(node) == ["a/b/c"]
    assert run(node.sweep(time.time_ns())) == 0
    assert (root / "lost+found").exists()
    closed.add("b")
    with pytest.raises(NodeError, match="permission denied"):
        listed(node)


def test_foreign_keys_are_listed_and_dotted_ones_hidden(node, root):
    for name in ("My Photos/É.JPG", ".DS_Store", ".git/config", "a/.tmp"):
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).touch()
    (root / "dangling").symlink_to("nowhere")
    assert listed(node) == ["My Photos/É.JPG", "dangling"]
    assert len(run(list_all(node, details=True))[0]) == 2


@pytest.mark.parametrize(("others", "details"), [(0, True), (150, False)])
def test_a_key_superseded_under_a_scan_is_found(node, root, monkeypatch, others, details):
    for name in ["old", *map(str, range(others))]:
        (root / name).touch()
    read_folder = scan.read_folder

    def racing(*args):
        entries = read_folder(*args)
        if (root / "old").exists():
            (root / "old").rename(root / "new")
            return [entry for entry in entries if details or entry.name != "old"]
        return entries

    monkeypatch.setattr(scan, "read_folder", racing)
    assert "new" in [entry.key for entry in run(list_all(node, details=details))[0]]


def test_pruning_races_safely_with_writers(node, root):
    async def churn(key):
        for _ in range(40):
            await node.write(key, [b"x"])
            assert await node.read(key, 0, 1) == b"x"
            await node.delete([key])

    async def race():
        await gather(*(churn(f"a/b/{n % 2}/{n}") for n in range(6)))

    run(race())
    assert tree(root) == []


def test_sweep_removes_what_a_killed_writer_left(node, root):
    script = (
        "import asyncio, os, sys; from ecstore.nodes.urls import open_node;"
        "os.replace = lambda *paths: os._exit(9);"
        "asyncio.run(open_node(sys.argv[1]).write('a/b', [bytes(100)]))"
    )
    before = time.time_ns()
    assert subprocess.run([sys.executable, "-c", script, root]).returncode == 9
    (root / ".DS_Store").touch()
    assert listed(node) == []
    assert run(node.sweep(before)) == 0
    assert run(node.sweep(time.time_ns())) == 100
    assert tree(root) == [".DS_Store"]


def test_a_small_value_does_not_allocate_the_limit(node):
    write(node, "a")
    tracemalloc.start()
    try:
        assert read(node, "a", 0, 1 << 30) == b"a"
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_bad_sector_is_the_keys_fault_unless_the_disk_has_gone(node, root, monkeypatch):
    write(node, "marker", "a")
    node.anchor = "marker"
    monkeypatch.setattr(disk, "read_file", failing(errno.EIO))
    with pytest.raises(KeyDamagedError, match="I/O error"):
        read(node, "a")
    (root / "marker").unlink()
    with pytest.raises(NodeUnreachableError):
        read(node, "a")


def progress_of(request):
    async def watch():
        listener.set(steps.append)
        await request

    steps = []
    run(watch())
    return steps


def test_long_requests_report_progress(node):
    value = os.urandom(5 * 2**20 + 7)
    chunks = [value[start : start + 30_000] for start in range(0, len(value), 30_000)]
    written = progress_of(node.write("a", chunks))
    assert (sum(written), max(written)) == (len(value), 2**20)
    assert written.count(0) >= (12 if sys.platform == "linux" else 1)  # while it is synced
    assert progress_of(node.read("a", 0, 1 << 30)) == [2**20] * 5 + [7]
    assert run(node.read("a", 3, 1 << 30)) == value[3:]
    keys = [f"{number}/key" for number in range(5)]
    write(node, *keys)
    for request in (node.list(""), node.sweep(0), node.delete(keys)):
        assert len(progress_of(request)) >= len(keys)


def test_what_root_makes_has_the_nodes_owner_before_it_has_its_name(node, root, monkeypatch):
    owner = (os.geteuid() or 4321, os.getegid() or 4322)
    os.chown(root, *owner)
    write(node, "marker")
    node.anchor = "marker"
    given, chown = [], os.chown

    def give(target, *args, **options):
        given.append(target)
        chown(target, *args, **options)

    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(os, "chown", give)
    write(node, "a/b/c")
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    run(node.copy("a/b/c", "d/e"))
    assert {(path.stat().st_uid, path.stat().st_gid) for path in root.rglob("*")} == {owner}
    folders = [Path(target) for target in given if isinstance(target, str)]
    assert [folder.name[:5] for folder in folders] == [".tmp-"] * 4
    folders[-1].mkdir()  # as a kill would leave it
    run(node.sweep(time.time_ns()))
    assert not folders[-1].exists()
