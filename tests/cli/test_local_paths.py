"""Local names in any locale, trees of any depth, and paths that look like a pool's."""

import os
import shutil
import subprocess
import traceback

import pytest

import ecstore
from ecstore.errors import UsageError
from ecstore.util import long_paths
from ecstore.util.files import make_folders
from tests.support.trees import contents, plant, stored

NAME = "men\u00fc"
BYTE_BY_BYTE = "men\udcc3\udcbc"
ROUTES = """
import fsspec, sys
from ecstore.cli.app import execute
fs = fsspec.filesystem("ecstore")
fs.put("src", "vault/put", recursive=True)
fs.put("src/*", "vault/glob/", recursive=True)
fs.get("vault/put", "got", recursive=True)
for line in sys.argv[1:]:
    assert execute(line.split()) == 0, line
"""


@pytest.mark.parametrize("locale", ["C", "xx_XX.ISO-8859-1"])
def test_a_name_is_the_same_in_every_locale(spawn, disks, tmp_path, locale):
    environment = os.environ | {"LC_ALL": locale, "PYTHONUTF8": "0", "LOCPATH": str(tmp_path)}
    if locale != "C":
        subprocess.run(["localedef", "-c", "-i", "C", "-f", "ISO-8859-1", tmp_path / locale])
        assert (tmp_path / locale / "LC_CTYPE").exists()
    files = {f"{NAME}/{NAME}": b"1", "odd\udcff": b"2"}
    plant(tmp_path / "src", files | {f"no{NAME}": b""})
    lines = [
        f"sync src ecstore://vault/{NAME} --exclude no{NAME}",
        f"sync ecstore://vault/{NAME} synced",
        "cp -r synced ecstore://vault/cp",
        "cp -r ecstore://vault/cp copied",
        "mv copied ecstore://vault/mv",
        "mv ecstore://vault/mv moved",
        f"ls vault/{NAME}/{NAME}",
        f"cat vault/{NAME}/{NAME}/{NAME}",
    ]
    process = spawn(*lines, python=("-c", ROUTES), env=environment)
    out, err = process.communicate()
    assert (process.returncode, err) == (0, b"")
    assert out.endswith(f"ecstore://vault/{NAME}/{NAME}/{NAME}\n1".encode())
    assert stored(disks.fs, f"vault/{NAME}") == stored(disks.fs, "vault/cp") == files
    assert contents(tmp_path / "moved") == files
    assert stored(disks.fs, "vault/put") == stored(disks.fs, "vault/glob")
    assert stored(disks.fs, "vault/put") == contents(tmp_path / "got") == contents(tmp_path / "src")


def test_a_name_that_is_stored_byte_by_byte_is_one_file(cli, disks, tmp_path):
    url, back = "ecstore://vault/t", tmp_path / "back"
    disks.fs.pipe_file(f"vault/t/{BYTE_BY_BYTE}", b"old")
    assert cli("cat", f"{url}/{NAME}").out == "old"
    for copied in [BYTE_BY_BYTE], []:
        report = disks.fs.sync(url, back, delete=True)
        assert (report.copied, report.errors, contents(back)) == (copied, {}, {NAME: b"old"})
    plant(back, {NAME: b"newer"})
    cli("sync", back, url)
    assert stored(disks.fs, "vault/t") == {BYTE_BY_BYTE: b"newer"}
    cli("sync", back, url, "--delete")
    assert stored(disks.fs, "vault/t") == {NAME: b"newer"}


def test_of_two_spellings_sync_restores_the_later_and_cp_refuses(cli, disks, tmp_path):
    disks.fs.pipe_file(f"vault/t/{NAME}", b"earlier")
    disks.fs.pipe_file(f"vault/t/{BYTE_BY_BYTE}", b"later")
    assert "another spelling" in cli("sync", "ecstore://vault/t", tmp_path / "back").err
    assert contents(tmp_path / "back") == {NAME: b"later"}
    assert "2 files would all be" in cli("cp", "-r", "ecstore://vault/t", "out", status=1).err


