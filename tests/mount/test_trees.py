"""Links, folders, owners and extended attributes, which only a format 2 pool keeps."""

import errno
import os
import stat
import subprocess

import pytest

from ecstore.maintenance.membership import paxos
from tests.mount.conftest import mounted
from tests.mount.test_operations import OLD, Folder, eventually, fails
from tests.support.pools import Disks

OWNER = (1234, 5678) if os.getuid() == 0 else (os.getuid(), os.getgid())


@pytest.fixture
def here(shared):
    return Folder(*shared)


def shell(script, folder):
    subprocess.run(["bash", "-ec", script], cwd=folder, check=True)


def described(top):
    def describe(path):
        found = path.lstat()
        link, file = stat.S_ISLNK(found.st_mode), stat.S_ISREG(found.st_mode)
        content = os.readlink(path) if link else path.read_bytes() if file else None
        return content, found.st_mode, found.st_mtime_ns, found.st_uid, found.st_gid

    return {path.relative_to(top): describe(path) for path in (top, *top.rglob("*"))}


def test_a_tree_comes_back_the_same_after_a_remount(disks, mount, tmp_path):
    source = tmp_path / "source"
    (source / "sub/empty").mkdir(parents=True)
    (source / "file").write_bytes(OLD)
    os.link(source / "file", source / "sub/hard")
    for name, target in {"near": "../file", "up": "..", "odd": os.fsdecode(b"/\xff")}.items():
        (source / "sub" / name).symlink_to(target)
    for name in ("file", "sub/empty", "sub/near"):
        os.lchown(source / name, *OWNER)
    (source / "sub/empty").chmod(0o2750)
    for number, path in enumerate([source, *source.rglob("*")]):
        os.utime(path, ns=(0, 1_234_567_890_123_456_789 + number), follow_symlinks=False)
    first = mount()
    shell(
        f"""cp -a {source} cp; rsync -aH {source}/ rsync
        mkdir tar; tar -C {source} --format=posix -c . | tar -C tar -xp; mv tar moved""",
        first.directory,
    )
    assert first.unmount() == 0 and "error" not in first.log
    top = mount().directory
    assert sorted(os.listdir(top)) == ["cp", "moved", "rsync"]
    for copy in ("cp", "rsync", "moved"):
        assert described(top / copy) == described(source), copy
    assert disks.fs.sync("ecstore://vault/cp", tmp_path / "back").errors == {}
    assert (tmp_path / "back/file").samefile(tmp_path / "back/sub/hard")
    shell("rm -r cp moved rsync", top)
    assert os.listdir(top) == disks.fs.ls("vault") == []


def test_a_folder_outlives_its_last_file(here):
    for name in ("deleted/f", "moved/f", "parent/child/f"):
        here.put(name, b"1")
    here.shell("rm deleted/f; mv moved/f .; rm -r parent/child")
    for name in ("deleted", "moved", "parent"):
        assert here.fs.isdir(f"{here.url}/{name}") and os.listdir(here / name) == []
    here.fs.rm(f"{here.url}/moved", recursive=True)
    eventually(lambda: not (here / "moved").exists())


def test_a_renamed_folder_keeps_its_own_mode(here):
    here.put("plain/f", b"1")
    here.shell("mkdir -m 700 a b; mkdir -m 750 empty; mv -T plain a; mv -T empty b")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in here.path.iterdir()}
    assert modes == {"a": 0o755, "b": 0o750}


def test_a_link_is_renamed_replaced_and_deleted_without_its_target(here):
    here.put("f", OLD), here.put("g", b"g")
    here.shell("ln -s f link; mv link moved; cmp moved f; ln -sfn g moved; echo more >> moved")
    assert os.readlink(here / "moved") == "g" and here.get("g") == b"gmore\n"
    (here / "moved").unlink()
    assert here.stored() == ["f", "g"]


def test_a_name_that_changes_alone_is_restored_alone(here, tmp_path):
    with (here / "a").open("wb", 0) as file:
        file.write(OLD)
        os.link(here / "a", here / "b")
    here.shell("ln b c; ln a edited; ln a private; echo >> edited; chmod 600 private")
    with fails(errno.EEXIST):
        os.link(here / "a", here / "c")
    assert here.get("a") == here.get("c") == OLD and here.get("edited") == OLD + b"\n"
    assert here.fs.sync(f"ecstore://{here.url}", tmp_path / "back").errors == {}
    counts = {path.name: path.stat().st_nlink for path in (tmp_path / "back").iterdir()}
    assert counts == {"a": 3, "b": 3, "c": 3, "edited": 1, "private": 1}


@pytest.mark.parametrize("make", ["touch", "mkdir"])
def test_extended_attributes(here, make):
    here.shell(f"{make} old")
    path = here / "old"
    os.setxattr(path, "user.Ünï/c", b"\0\xff")
    os.setxattr(path, "user.gone", b"")
    assert os.getxattr(path, "user.gone") == b""
    os.removexattr(path, "user.gone")
    for code, attempt, *arguments in [
        (errno.ENODATA, os.getxattr, "user.gone"),
        (errno.ENODATA, os.removexattr, "user.gone"),
        (errno.ENODATA, os.setxattr, "user.gone", b"", os.XATTR_REPLACE),
        (errno.EEXIST, os.setxattr, "user.Ünï/c", b"", os.XATTR_CREATE),
        (errno.ENOTSUP, os.getxattr, "security.capability"),
    ]:
        with fails(code):
            attempt(path, *arguments)
    here.shell("chmod 700 old; test -d old || echo edited >> old; mv old new; cp -a new copy")
    for path in (here / "new", here / "copy"):
        assert {k: os.getxattr(path, k) for k in os.listxattr(path)} == {"user.Ünï/c": b"\0\xff"}
    assert "xattr" not in here.mount.log


def test_a_format_1_pool_gets_nothing_new_until_it_is_upgraded(tmp_path, monkeypatch):
    disks = Disks(tmp_path, 3, format=1)
    with mounted(tmp_path) as mount:
        top = mount.directory
        shell("mkdir -p a/empty; chmod 700 a/empty; echo > a/f; echo > g; rm a/f", top)
        assert stat.S_IMODE((top / "a/empty").stat().st_mode) == 0o700
        os.chown(top / "g", *OWNER)
        assert (top / "g").stat().st_uid == os.getuid()
        for attempt in (os.symlink, os.link):
            with fails(errno.EPERM):
                attempt(top / "g", top / "link")
        with fails(errno.ENOTSUP):
            os.setxattr(top / "g", "user.a", b"")
        assert disks.fs.ls("vault", detail=False) == ["vault/g"]
        monkeypatch.setattr(paxos, "TRUST_SECONDS", 0)
        disks.fs.upgrade("vault")
        shell("ln -s ../g a/link; cmp a/link g; test -d a/empty; rm -r a", top)
        assert os.listdir(top) == ["g"] and mount.unmount() == 0
