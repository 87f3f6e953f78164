"""Adding nodes, and the changes of voters that follow, on real directories."""

import itertools
import json
import shutil
import threading

import pytest

import ecstore
from ecstore.cli.app import execute
from tests.store.write.test_batch import contents, in_batch, small_client, tree
from tests.support.changes import (  # noqa: F401 (a fixture)
    FILES,
    at_write,
    elsewhere,
    holders,
    killed,
    more_nodes,
    short_trust,
    store_loose,
    voters,
)
from tests.support.pools import Disks, new_fs, noise

pytestmark = [
    pytest.mark.usefixtures("short_trust"),
    pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning"),
]


@pytest.fixture
def three(tmp_path):
    disks = Disks(tmp_path, 3, "rs:k=2,m=1", keep_versions="30d")
    store_loose(disks.fs)
    return disks


def test_new_voters_get_every_name_version_index_and_code(three, home):
    fs, packed = small_client(three), tree(40)
    assert not in_batch(fs, packed)
    fs.pipe_file("vault/mirror", FILES["vault/a"], code="rs:k=1,m=2")
    fs.pipe_file("vault/d/tiny", b"y")
    fs.rm("vault/a")
    before = contents(fs)
    report = fs.add_node("vault", *more_nodes(three, 5))
    assert report.nodes == list(map(str, three.nodes)) and report.voters == report.nodes[:7]
    for pattern in ("names/**/*", "index/*", "pages/*/*", "codes/*"):
        assert holders(three, pattern) == list(range(7))
    assert str(three.nodes[7]) in (home / "vault.toml").read_text()
    assert fs.scrub("vault", deep=True).damage == []
    for node, folder in itertools.product(three.nodes[:3], ("names", "index", "codes")):
        shutil.rmtree(node / folder)
    fs = three.client()
    assert contents(fs) == before
    assert [v.size for v in fs.versions("vault/a")] == [0, 300_000]
    assert fs.add_node("vault", *three.nodes[3:]).changes == []


def test_readers_and_writers_carry_on(three, home):
    other, done, errors, written = elsewhere(three, home), threading.Event(), [], {}

    def work():
        for turn in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            path, data = f"vault/w{turn % 7}", noise(20_000, turn)
            try:
                if turn % 2:
                    other.pipe_file(path, data)
                else:
                    assert not in_batch(other, {path.removeprefix("vault/"): data})
                written[path] = data
                assert other.cat(list(written)) == written
            except Exception as error:
                errors.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        three.fs.add_node("vault", *more_nodes(three, 5))
    finally:
        done.set()
        thread.join()
    assert errors == [] and written
    assert three.client().cat(list(written)) == written


@pytest.mark.parametrize("prefix", ["pool/", "names/"])
def test_it_goes_on_after_a_kill_at_any_write(tmp_path, monkeypatch, thorough, prefix):
    for number in itertools.count(0, 1 if thorough else 3):
        monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / f"{number}/home"))
        disks = Disks(tmp_path / str(number), 3, "rs:k=2,m=1")
        store_loose(disks.fs)
        new = more_nodes(disks, 2)
        if not killed(disks, lambda fs: fs.add_node("vault", *new), at_write(number, prefix)):  # noqa: B023
            break
        fs = disks.client()
        fs.pipe_file("vault/meanwhile", FILES["vault/a"])
        assert fs.cat(list(FILES)) == FILES
        fs.add_node("vault", *new)
        status = fs.status("vault")
        assert (status.unfinished, status.exit_status, voters(fs)) == ({}, 0, [0, 1, 2, 3, 4])
        assert fs.repair("vault").exit_status == 0
    assert number


