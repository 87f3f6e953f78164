import errno
import subprocess
import sys
import threading

import pytest

from ecstore.nodes.local import disk
from ecstore.store import damage
from tests.support.pools import SMALL_SEGMENT, flip, noise

DATA = noise(SMALL_SEGMENT * 3)


@pytest.fixture
def whole(disks):
    disks.fs.pipe_file("vault/a", DATA)
    snapshot = disks.snapshot()
    disks.shard("a", 0).unlink()
    flip(disks.shard("a", 2, segment=1), 0)
    return snapshot


def test_a_read_returns_at_once_and_its_repairs_are_made_once(disks, whole, monkeypatch):
    allowed, write_file = threading.Event(), disk.write_file
    monkeypatch.setattr(disk, "write_file", lambda *args: allowed.wait() and write_file(*args))
    fs = disks.client(auto_repair=True)
    for _ in range(3):
        assert fs.cat_file("vault/a") == DATA
    assert fs.stats()["repairs"]["queued"] == 2
    allowed.set()
    fs.wait_for_repairs()
    assert disks.snapshot() == whole
    assert fs.stats()["repairs"] == {"queued": 0, "done": 2, "failed": 0, "dropped": 0}


def test_it_can_be_turned_off(disks, whole):
    damaged = disks.snapshot()
    assert disks.fs.cat_file("vault/a") == DATA
    disks.fs.wait_for_repairs()
    assert disks.snapshot() == damaged


def test_the_queue_is_bounded(disks, whole, monkeypatch):
    monkeypatch.setattr(damage, "_MAX_QUEUED", 0)
    fs = disks.client(auto_repair=True)
    assert fs.cat_file("vault/a") == DATA
    assert fs.stats()["repairs"] == {"queued": 0, "done": 0, "failed": 0, "dropped": 2}


def test_a_node_that_refuses_writes_is_left_in_peace(disks, whole, monkeypatch):
    attempts = []

    def refuse(path, chunks):
        attempts.append(path)
        raise OSError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(disk, "write_file", refuse)
    fs = disks.client(auto_repair=True)
    for _ in range(3):
        assert fs.cat_file("vault/a") == DATA
        fs.wait_for_repairs()
    assert 1 <= len(attempts) <= 2


def test_a_repair_that_hangs_does_not_hold_up_exit(disks, whole):
    source = """
import threading, fsspec
from ecstore.nodes.local import disk
stuck = threading.Event()
disk.write_file = lambda *args: stuck.set() or threading.Event().wait()
fsspec.filesystem("ecstore").cat_file("vault/a")
assert stuck.wait(60)
"""
    result = subprocess.run([sys.executable, "-c", source], capture_output=True, timeout=100)
    assert (result.returncode, result.stderr) == (0, b"")
