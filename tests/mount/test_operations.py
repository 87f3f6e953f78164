import ctypes
import errno
import mmap
import os
import shutil
import signal
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress

import pytest

import ecstore
from tests.support.pools import noise

OLD, NEW = noise(300_000, 1), noise(200_000, 2)


class Folder:
    """One folder, through the mount and as another client sees it."""

    def __init__(self, disks, mount):
        self.disks, self.fs, self.mount = disks, disks.fs, mount
        name = uuid.uuid4().hex
        self.path, self.url = mount.directory / name, f"vault/{name}"
        self.path.mkdir()

    def __truediv__(self, name):
        return self.path / name

    def put(self, name, data):
        self.fs.pipe_file(f"{self.url}/{name}", data)
        return self.path / name

    def get(self, name):
        return self.fs.cat_file(f"{self.url}/{name}")

    def stored(self):
        return [path.removeprefix(self.url + "/") for path in self.fs.find(self.url)]

    def shell(self, script):
        subprocess.run(["bash", "-ec", script], cwd=self.path, check=True)

    @contextmanager
    def without(self, count):
        self.disks.unplug(*range(count))
        try:
            yield
        finally:
            self.disks.plug_in(*range(count))

    def wait_for_nodes(self):
        """A client looks again at nodes that were offline only after a pause."""

        def writable():
            with suppress(OSError):
                return (self.mount.directory / "probe").write_bytes(NEW)

        eventually(writable)


@pytest.fixture
def here(shared):
    return Folder(*shared)


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def fails(*codes):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno in codes


def test_cp_rsync_tar_and_diff(here, tmp_path):
    source = tmp_path / "source"
    (source / "sub/empty").mkdir(parents=True)
    for name, data in {"big": OLD, "sub/none": b"", os.fsdecode(b"[\xff] %"): b"odd"}.items():
        (source / name).write_bytes(data)
    (source / "big").chmod(0o750)
    os.utime(source / "big", ns=(0, 1_234_567_890_123_456_789))
    here.shell(f"""
        cp -r {source} cp; rsync -a {source}/ rsync
        mkdir tar; tar -C cp -c . | tar -C tar -x
        for copy in cp rsync tar; do diff -r {source} $copy; done
        test -z "$(rsync -ai {source}/ rsync)"
        rm -r cp tar
    """)
    assert sorted(os.listdir(here.path)) == ["rsync"]
    assert len(here.stored()) == 3 and here.get("rsync/big") == OLD
    assert here.fs.describe(f"{here.url}/rsync/big")["permissions"] == 0o750
    assert (here / "rsync/big").stat().st_mtime_ns == 1_234_567_890_123_456_789


def test_append_edit_and_truncate(here):
    file = here.put("f", OLD)
    here.shell("echo one >> f")
    assert here.get("f") == OLD + b"one\n"
    with file.open("r+b", buffering=0) as opened:
        opened.seek(5)
        opened.write(b"xy")
        assert os.pread(opened.fileno(), 8, 0) == OLD[:5] + b"xy" + OLD[7:8]
    os.truncate(file, 7)
    assert here.get("f") == OLD[:5] + b"xy"
    here.shell("truncate -s 9 f")
    assert here.get("f") == file.read_bytes() == OLD[:5] + b"xy\0\0"
    here.shell(": > f; touch new")
    assert file.read_bytes() == here.get("new") == b""
    eventually(lambda: here.get("f") == b"")


def test_an_edit_does_not_undo_a_write_made_meanwhile(here):
    with fails(errno.ESTALE), here.put("f", b"old").open("ab", buffering=0) as file:
        file.write(b" more")
        here.put("f", b"theirs")
    with fails(errno.EEXIST), (here / "x").open("xb", buffering=0) as file:
        file.write(b"ours")
        here.put("x", b"theirs")
    assert here.get("f") == here.get("x") == b"theirs"


def test_a_write_after_fsync_does_not_undo_a_write_made_meanwhile(here):
    with fails(errno.ESTALE), here.put("f", b"old").open("wb", buffering=0) as file:
        file.write(b"ours")
        os.fsync(file.fileno())
        here.put("f", b"theirs")
        file.write(b" more")
    assert here.get("f") == b"theirs"