def test_status_says_how_to_finish_and_gc_waits(three, capsys):
    new = more_nodes(three, 2)
    assert killed(three, lambda fs: fs.add_node("vault", *new), at_write(0, "pool/node"))
    assert three.client().status("vault").unfinished == {
        f"adding {node}": f"ecstore node add vault {node}" for node in new
    }
    assert killed(three, lambda fs: fs.add_node("vault", *new), at_write(0, "names/"))
    fs = three.client()
    (command,) = fs.status("vault").unfinished.values()
    with pytest.raises(ecstore.UnavailableError, match="while the voters are being changed"):
        fs.gc("vault")
    three.unplug(0, 1)  # the next voters alone are not enough
    with pytest.raises(ecstore.UnavailableError, match="only 1 of 3 voting nodes"):
        three.client().cat_file("vault/d/tiny")
    three.plug_in(0, 1)
    assert execute(["status", "vault"]) == 0
    assert f"Next: finish the change of voters: {command}" in capsys.readouterr().out
    assert execute(command.split()[1:]) == 0
    assert fs.status("vault").unfinished == {} and holders(three, "names/**/*") == [0, 1, 2, 3, 4]


def test_a_node_is_replaced_in_a_joint_epoch(three):
    new = more_nodes(three, 2)
    assert killed(three, lambda fs: fs.add_node("vault", *new), at_write(0, "names/"))
    shutil.rmtree(new[0])
    fs = three.client()
    assert fs.replace_node("vault", new[0], new[0]).lost == []
    assert list(fs.status("vault").unfinished) == ["the change of voters"]
    fs.add_node("vault", *new)
    assert fs.scrub("vault", deep=True).exit_status == 0


def test_a_former_voter_loses_its_names_and_brings_no_file_back(tmp_path):
    disks = Disks(tmp_path, 6, "rs:k=2,m=1")
    fs = disks.fs
    fs.add_node("vault", *more_nodes(disks, 3))
    fs.config("vault", code="rs:k=2,m=4")
    assert len(voters(fs)) == 9
    store_loose(fs)
    fs.pipe_file("vault/gone", b"old")
    disks.unplug(8)
    fs.config("vault", code="rs:k=2,m=1")
    disks.plug_in(8)
    assert holders(disks, "names/**/*") == [*range(7), 8]
    for manifest in disks.manifests("gone")[:7]:  # as when gc has taken its tombstone
        manifest.unlink()
    assert not disks.client().exists("vault/gone")
    disks.client().config("vault", code="rs:k=2,m=4")
    disks.unplug(0, 1, 2, 3)
    assert disks.client().find("vault") == sorted(FILES)


@pytest.mark.filterwarnings("ignore:vault survives")
def test_voters_are_spread_over_the_domains(tmp_path):
    ecstore.create_pool("vault", [f"{tmp_path}/a{i}?domain=a" for i in range(7)], "rs:k=2,m=1")
    fs = Disks.client(None)
    report = fs.add_node(
        "vault", *(f"{tmp_path}/{d}{i}?domain={d}" for d in "bc" for i in range(3))
    )
    assert [url[-1] for url in report.voters] == list("aaabbcc")


def test_weights(three, tmp_path):
    fs, (new,) = three.fs, more_nodes(three, 1)
    report = fs.add_node("vault", f"{new}?weight=2.5&domain=x")
    assert f"give {new}?domain=x the weight 2.5" in report.changes
    assert fs.add_node("vault", f"{three.nodes[0]}?weight=3").changes == [
        f"give {three.nodes[0]} the weight 3"
    ]
    fs.replace_node("vault", new, tmp_path / "newer")
    slots = fs._client.pool("vault").members.descriptor.slots
    assert [slot.weight for slot in slots] == [3, 1, 1, 2.5]
    for weight in ("0", "-1", "nan", "2x", "1&weight=2"):
        with pytest.raises(ValueError, match="'weight'"):
            fs.add_node("vault", f"{tmp_path}/bad?weight={weight}")


