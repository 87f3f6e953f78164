import os
import shutil
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.store.write.test_batch import in_batch
from tests.support.pools import flip, noise

DATA = noise(200_000)
PROMISED = {"objects", "degraded", "lost", "repaired", "damage"}
PROMISED |= {"bytes_read", "bytes_written", "requests"}


@pytest.fixture
def filled(disks):
    disks.fs.pipe_file("vault/f", DATA, code="clay:k=4,m=2")
    return disks


def samples(file="m.prom"):
    families = text_string_to_metric_families(Path(file).read_text())
    return {(s.name, s.labels.get("kind")): s for family in families for s in family.samples}


def value(name, kind=None):
    return samples()[f"ecstore_{name}", kind].value


def test_scrub_finds_what_repair_mends(cli, filled):
    assert "1 file checked" in cli("scrub", "vault").out
    filled.shard("f", 1).unlink()
    report = cli("scrub", "ecstore://vault", "--json", status=3).json
    assert report.keys() >= PROMISED and report["degraded"] == ["vault/f"]
    assert [(fault["shard"], fault["kind"]) for fault in report["damage"]] == [(1, "missing")]
    assert "Next: ecstore repair" in cli("repair", "vault", "--dry-run", status=3).out
    mended = cli("repair", "vault").out
    assert "1 repaired" in mended and "plain RS would have read" in mended
    flip(filled.shard("f", 5), 100)
    cli("scrub", "vault")
    assert "--deep" in cli("scrub", "vault", "--deep", status=3).out
    assert cli("repair", "vault/f", "--deep", "--json").json["repaired"] == ["vault/f"]
    cli("scrub", "vault", "--deep")


@pytest.mark.parametrize("command", ["scrub", "repair"])
def test_what_cannot_be_read_is_4(cli, filled, command):
    for shard in range(3):
        filled.shard("f", shard).unlink()
    assert "LOST      ecstore://vault/f" in cli(command, "vault", status=4).out
    filled.unplug(0, 1, 2, 3)
    result = cli(command, "vault", "--json", "--metrics", "m.prom", status=4)
    assert result.json.keys() >= PROMISED and len(result.json["offline"]) == 4
    assert "can vote" in result.err
    assert (value("completed"), value("exit_status")) == (0, 4)
    assert ("ecstore_objects_lost", None) not in samples()


@pytest.mark.parametrize("command", ["scrub", "scrub --deep", "repair"])
def test_a_loss_that_offline_nodes_explain_is_told_apart(cli, filled, command):
    filled.fs.pipe_file("vault/g", DATA)
    away = filled.nodes[:3]
    for shard in range(6):
        if filled.node_of("g", shard) not in away:
            filled.shard("g", shard).unlink()
    filled.unplug(*away)
    report = cli(*command.split(), "vault", "--json", status=4).json
    assert (report["lost"], report["unavailable"]) == (["vault/f", "vault/g"], ["vault/f"])
    lines = cli(*command.split(), "vault", status=4).out.splitlines()
    assert "blocked   ecstore://vault/f: cannot be read for now (offline)" in lines
    assert "LOST      ecstore://vault/g" in lines


def test_metrics_follow_each_run(cli, filled):
    filled.shard("f", 1).unlink()
    cli("scrub", "vault", "--metrics", "m.prom", status=3)
    assert value("objects_degraded") == value("faults", "missing") == value("completed") == 1
    cli("repair", "vault", "--metrics", "m.prom")
    assert (value("objects_repaired"), value("exit_status")) == (1, 0)
    cli("scrub", 'unknown/"\n\x1b\udcff', "--metrics", "m.prom", status=1)
    assert samples()["ecstore_completed", None].labels["path"] == r'"\n\x1b\xff'
    assert value("exit_status") == 1
    assert os.listdir() == ["m.prom"]


def test_metrics_that_cannot_be_written_stop_the_work(cli, filled, monkeypatch):
    (shard := filled.shard("f", 1)).unlink()
    assert "no/m.prom" in cli("repair", "vault", "--metrics", "no/m.prom", status=1).err
    assert "regular file" in cli("repair", "vault", "--metrics", ".", status=1).err
    monkeypatch.delitem(sys.modules, "ecstore.maintenance.metrics")
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    assert "ecstore[metrics]" in cli("repair", "vault", "--metrics", "m.prom", status=1).err
    assert not shard.exists()


def test_replacing_one_of_two_dead_nodes_succeeds(cli, filled):
    shutil.rmtree(filled.nodes[0])
    filled.unplug(1)
    assert "not a node" in cli("node", "replace", "vault", "nope", "new", status=1).err
    said = cli("node", "replace", "vault", filled.nodes[0], "new").out
    assert "Next: ecstore status" in said and "The new node is filled. What is still" in said
    filled.unplug(2)
    assert cli("cat", "vault/f").raw == DATA


def test_recode_keeps_secrecy_unless_told(cli, filled):
    def code():
        return filled.fs.describe("vault/f")["code"]

    assert "1 recoded" in cli("recode", "vault", "--code", "rs:k=4,m=2+secure:nodes=1").out
    assert "--drop-secrecy" in cli("recode", "vault", "--code", "rs:k=3,m=3").err
    assert "secure" in code()
    report = cli("recode", "vault", "--code", "rs:k=4,m=2", "--drop-secrecy", "--json").json
    assert (report["recoded"], code()) == (["vault/f"], "rs:k=4,m=2")
    for shard in range(3):
        filled.shard("f", shard).unlink()
    assert "not recoded" in cli("recode", "vault", "--code", "rs:k=3,m=3", status=1).err


def test_a_purge_says_what_it_repacked(cli, disks):
    in_batch(disks.fs, {"a": b"stays", "b": b"goes"})
    in_batch(disks.fs, {"b": None})
    assert cli("gc", "vault", "--purge", "--dry-run", "--json").json["repacked"] == 1
    assert "1 pack (1 repacked)" in cli("gc", "vault", "--purge").out
    assert cli("cat", "ecstore://vault/a").raw == b"stays"


def test_gc_frees_what_an_offline_node_kept(cli, filled):
    filled.unplug(0)
    cli("rm", "ecstore://vault/f")
    assert str(filled.nodes[0]) in cli("gc", "vault", status=1).err
    filled.plug_in(0)
    cli("repair", "vault")
    before = filled.snapshot()
    due = cli("gc", "vault", "--dry-run", "--json").json
    assert filled.snapshot() == before
    assert cli("gc", "ecstore://vault", "--json").json["bytes_freed"] == due["bytes_freed"]
    assert "Freed 0 B" in cli("gc", "vault").out
