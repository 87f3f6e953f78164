"""Links, folders, hard links, owners and extended attributes, on every route."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.nodes.base import NodeFullError
from ecstore.nodes.faulty import FaultyNode
from ecstore.transfer.sync import run as sync_run
from tests.support.pools import Disks
from tests.support.trees import plant, plant_whole, survey
from tests.support.wrapped import wrapped

URL = "ecstore://vault/t"
FILES = ["a", "d/big", "d/up", "link", "locked/broken", "locked/in/f", "twin"]
FOLDERS = [".", "d", "d/hollow", "d/hollow/deeper", "locked", "locked/in"]
NOBODY = 65534


def command(*words):
    return execute([str(word) for word in words])


def changes(report):
    assert not report.errors
    folders = report.folders_updated + report.folders_deleted
    return report.copied + report.updated + report.deleted + folders


@pytest.fixture
def disks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Disks(tmp_path, 3)


@pytest.fixture
def fs(disks):
    return disks.fs


@pytest.fixture
def src(tmp_path):
    return plant_whole(tmp_path / "src")


@pytest.fixture
def back(tmp_path):
    return tmp_path / "back"


def test_sync_keeps_a_whole_tree_and_then_writes_nothing(disks, fs, src, back, tmp_path):
    ecstore.create_pool("far", ["far0", "far1"])
    steps = [(src, URL), (URL, f"{URL}2"), (f"{URL}2", "ecstore://far"), ("ecstore://far", back)]
    for ends in steps:
        for dry_run in True, False:
            report = fs.sync(*ends, dry_run=dry_run)
            assert (report.copied, report.folders_updated, report.errors) == (FILES, FOLDERS, {})
    assert survey(back) == survey(src)
    before = disks.snapshot(), [(back / name).lstat().st_ctime_ns for name in FILES]
    for ends in *steps, (back, URL):
        report = fs.sync(*ends, delete=True)
        assert (changes(report), report.unchanged) == ([], len(FILES))
    assert (disks.snapshot(), [(back / name).lstat().st_ctime_ns for name in FILES]) == before


def test_cp_a_and_mv_keep_a_whole_tree(fs, src, back):
    assert command("cp", "-a", src, URL) == command("cp", "-a", URL, f"{URL}2") == 0
    assert changes(fs.sync(src, URL)) == []
    assert command("mv", f"{URL}2", f"{URL}3") == command("mv", f"{URL}3", back) == 0
    assert survey(back) == survey(src) and fs.ls("vault", detail=False) == ["vault/t"]
    assert command("cp", "-a", f"{URL}/", back) == 0 and survey(back) == survey(src)


def test_archive_is_a_keyword_of_put_copy_and_get(fs, src, back):
    fs.put(str(src), "vault/t", archive=True)
    fs.copy("vault/t", "vault/u", archive=True)
    fs.get("vault", str(back), archive=True)
    assert survey(back / "t") == survey(back / "u") == survey(src)
    assert not (back / "t/twin").samefile(back / "u/twin")
    with pytest.raises(ValueError, match="archive"):
        fs.put(str(src), "vault/t", owner=True)
    with pytest.raises(ValueError, match="does not take 'archive'"):
        fs.put_file(str(src / "a"), "vault/a", archive=True)


def make(path, kind):
    if kind == "link":
        path.symlink_to("other")
    elif kind == "file":
        path.write_bytes(b"other")
    else:
        path.mkdir()
        plant(path, {"f": b""} if kind == "folder" else {})


def test_every_change_of_type(fs, back, tmp_path):
    kinds, src = ("file", "link", "folder", "empty"), tmp_path / "src"
    for side in 0, 1:
        shutil.rmtree(src, ignore_errors=True)
        src.mkdir()
        for pair in ((old, new) for old in kinds for new in kinds):
            make(src / "-".join(pair), pair[side])
        if not side:
            make(src / "gone", "empty")
            make(src / "gone/link", "link")
        for ends in (src, URL), (URL, f"{URL}2"), (f"{URL}2", back):
            assert changes(fs.sync(*ends, delete=True))
        assert survey(back) == survey(src)


def test_an_empty_folder_in_the_way_needs_delete(fs, src):
    fs.sync(src, URL)
    (src / "a").unlink()
    (src / "a").mkdir()
    (src / "d/hollow/deeper").rmdir()
    (src / "d/hollow/deeper").touch()
    assert sorted(fs.sync(src, URL).errors) == ["a", "d/hollow/deeper"]


def test_hard_links_are_joined_only_if_they_are_equal(fs, src, back):
    fs.sync(src, URL)
    fs.sync(URL, back)
    shutil.copy2(back / "twin", back / "copy")
    (back / "copy").rename(back / "twin")
    assert fs.sync(URL, back, dry_run=True).updated == fs.sync(URL, back).updated == ["twin"]
    assert survey(back) == survey(src)
    status = (src / "twin").stat()
    plant(src, {"twin": b"x" * status.st_size}, status.st_mtime_ns)
    assert fs.sync(src, URL, checksum=True, exclude="big").copied == ["twin"]
    fs.sync(URL, "other")
    assert Path("other/twin").read_bytes() != Path("other/d/big").read_bytes()


def test_a_mode_is_not_set_through_a_hard_link(fs, src, back, tmp_path):
    fs.sync(src, URL)
    fs.sync(URL, back)
    os.link(back / "a", "snapshot")
    (src / "a").chmod(0o600)
    fs.sync(src, URL)
    fs.sync(URL, back)
    assert survey(back) == survey(src) and os.stat("snapshot").st_mode != (src / "a").stat().st_mode


RESTORES = {
    "sync": lambda fs: command("sync", URL, "back", "--delete"),
    "cp -a": lambda fs: command("cp", "-a", f"{URL}/", "back"),
    "cp -r": lambda fs: command("cp", "-r", f"{URL}/", "back"),
    "mv": lambda fs: command("mv", f"{URL}/", "back"),
}


@pytest.mark.parametrize("route", RESTORES)
def test_a_stored_link_is_never_written_through(fs, tmp_path, route):
    outside = plant(tmp_path / "outside", {"f": b"mine"})
    before = survey(outside)
    plant(tmp_path / "src", {"f": b"theirs", "sub/g": b""})
    os.symlink(outside, "link")
    fs.put("link", "vault/t/way", archive=True)
    assert RESTORES[route](fs) == 0 and os.readlink("back/way") == str(outside)
    fs.sync("src", "ecstore://vault/u")
    for name in "f", "sub/g":
        fs.cp_file(f"vault/u/{name}", f"vault/t/way/{name}")
    fs.copy(["vault/u"], ["vault/t/way"], recursive=True)
    assert RESTORES[route](fs) == 1 and survey(outside) == before


def test_listed_targets_cannot_lead_through_a_link(fs, src):
    fs.sync(src, URL)
    with pytest.raises(ValueError, match="through a link"):
        fs.get(["vault/t/d/up", "vault/t/a"], ["back/up", "back/up/a"], recursive=True)


def test_links_stay_if_they_are_skipped_or_the_source_never_had_any(fs, src, back):
    report = fs.sync(src, URL, skip_links=True)
    assert (sorted(report.skipped), report.errors) == (["d/up", "link", "locked/broken"], {})
    fs.sync(src, URL)
    (src / "link").unlink()
    assert fs.sync(src, URL, skip_links=True, delete=True).deleted == []
    back.mkdir()
    (back / "mine").symlink_to("a")
    fs.sync(URL, back, skip_links=True, delete=True)
    assert [path.name for path in back.rglob("*") if path.is_symlink()] == ["mine"]
    fs.pipe_file("vault/plain/a", b"")
    assert "mine" in fs.sync("ecstore://vault/plain", back, delete=True).skipped


def test_owners_set_id_bits_and_attributes_come_only_when_asked(fs, src, back):
    privileged = os.geteuid() == 0
    if privileged:
        os.chown(src / "a", 1234, 5678)
        os.lchown(src / "link", 1234, 5678)
    (src / "a").chmod(0o6755)
    # An access list that lets the user 1234 read and run it.
    entries = "0100 0700 ffffffff 0200 0500 d2040000 0400 0500 ffffffff 1000 0500 ffffffff"
    acl = bytes.fromhex(f"02000000 {entries} 2000 0500 ffffffff")
    xattrs = {"user.Näme": b"\0\xff", "system.posix_acl_access": acl}
    for name, value in xattrs.items():
        os.setxattr(src / "a", name, value)

    def looks(root):
        status, names = (root / "a").stat(), set(os.listxattr(root / "a")) & xattrs.keys()
        owners = status.st_uid, status.st_gid, (root / "link").lstat().st_uid
        return owners, status.st_mode & 0o7777, {n: os.getxattr(root / "a", n) for n in names}

    fs.sync(src, URL)
    assert "a" in fs.sync(src, URL, owner=True, xattrs=True).updated
    assert changes(fs.sync(src, URL)) == []
    assert "setuid" in fs.sync(URL, back).warnings[0]
    mine = os.geteuid(), os.getegid(), os.geteuid()
    assert looks(back) == (mine, 0o755, {"user.Näme": b"\0\xff"})
    assert "a" in fs.sync(URL, back, owner=True, xattrs=True).updated
    assert looks(back) == looks(src)
    assert changes(fs.sync(URL, back, owner=True, xattrs=True)) == changes(fs.sync(URL, back)) == []


AS_A_USER = f"""
import os, sys, fsspec, ecstore
from pathlib import Path
from tests.support.trees import plant_whole, survey

