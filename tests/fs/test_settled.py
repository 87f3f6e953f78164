import pytest

from ecstore.cli.app import execute
from ecstore.fs.bridge import run
from ecstore.fs.mount.view import View
from ecstore.fs.settled import Settled
from ecstore.fs.sides import Stored
from ecstore.store.catalog import Catalog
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
    names = ["a", "a/b", "d.x", "d/e/f/g", "d/e/h", "d/i", "d0", "d1/j"]
    fs.pipe({f"vault/{name}": name.encode() for name in names})
    settled, stored = Settled(fs), Stored(fs)
    for depth in (0, 1, 2, None):
        for path in ("vault/d/e", "vault/a", "vault/none", "vault", "vault/d"):
            assert run(settled.look(path, depth)) == run(stored.look(path, depth)), (path, depth)
    for depth in (1, 2, None):
        for pattern in ("vault/d*", "vault/*/?", "vault/d/**", "vault/d[1]/*", "vault/*/**/h"):
            assert run(settled.glob(pattern, depth)) == run(stored.glob(pattern, depth)), pattern
