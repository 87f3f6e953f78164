from contextlib import suppress

import pytest

from ecstore.cli.app import execute
from ecstore.format import names
from ecstore.mount.view import View
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.write import settling
from ecstore.transfer.endpoints.pool import Pools, SettledPools
from ecstore.util.loop import run
from tests.support.pools import Disks


def view(fs):
    return View(fs._client.pool("vault"), "")


CALLS = {
    "rm -r": lambda fs: fs.rm("vault/d", recursive=True),
    "rm -r to a depth": lambda fs: fs.rm("vault/d", recursive=True, maxdepth=1),
    "rm pattern": lambda fs: fs.rm("vault/d/*"),
    "rm -r pattern": lambda fs: fs.rm("vault/[d]*", recursive=True),
    "mv -r": lambda fs: fs.mv("vault/d", "vault/e", recursive=True),
    "mv lists": lambda fs: fs.mv(["vault/d"], ["vault/e"], recursive=True),
    "mv pattern": lambda fs: fs.mv("vault/d/*", "vault/e/"),
    "command": lambda fs: execute(["mv", "ecstore://vault/d", "ecstore://vault/e"]),
    "mount's rmdir": lambda fs: (fs.rm_file("vault/d/g"), view(fs).is_empty("d")),
    "mount's rename": lambda fs: view(fs).move_folder("d", "e"),
}
WHOLE_TREES = ("rm -r to a depth", "rm -r pattern", "mv -r", "command", "mount's rename")


@pytest.mark.parametrize(
    ("call", "when"),
    [*((call, "before") for call in CALLS), *((call, "between") for call in WHOLE_TREES)],
)
def test_a_delete_that_crashes_cannot_bring_a_file_back(tmp_path, monkeypatch, call, when):
    disks = Disks(tmp_path, 3)
    disks.fs.pipe({"vault/d/f": b"1", "vault/d/g": b"2"})
    live = {file: file.read_bytes() for file in disks.manifests("d/f")}
    disks.fs.rm_file("vault/d/f")
    tombstones = {file: file.read_bytes() for file in disks.manifests("d/f")}
    for file in tombstones:
        file.unlink()
    for file, data in live.items():
        file.write_bytes(data)
    crash = [min(tombstones.items())]  # it reaches the first node alone

    def begin_delete():
        while crash:
            file, data = crash.pop()
            file.write_bytes(data)

    async def scan(self, directory, *args, scan=Catalog.scan, **options):
        # Every node votes, so that no listing misses the tombstone by luck.
        found = await scan(self, directory, *args, **options | {"everyone": True})
        if "*" not in directory:
            begin_delete()
        return found

    if when == "before":
        begin_delete()
    monkeypatch.setattr(Catalog, "scan", scan)
    try:
        CALLS[call](disks.client())
    except OSError:  # a move may find that a file is gone, but then it does not succeed
        assert not call.startswith("rm")
    disks.unplug(0)
    assert not crash and not disks.client().exists("vault/d/f")


def test_it_finds_what_an_ordinary_listing_does(tmp_path):
    fs = Disks(tmp_path, 3).fs
    paths = ["a", "a/b", "d.x", "d/e/f/g", "d/e/h", "d/i", "d0", "d1/j"]
    fs.pipe({f"vault/{name}": name.encode() for name in paths})
    settled, stored = SettledPools(fs._client), Pools(fs._client)
    for depth in (0, 1, 2, None):
        for path in ("vault/d/e", "vault/a", "vault/none", "vault", "vault/d"):
            assert run(settled.look(path, depth)) == run(stored.look(path, depth)), (path, depth)
    for depth in (1, 2, None):
        for pattern in ("vault/d*", "vault/*/?", "vault/d/**", "vault/d[1]/*", "vault/*/**/h"):
            assert run(settled.glob(pattern, depth)) == run(stored.glob(pattern, depth)), pattern


@pytest.fixture
def fs(tmp_path):
    fs = Disks(tmp_path, 3).fs
    paths = ["s/keep", "s/dir/x", "p [12]/x", "p 1/x", "run1/k"]
    fs.pipe({f"vault/{name}": b"" for name in paths})
    return fs


@pytest.mark.parametrize(
    "call",
    [
        lambda fs, path: fs.rm(path, recursive=True),
        lambda fs, path: fs.mv(path, "vault/to/", recursive=True),
        lambda fs, path: execute(["rm", "-r", f"ecstore://{path}"]),
        lambda fs, path: execute(["mv", f"ecstore://{path}", "ecstore://vault/to/"]),
    ],
)
def test_a_pattern_takes_no_more_than_it_seems_to(fs, call):
    call(fs, "vault/s/*/")
    call(fs, "vault/p [12]/*")
    with suppress(FileNotFoundError):  # now that the directory is gone
        call(fs, "vault/p [12]/*")
    left = [path for path in fs.find("vault") if not path.startswith("vault/to/")]
    assert left == ["vault/p 1/x", "vault/run1/k", "vault/s/keep"]


def test_a_copy_takes_brackets_literally_if_the_directory_exists(fs):
    assert fs.expand_path("vault/p [12]/*") == ["vault/p [12]/x"]
    assert fs.expand_path("vault/p [13]/*") == ["vault/p 1/x"]
    assert list(fs.cat("vault/s/*/", recursive=True)) == ["vault/s/dir/x"]


def test_a_flat_pattern_lists_only_its_own_directory(fs, monkeypatch):
    settled, settle_all = [], settling.settle_all

    def noting(pool, scanned, *more, **options):
        settled.extend(name.prefix for name in scanned)
        return settle_all(pool, scanned, *more, **options)

    monkeypatch.setattr(settling, "settle_all", noting)
    fs.rm("vault/s/k*")
    assert set(settled) == {names.folder_of("s/keep")}
    assert fs.find("vault/s") == ["vault/s/dir/x"]
    with pytest.raises(ValueError, match="spell out the pool's name"):
        fs.rm("v*/s")


def test_a_mapper_deletes_its_own_keys_and_all_that_exist(fs):
    fs.get_mapper("vault/run?").clear()
    with pytest.raises(FileNotFoundError):
        fs.get_mapper("vault").delitems(["s/keep", "none", "p 1/x"])
    fs.get_mapper("vault/p [12]").clear()
    assert fs.find("vault") == ["vault/run1/k", "vault/s/dir/x"]


@pytest.mark.parametrize("name", ["s/*", "s/*/under"])
def test_a_deleted_name_does_not_turn_into_a_pattern(fs, name):
    before = fs.find("vault")
    fs.pipe_file(f"vault/{name}", b"")
    fs.rm("vault/s/*", recursive=True)
    with pytest.raises(FileNotFoundError, match="no pattern"):
        fs.rm("vault/s/*", recursive=True)
    assert fs.find("vault") == before


def test_a_command_never_reads_another_file_for_a_name_with_brackets(fs, tmp_path):
    assert execute(["cp", "ecstore://vault/run[1]/k", str(tmp_path / "out")]) == 1
    assert not (tmp_path / "out").exists()