def test_init_takes_weights(tmp_path):
    urls = [f"{tmp_path}/a?weight=4", tmp_path / "b"]
    with pytest.raises(ValueError, match="format 1 pool cannot have weights"):
        ecstore.create_pool("vault", urls, format=1)
    ecstore.create_pool("vault", urls)
    assert Disks.client(None).add_node("vault", urls[0], dry_run=True).changes == []


def test_wrong_places_are_refused_before_anything_changes(three, tmp_path):
    (tmp_path / "used/photos").mkdir(parents=True)
    ecstore.create_pool("other", [tmp_path / "x", tmp_path / "y"])
    before, fine = three.snapshot(), tmp_path / "fine"
    for place, cause in [
        (tmp_path / "used", "is not empty"),
        (tmp_path / "x", "already belongs to a pool"),
        (three.nodes[0] / "inner", "nested"),
        (fine, "listed twice"),
    ]:
        with pytest.raises(ValueError, match=cause):
            three.fs.add_node("vault", fine, place)
    three.unplug(0)
    with pytest.raises(ValueError, match="already, but is offline"):
        three.fs.add_node("vault", three.nodes[0])
    three.unplug(1)
    with pytest.raises(ecstore.UnavailableError, match="needs 2 of the 3 nodes"):
        three.fs.add_node("vault", fine)
    three.plug_in(0, 1)
    assert three.snapshot() == before and not fine.exists()


def test_a_dry_run_tells_what_the_real_one_does(three, home, capsys):
    before, (new,) = (three.snapshot(), (home / "vault.toml").read_text()), more_nodes(three, 1)
    assert execute(["node", "add", "vault", str(new), "--dry-run", "--json"]) == 0
    assert (three.snapshot(), (home / "vault.toml").read_text()) == before and not new.exists()
    foreseen = json.loads(capsys.readouterr().out)
    assert foreseen["changes"] == [f"add {new}", f"give {new} a vote"]
    assert three.fs.add_node("vault", new).model_dump() == foreseen | {"dry_run": False}


def test_two_additions_at_once_both_take_effect(three):
    def add(node):
        for _ in range(20):
            try:
                three.client().add_node("vault", node)
                break
            except ecstore.UnavailableError as error:
                assert "overtook" in str(error)

    threads = [threading.Thread(target=add, args=[node]) for node in more_nodes(three, 2)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    status = three.client().status("vault")
    assert sorted(node.url for node in status.nodes) == list(map(str, three.nodes))
    assert (status.unfinished, status.exit_status) == ({}, 0)


def test_a_format_1_pool_must_be_upgraded_first(tmp_path):
    disks = Disks(tmp_path, 8, format=1)
    fs, before, (new,) = disks.fs, disks.snapshot(), more_nodes(disks, 1)
    for change in (
        lambda: fs.add_node("vault", new),
        lambda: fs.config("vault", keep_versions="1d"),
        lambda: fs.replace_node("vault", disks.nodes[0], f"{new}?weight=2"),
    ):
        with pytest.raises(OSError, match="ecstore upgrade vault"):
            change()
    assert disks.snapshot() == before
    assert all(node.voter for node in fs.upgrade("vault").nodes)
    assert len(fs.add_node("vault", new).voters) == 7


@pytest.mark.parametrize(
    ("sites", "code"), [(2, "rs:k=2,m=2"), (2, "rs:k=4,m=4"), (4, "rs:k=4,m=4")]
)
def test_a_pool_that_grows_still_survives_losing_half_its_domains(tmp_path, sites, code):
    urls = [f"{tmp_path}/{i}?domain=site{i % sites}" for i in range(12)]
    ecstore.create_pool("vault", urls[:8], code)
    fs = new_fs()
    store_loose(fs)
    fs.add_node("vault", *urls[8:])
    status = fs.status("vault")
    assert status.survives_domains == sites // 2 and status.unfinished == {}
    for i in range(0, 12, 2):
        shutil.rmtree(tmp_path / str(i))
    assert new_fs().cat(list(FILES)) == FILES
