"""Format 1 pools beside the real first release, and what an upgrade does to both."""

import json
import subprocess

import pytest

import ecstore
from ecstore.cli.app import execute
from ecstore.format import keys
from ecstore.maintenance.membership import paxos
from ecstore.nodes.local.node import LocalNode
from tests.golden.make import RECIPES
from tests.golden.test_pools import Golden
from tests.support.pools import Disks, noise
from tests.support.releases import old_release

REFUSAL = "this pool uses format 2; upgrade ecstore"

# Either release runs this. It checks what the other left, and leaves as much for the other.
TURN = """
import json, pathlib, random, fsspec

fs = fsspec.filesystem("ecstore", skip_instance_cache=True)
state = pathlib.Path(folder, "state.json")
files = json.loads(state.read_text()) if state.exists() else {}

def content(seed):
    return random.Random(seed).randbytes([0, 10, 3000, 20_000][seed % 4])

def check():
    assert fs.find("vault") == sorted(files)
    assert [path for path in files if fs.cat_file(path) != content(files[path])] == []

def batch(name, count):
    made = {f"vault/{name}/{n}": 100 * turn + n for n in range(count)}
    files.update(made)
    return {path: content(seed) for path, seed in made.items()}

def forget(name):
    for path in [path for path in files if path.startswith(f"vault/{name}/")]:
        del files[path]

check()
if turn < 3:
    fs.pipe(batch(f"piped{turn}", 20))
    fs.get_mapper("vault").setitems({k[6:]: v for k, v in batch("mapped", 10).items()})
    with fs.transaction:
        for path, data in batch("together", 10).items():
            with fs.open(path, "wb") as file:
                file.write(data)
    forget("synced")
    source = pathlib.Path(folder, f"source{turn}")
    (source / "empty").mkdir(parents=True)
    (source / "link").symlink_to("0")
    for path, data in batch("synced", 20 - 3 * turn).items():
        (source / path.rpartition("/")[2]).write_bytes(data)
    report = fs.sync(source, "ecstore://vault/synced", delete=True)
    assert "link" in report.errors | report.skipped, report
    (source / "link").unlink()
    report = fs.sync(source, "ecstore://vault/synced", delete=True)
    assert report.errors == {}, report
    if turn:
        fs.cp(f"vault/piped{turn - 1}", f"vault/copied{turn}", recursive=True)
        files |= {f"vault/copied{turn}/{n}": files[f"vault/piped{turn - 1}/{n}"] for n in range(20)}
        fs.rm(f"vault/piped{turn - 1}", recursive=True)
        forget(f"piped{turn - 1}")
    for shard in pathlib.Path(folder).glob(f"node{turn}/data/*/*"):
        shard.unlink()
    assert fs.repair("vault").repaired
    assert fs.gc("vault").skipped == {}
    check()
    state.write_text(json.dumps(files))
report = fs.scrub("vault", deep=True)
assert (report.objects, report.damage, report.errors) == (len(files), [], {})
"""

WRITER = """
import sys, fsspec

fs = fsspec.filesystem("ecstore")
for line in sys.stdin:
    try:
        fs.pipe_file("vault/" + line.strip(), b"old")
        print("stored", flush=True)
    except OSError as error:
        print(error, flush=True)
"""


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3, format=1)


@pytest.fixture
def no_wait(monkeypatch):
    """For tests in which no client lives through the upgrade."""
    monkeypatch.setattr(paxos, "TRUST_SECONDS", 0)


def old_command(*arguments):
    return old_release().python("-m", "ecstore", *arguments)


def stored(nodes):
    files = (file for node in nodes for file in node.glob("[!.]*/**/*") if file.is_file())
    return {file: file.read_bytes() for file in files if file.parent.name != "pool"}


def test_both_releases_write_to_a_format_1_pool_in_turn(disks, tmp_path, monkeypatch):
    listed, list_keys = set(), LocalNode.list

    def spy(node, prefix, **options):
        listed.add(prefix.partition("/")[0])
        return list_keys(node, prefix, **options)

    monkeypatch.setattr(LocalNode, "list", spy)
    for turn in range(4):
        program = f"folder, turn = {str(tmp_path)!r}, {turn}\n{TURN}"
        if turn % 2:
            done = old_release().python("-c", program)
            assert done.returncode == 0, done.stderr
        else:
            exec(program, {})
    assert "names" in listed and not listed & {"index", "pages"}
    tops = {file.relative_to(tmp_path).parts[1] for file in disks.files("[!.]*/**/*")}
    assert tops == {"pool", "codes", "names", "data"}
    manifests = disks.files("names/**/*")
    assert {keys.parse_entry(file.name).type for file in manifests} == {"file"}
    for file in manifests + disks.files("codes/*") + disks.files("pool/0*"):
        record = json.loads(file.read_bytes().split(b"\n")[1])
        assert record["format"] == 1 and not {"attributes", "upgrading"} & record.keys(), file