def test_however_a_secret_file_is_saved_it_stays_secret(here, monkeypatch):
    def codes():
        return {name: here.fs.describe(f"{here.url}/{name}")["code"] for name in here.stored()}

    monkeypatch.setattr("ecstore.store.codes.vet", lambda code: None)  # galois takes seconds
    code = ecstore.get_code("rs:k=4,m=2+secure:nodes=1").spec
    here.fs.pipe_file(f"{here.url}/d/f", b"one", code=code)
    here.fs.pipe_file(f"{here.url}/e/f", b"one", code=code)
    here.shell("sort e/f > e/f.new")
    assert codes()["e/f.new"] == code
    here.shell("""
        rm -r e
        sed -i s/one/two/ d/f
        mv d/f d/f~; cat d/f~ > d/f; cp d/f d/.f.swp; rm d/f~
        echo other > plain
    """)
    assert codes() == {"d/.f.swp": code, "d/f": code, "plain": None}
    assert here.get("d/f") == b"two" and "clear" not in here.mount.log
    here.put("draft", NEW).rename(here / "d/.f.swp")
    with (here / "d/f").open("rb"), (here / "plain").open("ab", buffering=0) as moved:
        (here / "plain").rename(here / "d/f")
        moved.write(b"more")
    assert codes() == {"d/.f.swp": code, "d/f": code}
    assert here.get("d/f") == b"other\nmore" and "in the clear" in here.mount.log


def test_modes_and_times_change_under_an_open_file(here):
    with here.put("f", OLD).open("rb") as file:
        here.shell("chmod 600 f; touch -m -d @1000 f; touch -a f")
        assert file.read() == OLD
    assert here.fs.info(f"{here.url}/f")["mtime"] == 1000
    here.shell("echo new > f")
    assert here.fs.describe(f"{here.url}/f")["permissions"] == 0o600


def test_open_files_follow_renames(here):
    here.put("a/read", OLD)
    with (here / "a/read").open("rb") as reading, (here / "a/write").open("wb", 0) as writing:
        writing.write(b"one")
        here.shell("mkdir a/empty; mv a b; mv b/read b/moved")
        assert here.stored() == ["b/moved"]
        (here / "b/write").rename(here / "written")
        writing.write(b"two")
        assert reading.read() == OLD
    assert here.stored() == ["b/moved", "written"] and here.get("written") == b"onetwo"
    assert sorted(os.listdir(here / "b")) == ["empty", "moved"]
    assert not (here / "a").exists()


def test_an_open_file_outlives_its_name(here):
    here.put("new", NEW)
    with here.put("gone", OLD).open("r+b") as gone, here.put("old", OLD).open("rb") as old:
        (here / "gone").unlink()
        (here / "new").rename(here / "old")
        assert os.listdir(here.path) == here.stored() == ["old"]
        assert gone.read() == old.read() == OLD
        assert os.fstat(old.fileno()).st_size == len(OLD)
        gone.write(b"never stored")
    assert here.stored() == ["old"] and (here / "old").read_bytes() == NEW


def test_a_failed_rename_keeps_its_open_target(here):
    here.put("lost", NEW)
    for shard in range(3):
        here.disks.shard(f"{here.path.name}/lost", shard).unlink()
    with here.put("target", OLD).open("rb"), fails(errno.EIO):
        (here / "lost").rename(here / "target")
    assert here.get("target") == OLD


def test_folders_and_what_a_pool_cannot_hold(here):
    here.put("a/f", b"1"), here.put("b/g", b"2")
    for attempt in ((here / "a").rmdir, lambda: (here / "a").rename(here / "b")):
        with fails(errno.ENOTEMPTY):
            attempt()
    with fails(errno.EPERM):
        os.mkfifo(here / "pipe")
    exchange = ctypes.CDLL(None).renameat2
    assert exchange(0, bytes(here / "a/f"), 0, bytes(here / "b/g"), 2) == -1
    (here / "a/f").unlink()
    assert os.listdir(here / "a") == []
    (here / "a").rmdir()
    assert os.listdir(here.path) == ["b"] and here.get("b/g") == b"2"


def test_df_counts_one_disk_once_and_leaves_out_parity(here):
    disk = shutil.disk_usage(here.disks.nodes[0])
    assert shutil.disk_usage(here.path).total == pytest.approx(disk.total / 1.5, rel=0.01)
    here.shell("df . > /dev/null")


@pytest.mark.parametrize("killed", [False, True])
def test_a_redirect_keeps_the_old_file_until_its_writer_ends_well(here, killed):
    file = here.put("f", OLD)
    script = ["bash", "-c", "exec cat > f"]
    with subprocess.Popen(script, cwd=here.path, stdin=subprocess.PIPE, bufsize=0) as writer:
        eventually(lambda: file.stat().st_size == 0)
        assert here.get("f") == OLD
        writer.stdin.write(b"part")
        eventually(lambda: file.stat().st_size == 4)
        assert here.get("f") == OLD
        if killed:
            writer.kill()
    expected = OLD if killed else b"part"
    eventually(lambda: file.read_bytes() == expected)
    assert here.get("f") == expected
    assert not killed or f"{here.url}/f was not stored: its writer was killed" in here.mount.log


