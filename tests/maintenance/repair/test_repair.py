import asyncio
import shutil

import pytest

from ecstore.maintenance.repair import rebuild, repair
from ecstore.store.write import writer
from tests.support.pools import SMALL_SEGMENT, Disks, flip, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

DATA = noise(SMALL_SEGMENT * 5 // 2)
CODES = ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=3,l=2,g=1", "clay:k=4,m=2+secure:nodes=1"]


def faults(report):
    return {(fault.kind, fault.segment, fault.shard) for fault in report.damage}


def before_rebuilding(monkeypatch, meddle):
    compute = rebuild.compute_shards

    async def meddled(*args):
        await asyncio.to_thread(meddle)
        return await compute(*args)

    monkeypatch.setattr(rebuild, "compute_shards", meddled)


def test_a_healthy_pool_is_reported_so_and_left_alone(disks):
    disks.fs.pipe({"vault/a": DATA, "vault/d/tiny": b"x", "vault/gone": b""})
    disks.fs.rm("vault/gone")
    for report in (disks.fs.scrub("vault"), disks.fs.repair("vault", deep=True)):
        assert (report.objects, report.damage, report.bytes_written) == (2, [], 0)
        assert report.exit_status == 0
    assert disks.fs.scrub("vault").bytes_read < 20_000 < len(DATA) * 1.5 < report.bytes_read
    assert disks.fs.scrub("vault/d").objects == disks.fs.scrub("vault/a").objects == 1
    with pytest.raises(FileNotFoundError):
        disks.fs.scrub("vault/typo")


@pytest.mark.parametrize("code", CODES)
def test_repair_restores_every_key_to_its_original_bytes(disks, code):
    disks.fs.pipe_file("vault/a", DATA, code=code)
    whole = disks.snapshot()
    disks.shard("a", 0).unlink()
    disks.shard("a", 5).write_bytes(b"short")
    flip(disks.shard("a", 4, segment=1), 70)
    flip(disks.shard("a", 1, segment=2), -1)
    disks.manifests("a")[2].unlink()
    flip(disks.manifests("a")[0], 50)
    disks.files("codes/*")[0].unlink()
    flip(disks.files("pool/0*")[3], 50)
    listed = {("missing", 0, 0), ("wrong-size", 0, 5)}
    shallow, deep = disks.fs.scrub("vault"), disks.fs.repair("vault", deep=True, dry_run=True)
    assert listed <= faults(shallow) < faults(deep)
    records = ["manifest-missing", "manifest-corrupt", "record-missing", "record-corrupt"]
    assert faults(deep) == {*listed, ("corrupt", 1, 4), ("corrupt", 2, 1)} | {
        (kind, None, None) for kind in records
    }
    assert (deep.degraded, deep.exit_status, deep.bytes_written) == (["vault/a"], 3, 0)
    report = disks.fs.repair("vault", deep=True)
    assert (report.repaired, report.degraded, report.exit_status) == (["vault/a"], [], 0)
    assert disks.snapshot() == whole


def test_rot_in_every_shard_and_every_footer_is_mended(disks):
    disks.fs.pipe_file("vault/a", DATA[:SMALL_SEGMENT])
    whole = disks.snapshot()
    for shard in range(6):
        flip(disks.shard("a", shard), shard * 10_000)
        flip(disks.shard("a", shard), -3)
    assert disks.fs.repair("vault", deep=True).exit_status == 0
    assert disks.snapshot() == whole


@pytest.mark.parametrize(
    ("count", "code", "share"),
    [
        (6, "rs:k=4,m=2", 1),
        (6, "clay:k=4,m=2", 0.625),
        (10, "lrc:k=6,l=2,g=2", 0.5),
        (6, "clay:k=4,m=2+secure:nodes=1", 0.625),
    ],
)
def test_repair_takes_the_cheapest_plan_and_says_what_it_saved(tmp_path, count, code, share):
    disks = Disks(tmp_path, count, code)
    disks.fs.pipe_file("vault/a", noise(SMALL_SEGMENT * 2))
    disks.shard("a", 1).unlink()
    report = disks.fs.repair("vault")
    assert report.rebuild_bytes_read / report.rs_bytes_read == pytest.approx(share, rel=0.01)


def test_repair_goes_on_past_a_hopeless_object(disks):
    for index in range(100):  # one at a time, so that each has shards of its own
        disks.fs.pipe_file(f"vault/{index:02}", noise(20_000, index))
    for shard in disks.files("data/*/0.1"):
        shard.unlink()
    disks.shard("02", 0).unlink()
    flip(disks.shard("02", 5), 0)  # which no listing shows
    report = disks.fs.repair("vault")
    assert (len(report.repaired), report.lost, report.exit_status) == (99, ["vault/02"], 4)
    assert len(disks.files("data/*/0.1")) == 99


def test_the_most_endangered_come_first(disks, monkeypatch):
    order, run = [], repair._Repair.run

    async def spied(self):
        order.append(self._health.path)
        await run(self)

    monkeypatch.setattr(repair._Repair, "run", spied)
    disks.fs.pipe({f"vault/{name}": DATA[:20_000] for name in "abc"})
    for name, shard in (("a", 0), ("b", 0), ("b", 1), ("c", 0)):
        disks.shard(name, shard).unlink()
    disks.fs.repair("vault")
    assert order[0] == "vault/b"


def test_an_offline_target_is_reported_as_not_repaired(disks):
    disks.fs.pipe_file("vault/a", DATA)
    disks.unplug(2)
    report = disks.fs.repair("vault")
    assert (report.repaired, report.degraded, report.exit_status) == ([], ["vault/a"], 3)
    assert list(report.offline) == [fault.node for fault in report.damage] == [str(disks.nodes[2])]


def test_a_source_cut_short_during_the_repair_is_gone_round_or_refused(disks, monkeypatch):
    disks.fs.pipe({"vault/a": DATA[:100_000], "vault/b": DATA[:100_000]}, code="clay:k=4,m=2")
    whole = disks.snapshot()
    targets = [disks.shard(name, 0) for name in "ab"]
    sources = [disks.shard("a", 3), disks.shard("b", 3), disks.shard("b", 4)]
    for target in targets:
        target.unlink()
    before_rebuilding(monkeypatch, lambda: [s.write_bytes(whole[s][:4000]) for s in sources])
    report = disks.fs.repair("vault")
    assert targets[0].read_bytes() == whole[targets[0]]
    assert not targets[1].exists()
    assert report.lost == ["vault/b"]


@pytest.mark.parametrize("change", ["overwrite", "delete"])
def test_a_change_during_the_repair_stands(disks, monkeypatch, change):
    disks.fs.pipe_file("vault/a", DATA[:100_000])
    disks.shard("a", 0).unlink()
    disks.manifests("a")[0].unlink()
    other, compute = disks.client(), rebuild.compute_shards

    async def overtaken(*args):
        shards = await compute(*args)
        await (other._rm("vault/a") if change == "delete" else other._pipe_file("vault/a", b"new"))
        return shards

    monkeypatch.setattr(rebuild, "compute_shards", overtaken)
    assert disks.fs.repair("vault").exit_status == 0
    assert other.cat(["vault/a"], on_error="omit") == (
        {} if change == "delete" else {"vault/a": b"new"}
    )
    assert (disks.files("data/**/*"), len(disks.manifests("a"))) == ([], 6)


def test_a_shard_that_was_wrong_from_the_start_is_named_and_never_spread(disks, monkeypatch):
    from ecstore.coding.code import Code

    encode = Code.encode
    with monkeypatch.context() as patch:
        patch.setattr(
            Code, "encode", lambda code, data: [*encode(code, data)[:4], *[bytes(25_000)] * 2]
        )
        disks.fs.pipe_file("vault/a", DATA[:100_000])
    assert faults(disks.fs.scrub("vault", deep=True)) == {
        ("inconsistent", 0, 4),
        ("inconsistent", 0, 5),
    }
    disks.shard("a", 0).unlink()
    report = disks.fs.repair("vault")
    assert "other than it was written" in report.errors["vault/a"]
    assert len(disks.files("data/**/*")) == 5


def test_deep_scrub_checks_the_content_digest(disks, monkeypatch):
    encode = writer.encode_segment
    with monkeypatch.context() as patch:
        patch.setattr(writer, "encode_segment", lambda s, d: encode(s, memoryview(bytes(len(d)))))
        disks.fs.pipe_file("vault/a", DATA)
    report = disks.fs.scrub("vault", deep=True)
    assert (faults(report), report.exit_status) == ({("wrong-digest", None, None)}, 4)


def test_a_node_that_lost_everything_but_its_marker_is_refilled(disks):
    disks.fs.pipe({"vault/a": DATA, "vault/tiny": b"x", "vault/" + "é" * 200: b"y", "vault/z": b""})
    disks.fs.rm("vault/z")
    whole = disks.snapshot()
    for folder in ("data", "names", "codes"):
        shutil.rmtree(disks.nodes[4] / folder)
    assert disks.fs.repair("vault").exit_status == 0
    assert disks.snapshot() == whole