def test_the_first_release_refuses_an_upgraded_pool_by_name(disks, no_wait):
    disks.fs.pipe_file("vault/f", b"kept")
    disks.fs.upgrade("vault")
    before = disks.snapshot()
    for command in ("cat ecstore://vault/f", "rm ecstore://vault/f", "gc vault"):
        done = old_command(*command.split())
        assert done.returncode == 1 and REFUSAL in done.stderr, done
    assert disks.snapshot() == before


def test_a_running_client_of_the_first_release_stops_writing(disks):
    release, pipe = old_release(), subprocess.PIPE
    command, environment = release.command("-c", WRITER), release.environment()
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as old:

        def write(name):
            print(name, file=old.stdin, flush=True)
            return old.stdout.readline()

        assert write("before") == "stored\n"
        disks.fs.upgrade("vault")
        assert REFUSAL in write("after") and REFUSAL in write("again")
    assert disks.fs.find("vault") == ["vault/before"]


def test_a_node_that_missed_the_upgrade_cannot_serve_the_first_release(disks, no_wait):
    disks.fs.pipe_file("vault/f", b"kept")
    disks.unplug(0)
    assert disks.fs.upgrade("vault").format == 2
    disks.plug_in(0)
    disks.unplug(1, 2)
    done = old_command("cat", "ecstore://vault/f")
    assert done.returncode and not done.stdout and "only 1 of 3" in done.stderr
    disks.plug_in(1, 2)
    assert disks.client().repair("vault").exit_status == 0
    disks.unplug(1, 2)
    assert REFUSAL in old_command("cat", "ecstore://vault/f").stderr


def test_it_needs_a_majority_even_with_allow_stale(disks):
    disks.unplug(0, 1)
    before = disks.snapshot()
    with pytest.raises(ecstore.UnavailableError, match="needs 2 of the 3 nodes"):
        disks.client(allow_stale=True).upgrade("vault")
    assert disks.snapshot() == before


def test_an_unfinished_upgrade_is_shown_and_survives_a_replacement(disks, monkeypatch, capsys):
    async def interrupt():
        raise InterruptedError

    disks.fs.pipe_file("vault/f", noise(50_000))
    assert execute(["status", "vault"]) == 0 and "has format 1" in capsys.readouterr().out
    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(paxos, "outwait_trust", interrupt)
        disks.fs.upgrade("vault")
    monkeypatch.setattr(paxos, "TRUST_SECONDS", 0)
    disks.fs.replace_node("vault", str(disks.nodes[0]), str(disks.nodes[0].with_name("new")))
    assert execute(["status", "vault"]) == 0
    shown = capsys.readouterr().out
    assert "format 2 is not finished" in shown and "ecstore upgrade vault" in shown
    assert execute(["upgrade", "vault", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["format"], report["upgrading"]) == (2, False)
    assert disks.client().cat_file("vault/f") == noise(50_000)


def test_a_format_2_pool_is_left_as_it_is(tmp_path):
    disks = Disks(tmp_path, 3)
    before = disks.snapshot()
    assert disks.status.format == disks.fs.upgrade("vault").format == 2
    assert disks.snapshot() == before


@pytest.mark.parametrize("format", [0, 3, "1", True])
def test_an_unknown_format_makes_nothing(tmp_path, format):
    with pytest.raises(ValueError, match="format must be 1 or 2"):
        Disks(tmp_path, 3, format=format)
    assert list(tmp_path.glob("node*")) == []


@pytest.mark.parametrize("name", RECIPES)
def test_a_golden_pool_is_not_rewritten_and_still_reads(name, tmp_path, no_wait):
    (root := tmp_path / "golden").mkdir()
    golden = Golden(name, root)
    before = stored(golden.nodes)
    assert golden.client().upgrade("golden").format == 2
    assert stored(golden.nodes) == before
    fs = golden.client()
    assert fs.find("golden") == sorted(f"golden/{path}" for path in golden.files)
    assert golden.read_with(fs) == golden.files
