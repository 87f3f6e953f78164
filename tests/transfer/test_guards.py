"""Each guard holds on every route that it applies to."""

import os
from pathlib import Path

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.nodes.client.node_client import metered
from ecstore.store.read.reader import open_path
from ecstore.transfer import guards
from ecstore.transfer.file import set_stored_attributes
from ecstore.util.loop import run
from tests.support.pools import Disks


def succeeds(call):
    try:
        return call() is None
    except (OSError, ValueError):
        return False


def command(*words):
    return execute([str(word) for word in words]) == 0


# Each copies what is in `vault/d` into a target, and says whether it succeeded.
DOWNLOADS = {
    "get": lambda fs, to: succeeds(lambda: fs.get("vault/d/", str(to), recursive=True)),
    "get a pattern": lambda fs, to: succeeds(
        lambda: fs.get("vault/d/**", f"{to}/", recursive=True)
    ),
    "get lists": lambda fs, to: succeeds(lambda: fs.get(["vault/d"], [str(to)], recursive=True)),
    "cp": lambda fs, to: command("cp", "-r", "ecstore://vault/d/", to),
    "mv": lambda fs, to: command("mv", "ecstore://vault/d/", to),
    "sync": lambda fs, to: command("sync", "ecstore://vault/d", to),
}
STORES = {
    "put": lambda fs, to: succeeds(lambda: fs.put("src/", to, recursive=True)),
    "copy": lambda fs, to: succeeds(lambda: fs.copy("vault/d/", to, recursive=True)),
    "fs.mv": lambda fs, to: succeeds(lambda: fs.mv("vault/d/", to, recursive=True)),
    "cp": lambda fs, to: command("cp", "-r", "src/", f"ecstore://{to}"),
    "mv": lambda fs, to: command("mv", "ecstore://vault/d/", f"ecstore://{to}"),
    "sync": lambda fs, to: command("sync", "src", f"ecstore://{to}"),
}
FILES = {"a": b"1", "sub/b": b"2"}


@pytest.fixture
def fs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fs = Disks(tmp_path, 3).fs
    fs.pipe({f"vault/d/{name}": data for name, data in FILES.items()})
    return fs


def on_disk(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in Path(root).rglob("*") if p.is_file()}


@pytest.mark.parametrize("route", [*DOWNLOADS, "get_file"])
def test_nothing_is_written_into_a_node(fs, route):
    before = on_disk("node0")
    if route == "get_file":
        with pytest.raises(ValueError, match="overlaps the node"):
            fs.get_file("vault/d/a", "node0/in/a")
    else:
        assert not DOWNLOADS[route](fs, "node0/in")
    assert on_disk("node0") == before and not os.path.exists("node0/in")
    assert DOWNLOADS.get(route, DOWNLOADS["get"])(fs, "node00") and on_disk("node00") == FILES


def test_a_node_can_be_backed_up(fs):
    count = len(on_disk("node0"))
    ecstore.create_pool("other", ["other0", "other1"])
    fs.put("node0", "other/put", recursive=True)
    assert command("cp", "-r", "node0", "ecstore://other/cp")
    assert len(fs.find("other/put")) == len(fs.find("other/cp")) == count


@pytest.mark.parametrize("route", [route for route in DOWNLOADS if route != "sync"])
def test_a_link_below_the_target_is_never_followed(fs, route):
    fs.pipe_file("vault/d/sub/c", b"3")
    for folder in "real", "outside":
        os.mkdir(folder)
    os.symlink("real", "named")
    os.symlink("../outside", "real/sub")
    os.symlink("../outside/a", "real/a")
    assert not DOWNLOADS[route](fs, "named") and os.path.islink("real/sub")
    os.unlink("real/sub")
    assert DOWNLOADS[route](fs, "named") and os.path.islink("named")
    assert on_disk("outside") == {} and on_disk("real") == FILES | {"sub/c": b"3"}


@pytest.mark.parametrize("route", DOWNLOADS)
def test_no_link_is_followed_into_a_node(fs, route):
    os.mkdir("to")
    os.symlink("../node0", "to/sub")
    before = on_disk("node0")
    assert not DOWNLOADS[route](fs, "to")
    assert on_disk("node0") == before


def test_sync_follows_no_link_below_its_target(fs):
    for folder in "real", "outside":
        os.mkdir(folder)
    Path("outside/a").write_bytes(b"mine")
    os.symlink("real", "named")
    os.symlink("../outside", "real/sub")
    os.symlink("../outside/a", "real/a")
    for link in "real/sub", "real/a":
        assert not DOWNLOADS["sync"](fs, "named")
        assert on_disk("outside") == {"a": b"mine"} and os.path.islink(link)
        os.unlink(link)
    assert DOWNLOADS["sync"](fs, "named") and on_disk("real") == FILES


@pytest.mark.parametrize("route", STORES)
def test_no_file_and_folder_get_one_name(fs, route):
    fs.get("vault/d", "src", recursive=True)
    in_the_way = {"t0": "t0", "t1/in": "t1", "t2": "t2/sub", "t3": "t3/a/x", "t4": "t4/sub/b/x"}
    fs.pipe({f"vault/{path}": b"" for path in in_the_way.values()})
    for target in in_the_way:
        assert not STORES[route](fs, f"vault/{target}"), target
    files = fs.find("vault")
    assert not [file for file in files if any(other.startswith(f"{file}/") for other in files)]
    assert STORES[route](fs, "vault/t5") and len(fs.find("vault/t5")) == len(FILES)


@pytest.mark.parametrize("route", ["put", "copy", "fs.mv", "cp", "mv"])
def test_files_side_by_side_are_checked_too(fs, route):
    fs.mv("vault/d/sub/b", "vault/d/b")
    fs.get("vault/d", "src", recursive=True)
    fs.pipe({"vault/t0": b"", "vault/t1/a/x": b"", "vault/t2/a/x": b""})
    fs.rm("vault/t2/a/x")
    assert [STORES[route](fs, f"vault/t{n}") for n in range(3)] == [False, False, True]


@pytest.mark.parametrize("route", ["put", "copy", "fs.mv"])
@pytest.mark.parametrize("pattern", ["f{}", "sub{}/deep/f"])
@pytest.mark.parametrize("existing", [False, True])
def test_looking_for_clashes_costs_one_listing(fs, route, pattern, existing, monkeypatch):
    names = [pattern.format(number) for number in range(6)]
    fs.rm("vault/d", recursive=True)
    fs.pipe({f"vault/d/{name}": b"1" for name in names})
    fs.get("vault/d", "src", recursive=True)
    if existing:
        fs.pipe({f"vault/t/{name}": b"0" for name in [*names, "x/f", "y/f", "z/f"]})
    real, costs = guards.refuse_clashes, []

    async def measured(plan, known):
        for step in real(plan, known), plan.destination.look("vault/t", None):
            with metered() as traffic:
                await step
            costs.append(traffic.requests)

    monkeypatch.setattr(guards, "refuse_clashes", measured)
    assert STORES[route](fs, "vault/t")
    guard, listing = costs
    assert 0 < guard <= listing


def test_a_new_mode_never_undoes_a_write(fs):
    reader = run(open_path(fs._client.pool("vault"), "d/a"))
    fs.pipe_file("vault/d/a", b"newer")
    with pytest.raises(OSError, match="changed"):
        run(set_stored_attributes(reader, 1, 0o600))
    assert fs.cat_file("vault/d/a") == b"newer"
