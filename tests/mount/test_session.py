import errno
import os
import resource
import signal
import stat
import sys
from contextlib import suppress

import pytest

from ecstore.cli.app import execute
from ecstore.mount import session


def test_a_read_only_mount_of_a_directory(disks, mount):
    disks.fs.pipe({"vault/docs/a": b"a", "vault/other": b"b"})
    running = mount("--read-only", url="ecstore://vault/docs")
    assert os.listdir(running.directory) == ["a"]
    assert (running.directory / "a").read_bytes() == b"a"
    with pytest.raises(OSError, match="Read-only"):
        (running.directory / "a").unlink()
    running.process.send_signal(signal.SIGTERM)
    assert running.process.wait(30) == 0
    assert not os.path.ismount(running.directory) and os.listdir(running.directory) == []


def test_a_full_spool_and_an_interruption_leave_the_old_files(disks, mount, tmp_path):
    disks.fs.pipe({"vault/full": b"old", "vault/open": b"old"})
    running = mount()
    (private,) = (tmp_path / "spool").iterdir()
    assert stat.S_IMODE(private.stat().st_mode) == 0o700
    resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    full = os.open(running.directory / "full", os.O_WRONLY | os.O_TRUNC)
    os.write(full, b"part")
    with pytest.raises(OSError, match="too large"):
        os.pwrite(full, b"more", 200_000)
    with pytest.raises(OSError) as caught:
        os.close(full)
    assert caught.value.errno == errno.EIO
    with suppress(OSError), (running.directory / "open").open("wb", buffering=0) as file:
        file.write(b"part")
        running.process.send_signal(signal.SIGHUP)
        running.process.wait(30)
    assert running.process.returncode == 1
    assert "vault/open was not stored: it was still open" in running.log
    assert disks.fs.cat(["vault/full", "vault/open"]) == {
        "vault/full": b"old",
        "vault/open": b"old",
    }
    assert not private.exists() and os.listdir(running.directory) == []


@pytest.fixture
def refusal(disks, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(session, "_binding", lambda *_: pytest.fail("it went on to mount"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mnt").mkdir()

    def run(*arguments):
        assert execute(["mount", *arguments]) == 1
        return capsys.readouterr().err

    return run


def test_bad_places_are_refused(disks, refusal):
    disks.fs.pipe_file("vault/file", b"")
    (disks.nodes[0] / "inside").mkdir()
    assert "No such file" in refusal("vault", "missing")
    assert "Not empty" in refusal("vault", ".")
    assert "overlaps the node" in refusal("vault", "node0/inside")
    assert "must lie outside" in refusal("vault", "mnt", "--spool", "mnt/spool")
    assert "Is a file" in refusal("vault/file", "mnt")
    assert "No such directory" in refusal("vault/typo", "mnt", "--read-only")
    assert "unknown pool" in refusal("valut", "mnt")


def test_what_is_missing_is_named(refusal, monkeypatch, tmp_path):
    monkeypatch.setattr(session, "DEVICE", str(tmp_path / "fuse"))
    assert "fuse, which is missing" in refusal("vault", "mnt")
    monkeypatch.delitem(sys.modules, "mfusepy")
    monkeypatch.setenv("FUSE_LIBRARY_PATH", str(tmp_path / "libfuse.so"))
    assert "needs libfuse" in refusal("vault", "mnt")
    monkeypatch.setitem(sys.modules, "mfusepy", None)
    assert "pip install 'ecstore[mount]'" in refusal("vault", "mnt")