def restore(top):
    src, back, url = plant_whole(top / "src"), top / "back", "ecstore://vault/t"
    ecstore.create_pool("vault", [top / "0", top / "1"], home=top / "home")
    fs = fsspec.filesystem("ecstore", home=str(top / "home"))
    for step in range(3):
        for ends in (src, url), (url, back):
            assert not (report := fs.sync(*ends, delete=True)).errors, report
        assert survey(back) == survey(src)
        (src / "locked").chmod(0o755)
        if step == 0:
            (src / "locked/in/f").write_bytes(b"changed")
        elif step == 1:
            (src / "locked/in").chmod(0o755)
            (src / "locked/in/f").unlink()
            (src / "locked/in").rmdir()
        (src / "locked").chmod(0o555)

top = Path(sys.argv[1])
if os.geteuid() == 0:  # the first run loads modules that the other user may not read
    restore(top / "root")
    os.chown(top, {NOBODY}, {NOBODY})
    os.setgid({NOBODY})
    os.setuid({NOBODY})
restore(top / "user")
"""


def test_read_only_folders_restore_for_a_user_who_is_not_root():
    with tempfile.TemporaryDirectory(dir="/tmp") as top:  # TMPDIR may be private to root
        script = [sys.executable, "-c", AS_A_USER, top]
        options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"ECSTORE_HOME": top}}
        done = subprocess.run(script, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


def test_sparse_restores_holes(fs, back, tmp_path):
    files = {"ends": b"x" + bytes(2**20) + b"y", "tail": b"x" * 5000 + bytes(2**20), "none": b""}
    fs.sync(plant(tmp_path / "src", files), URL)
    assert command("sync", URL, back, "--sparse") == command("cp", "-a", "--sparse", URL, "cp") == 0
    for root in back, tmp_path / "cp":
        assert survey(root) == survey(tmp_path / "src")
        assert sum((root / name).stat().st_blocks for name in files) * 512 < 2**18


def test_max_delete(fs, src):
    fs.sync(src, URL)
    for name in "a", "link":
        (src / name).unlink()
    assert command("sync", src, URL, "--delete", "--max-delete", 1) == 1
    assert command("sync", src, URL, "--delete", "--max-delete", -1) == 2
    assert command("sync", src, URL, "--delete", "-n") == 0
    assert fs.sync(src, URL, delete=True, max_delete=2).deleted == ["a", "link"]


@pytest.mark.parametrize("stays", [True, False])
def test_an_unmounted_folder_is_an_error(fs, src, monkeypatch, stays):
    list_disk = sync_run.list_disk

    def with_a_disk(*arguments):
        found = list_disk(*arguments)
        found.mount_points["usb"] = 0, 0
        return found

    plant(src, {"usb/in/photo": b"1", "plain/f": b"2"})
    with monkeypatch.context() as patch:
        patch.setattr(sync_run, "list_disk", with_a_disk)
        fs.sync(src, URL)
    shutil.rmtree(src / "usb")
    (src / "plain/f").unlink()
    if stays:
        (src / "usb").mkdir()
        assert list(fs.sync(src, URL).errors) == ["usb"]
    for _ in range(2):
        report = fs.sync(src, URL, delete=True)
        assert "was a mount point" in report.errors["usb"] and report.deleted == []
    assert fs.sync(src, URL, delete=True, exclude="usb").deleted == ["plain/f"]
    assert fs.cat_file("vault/t/usb/in/photo") == b"1"


def test_a_format_1_pool_gets_only_the_files(fs, src, capsys):
    ecstore.create_pool("old", ["old0", "old1"], format=1)
    fs.sync(src, URL)
    for source in src, URL:
        report = fs.sync(source, "ecstore://old/t")
        assert sorted(report.errors) == ["d/up", "link", "locked/broken"]
        assert list(report.skipped) == ["d/hollow/deeper"]
        assert all(
            "ecstore upgrade old" in why for why in (report.errors | report.skipped).values()
        )
    assert fs.find("old") == [f"old/t/{name}" for name in ("a", "d/big", "locked/in/f", "twin")]
    fs.copy("vault/t/twin", "old/twin")
    with pytest.raises(OSError, match="ecstore upgrade old"):
        fs.mv("vault/t/d/hollow", "old/hollow", recursive=True)
    fs.mv("vault/t/locked/in", "old/in", recursive=True)
    assert fs.isdir("vault/t/d/hollow/deeper") and not fs.exists("vault/t/locked/in")
    assert command("cp", "-a", src, "ecstore://old/u") == 1
    assert command("sync", src, "ecstore://old/u", "--owner") == 1
    assert capsys.readouterr().err.count("ecstore upgrade old") == 2 and not fs.exists("old/u")


def test_listings_show_links_and_never_a_record(fs, src, capfdbinary):
    fs.sync(src, URL)
    files = [f"vault/t/{name}" for name in FILES]
    folders = [f"vault/t/{name}".removesuffix("/.") for name in FOLDERS]
    assert fs.find("vault") == fs.find("vault", maxdepth=9) == list(fs.du("vault", False)) == files
    assert fs.glob("vault/t/**") == fs.find("vault/t", withdirs=True) == sorted(files + folders)
    assert list(fs.walk("vault/t/d/hollow"))[1:] == [("vault/t/d/hollow/deeper", [], [])]
    empty, link = "vault/t/d/hollow/deeper", fs.info("vault/t/link")
    assert (fs.ls(empty), fs.isdir(empty), fs.isfile(empty)) == ([], True, False)
    assert fs.modified(empty).year == 2020
    assert (link["type"], link["islink"], link["destination"]) == ("link", True, "a")
    assert link in fs.ls("vault/t") and fs.exists(link["name"]) and not fs.isfile(link["name"])
    assert not fs.exists("vault/t/d/up/a")
    assert sorted(fs.get_mapper("vault/t")) == ["a", "d/big", "locked/in/f", "twin"]
    assert fs.scrub("vault").objects == fs.drill("vault").drilled == len(FILES)
    for words in ["ls", "-lr", URL], ["stat", f"{URL}/link"], ["versions", f"{URL}/link"]:
        assert command(*words) == 0
    assert command("du", URL) == 0
    shown = capfdbinary.readouterr().out.decode(errors="replace")
    assert "t/link -> a\n" in shown and "destination" in shown and "in 7 files" in shown


def test_a_link_is_not_read_as_a_file(disks, fs, src):
    path = "vault/t/link"
    fs.pipe_file(path, bytes(50_000))
    assert len(fs.cat_file(path)) == 50_000
    disks.client().sync(src, URL)
    version = fs.info(path)["version"]
    for read in (
        lambda: fs.cat_file(path),
        lambda: fs.cat(path, version_id=version),
        lambda: fs.cat_ranges([path], 0, 1, on_error="raise"),
        lambda: fs.open(path),
        lambda: fs.open(path, "ab"),
        lambda: fs.get_file(path, "out"),
        lambda: fs.get([path], ["out"]),
        lambda: fs.get_mapper("vault/t")["link"],
    ):
        with pytest.raises(OSError, match="symbolic link") as caught:
            read()
        assert caught.value.errno == errno.ELOOP
    assert command("cat", f"ecstore://{path}") == 1 and not os.path.lexists("out")


def test_records_are_copied_moved_and_removed_with_their_folders(fs, src, back):
    fs.sync(src, URL)
    fs.copy("vault/t/d", "vault/copy", recursive=True)
    fs.mv("vault/copy", "vault/moved", recursive=True)
    fs.get("vault/moved", str(back), recursive=True)
    assert sorted(survey(back)) == [".", "big", "hollow", "hollow/deeper", "up"]
    assert os.readlink(back / "up") == ".." and not fs.exists("vault/copy")
    with pytest.raises(OSError, match="not empty"):
        fs.rmdir("vault/moved/hollow")
    with pytest.raises(IsADirectoryError):
        fs.rm("vault/moved/hollow/deeper")
    fs.rmdir("vault/moved/hollow/deeper")
    assert fs.ls("vault/moved/hollow") == []
    fs.rm("vault/moved/*", recursive=True)
    assert fs.ls("vault/moved") == []
    assert fs.rm("vault/t", recursive=True, dry_run=True) == [f"vault/t/{name}" for name in FILES]
    fs.rm("vault/t", recursive=True)
    fs.get_mapper("vault/moved").clear()
    assert fs.ls("vault") == []


def test_a_pool_too_full_for_a_folders_record_still_deletes(disks, src):
    disks.fs.sync(plant(src, {"old": bytes(50_000)}), URL)
    disks.fs.pipe_file("vault/t/old", bytes(50_000))  # so that its delete frees room at once
    shards = disks.shard("t/old", 0).parent
    (src / "old").unlink()

    async def refuse(operation, key):
        if operation == "write" and ".gone." not in key and any(shards.glob("*")):
            raise NodeFullError("over quota")

    fs = wrapped(disks.client(), disks.nodes, lambda node: FaultyNode(node, refuse))
    assert changes(fs.sync(src, URL, delete=True)) == ["old", "."]