@pytest.fixture
def deep(cli):
    """A file's name that is deeper than Python can recurse, and longer than PATH_MAX."""
    folder = "/".join(["dir"] * 1100)
    make_folders(f"src/{folder}")
    with long_paths.open_file(f"src/{folder}/f", "xb") as file:
        file.write(b"deep")
    yield f"{folder}/f"
    subprocess.run(["rm", "-rf", *os.listdir()], check=True)  # pytest's own removal recurses


def test_a_tree_of_any_depth_goes_up_and_down(cli, disks, deep):
    cli("sync", "src", "ecstore://vault/synced")
    cli("cp", "-r", "ecstore://vault/synced", "copied")
    cli("mv", "copied", "ecstore://vault/moved")
    disks.fs.put("src/**/f", "vault/put/")
    assert disks.fs.find("vault") == [f"vault/moved/{deep}", "vault/put/f", f"vault/synced/{deep}"]
    cli("sync", "ecstore://vault/moved", "back")
    with long_paths.open_file(f"back/{deep}", "rb") as file:
        assert file.read() == b"deep"
    cli("sync", "ecstore://vault/put", "back", "--delete")
    assert (sorted(os.listdir()), os.listdir("back")) == (["back", "src"], ["f"])


def test_a_colon_after_a_pools_name_is_not_taken_for_a_local_path(cli, disks):
    disks.fs.pipe_file("vault/t/a", b"a")
    for command in ["cp", "-r"], ["mv"], ["sync"]:
        for ends in ("ecstore://vault/t", "vault:old/a"), ("vault:/old/a", "ecstore://vault/t"):
            assert "write ecstore://vault/old/a" in cli(*command, *ends, status=2).err
    for command in "ls", "cat", "rm", "scrub":
        assert "write ecstore://vault/t/a" in cli(command, "vault:t/a", status=2).err
    with pytest.raises(UsageError, match="write ecstore://vault/"):
        disks.fs.sync("ecstore://vault/t", "vault:")
    assert os.listdir() == []
    for local in "./vault:old", "vault:old", "other:old":
        cli("sync", "ecstore://vault/t", local)
        assert os.listdir(local) == ["a"]


def test_a_node_that_looks_like_an_rclone_remote_is_warned_of(cli, home):
    assert "not a remote" in cli("init", "p", "a", "./b:x", "r2:bucket").err
    assert "not a remote" in cli("attach", "q", "r2:bucket", "a").err
    assert "not a remote" in cli("node", "replace", "p", "a", "b2:bucket").err
    assert "not a remote" not in cli("status", "p").err


def test_an_attached_copy_restores_into_its_original(cli, disks, tmp_path):
    files = {"t/a": b"a", "t/b": b"b", "c": b"c", "d": b"d"}
    disks.fs.pipe({f"vault/{name}": data for name, data in files.items()})
    copies = [shutil.copytree(node, tmp_path / "offsite" / node.name) for node in disks.nodes]
    ecstore.attach_pool("spare", copies)
    disks.fs.rm("vault/t/a")
    disks.fs.pipe(dict.fromkeys(["vault/t/b", "vault/t/extra", "vault/c", "vault/d"], b"ruined"))
    cli("sync", "--delete", "ecstore://spare/t", "ecstore://vault/t")
    cli("cp", "ecstore://spare/c", "ecstore://vault/c")
    assert stored(disks.fs, "spare") == files
    cli("mv", "ecstore://spare/d", "ecstore://vault/d")
    assert stored(disks.fs, "vault") == files and not disks.fs.exists("spare/d")


def test_a_walk_does_not_call_itself_for_each_level(disks):
    disks.fs.pipe_file("vault/" + "d/" * 60 + "f", b"")
    depths, real = set(), disks.fs._ls

    async def ls(*arguments, **options):
        depths.add(len(traceback.extract_stack()))
        return await real(*arguments, **options)

    disks.fs._ls = ls
    steps = list(disks.fs.walk("vault"))
    assert (len(steps), steps[-1][2], len(depths)) == (61, ["f"], 1)
    assert list(disks.fs.walk("vault", maxdepth=3, topdown=False)) == steps[2::-1]
