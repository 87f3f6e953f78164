import errno
import os

import pytest

from ecstore.transfer.local import rooted
from ecstore.transfer.sync import on_disk, run
from ecstore.util.files import open_partial, partial_path
from tests.support.pools import SMALL_SEGMENT, noise
from tests.support.trees import contents, metadata, plant

URL = "ecstore://vault/t"
FILES = {"a": b"tiny", "d/big": noise(SMALL_SEGMENT + 5)}


@pytest.fixture
def src(disks, tmp_path):
    disks.fs.sync(plant(tmp_path / "src", FILES), URL)
    return tmp_path / "src"


@pytest.fixture
def dst(src, tmp_path):
    (tmp_path / "dst").mkdir()
    return tmp_path / "dst"


def test_links_in_the_target_are_never_followed(disks, dst, tmp_path):
    outside = plant(tmp_path / "outside", {"a": b"mine", "big": b"mine"})
    before = contents(outside), metadata(outside)
    (dst / "a").symlink_to(outside / "a")
    (dst / "d").symlink_to(outside)
    (dst / "elsewhere").symlink_to(outside)
    assert set(disks.fs.sync(URL, dst).errors) == {"d/big"}
    assert not (dst / "a").is_symlink() and (dst / "a").read_bytes() == FILES["a"]
    report = disks.fs.sync(URL, dst, delete=True)
    assert (report.deleted, report.skipped, report.errors) == (["d", "elsewhere"], {}, {})
    assert not (dst / "d").is_symlink() and (dst / "d/big").read_bytes() == FILES["d/big"]
    assert (contents(outside), metadata(outside)) == before


def test_a_link_made_after_the_listing_is_not_followed(disks, dst, tmp_path, monkeypatch):
    (tmp_path / "outside").mkdir()
    real = run.make_plan

    def link_then_plan(*args, **options):
        (dst / "d").symlink_to(tmp_path / "outside")
        return real(*args, **options)

    monkeypatch.setattr(run, "make_plan", link_then_plan)
    assert list(disks.fs.sync(URL, dst).errors) == ["d/big"]
    assert contents(tmp_path / "outside") == {}


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a/../../x", "a//b"])
def test_no_name_leads_out_of_the_target(tmp_path, name):
    with pytest.raises(ValueError, match="cannot hold"):
        rooted.reach(str(tmp_path), name, create=True)


def test_a_failed_download_leaves_the_old_file_whole(disks, dst):
    plant(dst, {"d/big": b"old", "extra": b"x"})
    for shard in range(3):
        disks.shard("t/d/big", shard, segment=1).unlink()
    assert set(disks.fs.sync(URL, dst, delete=True).errors) == {"d/big", "."}
    assert contents(dst) == {"a": b"tiny", "d/big": b"old", "extra": b"x"}


def test_delete_clears_the_way_and_the_folders_that_it_empties(disks, dst):
    plant(dst, {"a/b/c": b"", "d": b"", "old/older/x": b"", "kept/x.log": b"", "kept/y": b""})
    (dst / "a/hollow").mkdir()
    assert disks.fs.sync(URL, dst, delete=True, exclude="*.log").errors == {}
    assert contents(dst) == FILES | {"kept/x.log": b""}
    assert sorted(os.listdir(dst)) == ["a", "d", "kept"]


def test_an_excluded_file_is_not_cleared_away(disks, dst):
    plant(dst, {"a/x.log": b"keep"})
    assert "leave alone" in disks.fs.sync(URL, dst, delete=True, exclude="*.log").errors["a"]
    assert (dst / "a/x.log").read_bytes() == b"keep"


def test_names_that_no_disk_can_hold_fail_alone(disks, dst):
    disks.fs.pipe({"vault/t/d": b"also a folder", "vault/t/" + "x" * 300: b"long"})
    assert set(disks.fs.sync(URL, dst).errors) == {"d", "x" * 300}
    assert contents(dst) == FILES


def test_setuid_is_stored_but_not_restored(disks, src, dst):
    (src / "a").chmod(0o6755)
    disks.fs.sync(src, URL)
    assert disks.fs.describe("vault/t/a")["permissions"] == 0o6755
    assert "setuid" in disks.fs.sync(URL, dst).warnings[0]
    assert (dst / "a").stat().st_mode & 0o7777 == 0o755
    assert disks.fs.sync(URL, dst).unchanged == 2
    (dst / "a").chmod(0o4750)
    disks.fs.pipe_file("vault/t/a", b"stored with no mode")
    disks.fs.sync(URL, dst)
    assert (dst / "a").stat().st_mode & 0o7777 == 0o750


def test_a_new_mode_alone_is_set_in_place(disks, src, dst):
    disks.fs.sync(URL, dst)
    (dst / "d/big").chmod(0o777)
    report = disks.fs.sync(URL, dst)
    assert report.updated == ["d/big"] and report.bytes_read < 10_000
    assert metadata(dst) == metadata(src)


def test_a_disk_with_coarse_times_and_no_modes_is_not_filled_twice(disks, src, dst, monkeypatch):
    utime = os.utime

    def no_chmod(*args):
        raise OSError(errno.EPERM, "Operation not permitted")

    def like_fat(patch):
        patch.setattr(os, "utime", lambda path, ns: utime(path, (0, ns[1] // 10**9 // 2 * 2)))
        patch.setattr(os, "chmod", no_chmod)

    with monkeypatch.context() as patch:
        like_fat(patch)
        assert "permissions" in disks.fs.sync(URL, dst).warnings[0]
        assert disks.fs.sync(URL, dst).unchanged == 2
    disks.fs.sync(plant(src, {"a": b"TINY"}, (src / "a").stat().st_mtime_ns + 1), URL)
    like_fat(monkeypatch)
    assert disks.fs.sync(URL, dst).copied == ["a"]


def test_partial_files_are_removed_unless_in_use(disks, dst):
    (dst / "d").mkdir()
    open_partial(partial_path(str(dst / "d")), 0o600).close()
    with open_partial(partial_path(str(dst)), 0o600) as busy:
        assert disks.fs.sync(URL, dst, delete=True).deleted == []
        assert contents(dst) == FILES | {os.path.basename(busy.name): b""}


def test_delete_spares_the_nodes_inside_the_target(disks, src, tmp_path):
    disks.fs.pipe_file("vault/t/node0/pool/x", b"")
    before = disks.snapshot()
    assert "node0/pool/x" in disks.fs.sync(URL, tmp_path).errors
    report = disks.fs.sync(URL, tmp_path, delete=True, exclude=["home", "x"])
    assert report.deleted == ["src/a", "src/d/big"] and disks.snapshot() == before


def test_case_matters_only_where_the_disk_says_so(disks, dst, monkeypatch):
    disks.fs.pipe_file("vault/t/A", b"upper")
    with monkeypatch.context() as patch:
        patch.setattr(on_disk, "_folds", lambda folder: True)
        assert set(disks.fs.sync(URL, dst).errors) == {"A", "a"}
    blurs = (dst / "D").exists()
    assert bool(disks.fs.sync(URL, dst).errors) == blurs
    assert sorted(os.listdir(dst)) == (["d"] if blurs else ["A", "a", "d"])
