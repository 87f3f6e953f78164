"""What a later release wrote is refused by name, and left as it is."""

import json

import pytest

from ecstore.cli.app import execute
from tests.hostile.forgery import CONTENTS, Forgery

VICTIM = "ecstore://vault/victim"
READS = [["cat", VICTIM], ["stat", VICTIM], ["cp", VICTIM, "local"]]
COPIES = [
    ["cp", VICTIM, "ecstore://vault/copy"],
    ["mv", VICTIM, "ecstore://vault/moved"],
    ["recode", VICTIM, "--code", "rs:k=1,m=1"],
]
GC = ["gc", "vault"]
CHANGES = [
    *COPIES,
    GC,
    ["cp", __file__, VICTIM],
    ["rm", VICTIM],
    ["repair", "ecstore://vault"],
    ["node", "replace", "vault", "node0", "new"],
]
SURVEYS = [["ls", "ecstore://vault"], ["status", "vault"], ["scrub", "ecstore://vault"]]
NEWER = {"format 3": {"format": 3}, "read feature 'x'": {"features": {"read": ["x"]}, "x": 1}}


@pytest.fixture
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pool = Forgery(tmp_path)
    pool.shard("victim", 2).unlink()  # so that repair has a reason to write
    return pool


@pytest.fixture
def refused(pool, capfd):
    def check(named, commands):
        before = pool.snapshot()
        for command in commands:
            assert execute(command) == 1, command
            assert f"{named}; upgrade ecstore" in "".join(capfd.readouterr()), command
            assert pool.snapshot() == before, command

    return check


@pytest.mark.parametrize(
    ("named", "changes"), [*NEWER.items(), ("encoding 'hidden'", {"name_encoding": "hidden"})]
)
def test_a_newer_descriptor_stops_everything(pool, refused, named, changes):
    pool.descriptor(changes)
    refused(named, [*READS, *SURVEYS, *CHANGES, ["attach", "again", "node0"]])


@pytest.mark.parametrize(("named", "changes"), NEWER.items())
def test_a_newer_index_stops_whatever_needs_a_name(pool, refused, named, changes):
    pool.index(fields=changes)
    others = [["cat", "ecstore://vault/small"], ["ls", "ecstore://vault"]]
    refused(named, [*READS, *others, *CHANGES[:-1], ["scrub", "ecstore://vault"]])


def test_a_write_feature_stops_every_change_and_no_read(pool, refused):
    pool.descriptor({"features": {"write": ["quota"]}, "quota": 5})
    refused("write feature 'quota'", CHANGES)
    pool.shard("victim", 0, segment=1).unlink()
    before, fs = pool.snapshot(), pool.client(auto_repair=True)
    assert fs.cat_file("vault/victim") == CONTENTS["victim"]
    fs.wait_for_repairs()
    assert pool.snapshot() == before


def test_a_gc_feature_stops_only_gc(pool, refused):
    pool.descriptor({"features": {"gc": ["packs"]}, "packs": []})
    refused("gc feature 'packs'", [GC])
    assert execute(["repair", "ecstore://vault"]) == execute(["rm", VICTIM]) == 0


@pytest.mark.parametrize(
    ("named", "record", "changes"),
    [
        *((named, record, NEWER[named]) for named in NEWER for record in ("manifest", "code")),
        ("checksum 'crc'", "manifest", {"striping": {"checksum": "crc"}}),
        ("kind of version 'link'", "entry", {"kind": "link"}),
        ("kind of version 'pfile'", "entry", {"kind": "pfile"}),
    ],
)
def test_a_newer_version_is_refused_alone(pool, refused, capfd, named, record, changes):
    getattr(pool, record)(changes)
    refused(named, READS + COPIES + ([GC, ["rm", VICTIM]] if record == "entry" else []))
    before = pool.snapshot()
    assert execute(["repair", "--json", "ecstore://vault"]) == 4
    report = json.loads(capfd.readouterr().out)
    assert (report["objects"], report["lost"]) == (3, ["vault/victim"])
    assert named in report["errors"]["vault/victim"]
    assert pool.snapshot() == before