def test_a_killed_appender_keeps_its_lines_and_a_killed_truncation_is_dropped(here):
    log, file = here.put("log", b"old "), here.put("f", b"old")
    with log.open("ab") as appending, file.open("wb") as replacing:
        writer = subprocess.Popen(
            ["cat"], stdin=subprocess.PIPE, stdout=appending, stderr=replacing
        )
    with writer:
        os.write(writer.stdin.fileno(), b"new")
        eventually(lambda: log.stat().st_size == 7)
        writer.send_signal(signal.SIGTERM)
        writer.wait()
    eventually(lambda: file.read_bytes() == b"old")
    assert here.get("log") == b"old new"


def test_a_killed_child_does_not_undo_its_parents_truncation(here):
    with here.put("f", b"oldold").open("r+b", buffering=0) as file:
        child = subprocess.Popen(
            ["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=file
        )
        child.stdin.write(b"x")
        child.stdin.flush()
        assert child.stdout.read(1) == b"x"  # so it has closed all that it will
        file.truncate(2)
        child.kill()
        child.communicate()
    assert here.get("f") == b"ol"


def test_a_child_that_closes_an_inherited_descriptor_stores_nothing(here):
    with here.put("f", OLD).open("wb", buffering=0) as file:
        file.write(b"part")
        subprocess.run(["true"], close_fds=False, check=True)
        assert here.get("f") == OLD
        os.fsync(file.fileno())
        assert here.get("f") == b"part"


@pytest.mark.parametrize("new", [b"short", b"long" * 3000], ids=["shorter", "longer"])
def test_each_handle_reads_one_version(here, new):
    old = noise(9000)
    with here.put("f", old).open("rb", buffering=0) as first:
        assert first.read(10) == old[:10]
        with here.put("f", new).open("rb") as second:
            assert os.fstat(second.fileno()).st_size == len(new)
            assert second.read() == new
            assert first.read() == old[10:]
            shutil.copyfile(here / "f", here / "copy")
    assert here.get("copy") == new


def test_a_reclaimed_version_is_an_error(here):
    with here.put("f", OLD).open("rb", buffering=0) as file:
        assert here.put("f", NEW).read_bytes() == NEW
        with fails(errno.ESTALE):
            file.read()


def test_the_page_cache_serves_one_version_or_an_error(here, tmp_path):
    old, new = noise(9000), noise(9000, 1)
    with (tmp_path / "out").open("wb", buffering=0) as out:
        first = os.open(here.put("f", old), os.O_RDONLY)
        with mmap.mmap(first, 0, access=mmap.ACCESS_COPY) as mapped:
            assert mapped[:] == old
        with here.put("f", new).open("rb") as second:
            for descriptor, expected in ((second.fileno(), new), (first, old)):
                with suppress(OSError):
                    os.sendfile(out.fileno(), descriptor, 0, 9000)
                    assert (tmp_path / "out").read_bytes().endswith(expected)
        with fails(errno.ESTALE):
            os.close(first)


def test_a_file_deleted_elsewhere_can_be_made_again_at_once(here):
    assert here.put("f", b"old").exists()
    here.fs.rm_file(f"{here.url}/f")
    (here / "f").write_bytes(b"new")
    assert here.get("f") == b"new"


def test_outages_are_errors_and_never_absence(here):
    file = here.put("f", OLD)
    with here.without(2):
        assert file.read_bytes() == OLD
        descriptor = os.open(file, os.O_WRONLY | os.O_TRUNC)
        os.write(descriptor, NEW)
        for commit in (os.fsync, os.close):
            with fails(errno.EIO):
                commit(descriptor)
        eventually(lambda: f"{here.url}/f was not stored" in here.mount.log)
    with here.without(3), fails(errno.EIO):
        file.read_bytes()
    with here.without(4):
        for look in (file.read_bytes, (here / "other").stat, lambda: os.listdir(here.path)):
            with fails(errno.EIO):
                look()
    here.wait_for_nodes()
    assert file.read_bytes() == here.get("f") == OLD


@pytest.mark.parametrize("shared", ["fuse"], indirect=True)
def test_what_libfuse_2_passes_differently(here):
    test_append_edit_and_truncate(here)
    test_modes_and_times_change_under_an_open_file(here)
    test_a_redirect_keeps_the_old_file_until_its_writer_ends_well(here, killed=True)
    test_each_handle_reads_one_version(here, b"short")
