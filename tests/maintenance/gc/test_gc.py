import os
import time

import pytest

import ecstore
from tests.support.pools import Disks, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

DAY = 86400 * 10**9
OLD, NEW = noise(300_000, 1), noise(300_000, 2)


def days_ago(disks, days):
    """A client whose writes seem that old, once `age` has made the nodes agree."""
    fs = disks.client()
    fs._client.runtime.now_ns = lambda: time.time_ns() - days * DAY
    return fs


def age(files, days):
    for file in files:
        os.utime(file, ns=(0, time.time_ns() - days * DAY))


def abandon_upload(fs):
    file = fs.open("vault/abandoned", "wb", autocommit=False)
    file.write(OLD)
    file.close()


def counts(report):
    return report.versions, report.tombstones, report.orphans


@pytest.mark.parametrize("repaired", [False, True])
def test_a_file_deleted_while_a_node_was_down_stays_deleted(disks, repaired):
    past = days_ago(disks, 8)
    past.pipe_file("vault/a", OLD)
    disks.unplug(0)
    past.rm("vault/a")
    disks.plug_in(0)
    if repaired:
        assert disks.fs.repair("vault").exit_status == 0
    assert counts(disks.fs.gc("vault")) == (1, 0, 0)
    assert (disks.files("data/**/*"), len(disks.manifests("a"))) == ([], 6)
    assert counts(disks.fs.gc("vault")) == (0, 0, 0)
    age(disks.manifests("a"), 8)
    assert counts(disks.fs.gc("vault")) == (0, 1, 0)
    assert disks.files("names/**/*") == []
    assert not disks.fs.exists("vault/a")


def test_an_orphan_goes_only_when_old_by_its_id_and_on_its_nodes(disks):
    abandon_upload(disks.fs)
    age(disks.files("data/**/*"), 30)  # as a hard link to an old shard looks
    young = disks.files("data/**/*")
    abandon_upload(days_ago(disks, 8))
    assert counts(disks.fs.gc("vault")) == (0, 0, 0)
    age(disks.files("data/**/*"), 8)
    before = disks.snapshot()
    planned = disks.fs.gc("vault", dry_run=True)
    assert disks.snapshot() == before
    done = disks.fs.gc("vault")
    assert counts(planned) == counts(done) == (0, 0, 1)
    assert planned.bytes_freed == done.bytes_freed > len(OLD) * 1.5
    assert disks.files("data/**/*") == young


def test_a_collector_whose_clock_runs_ahead_spares_a_write_under_way(disks):
    abandon_upload(disks.fs)
    assert counts(days_ago(disks, -30).gc("vault")) == (0, 0, 0)


def test_nothing_is_removed_unless_every_node_answers_and_every_key_is_understood(disks):
    abandon_upload(days_ago(disks, 8))
    disks.fs.pipe_file("vault/a", b"x")
    age(disks.files(), 8)
    before = disks.snapshot()
    disks.unplug(5)
    with pytest.raises(ecstore.UnavailableError, match=r"needs every node.*node5"):
        disks.fs.gc("vault")
    disks.plug_in(5)
    manifest = disks.manifests("a")[0]
    newer = manifest.with_name(manifest.name.replace("tiny", "link"))
    newer.write_bytes(b"")
    with pytest.raises(OSError, match="'link'"):
        disks.fs.gc("vault")
    newer.unlink()
    assert disks.snapshot() == before


def test_a_writer_that_slept_past_the_grace_fails_at_close(disks):
    disks.fs.pipe_file("vault/a", OLD)
    sleeper = days_ago(disks, 8)
    file = sleeper.open("vault/a", "wb", autocommit=False)
    file.write(NEW)
    file.close()
    age(disks.files(), 8)
    assert disks.fs.gc("vault").orphans == 1
    sleeper._client.runtime.now_ns = time.time_ns
    with pytest.raises(ecstore.UnavailableError, match="gave up"):
        file.commit()
    assert disks.fs.cat_file("vault/a") == OLD


def test_kept_versions_can_be_restored_until_they_expire(tmp_path):
    disks = Disks(tmp_path, keep_versions="30d")
    fs, past = disks.fs, days_ago(disks, 31)
    past.pipe_file("vault/a", b"first")
    past.pipe_file("vault/a", OLD)
    age(disks.files(), 31)
    fs.pipe_file("vault/a", NEW)
    fs.rm("vault/a")
    assert [(v.size, v.deleted) for v in fs.versions("vault/a")] == [
        (0, True),
        (len(NEW), False),
        (len(OLD), False),
        (5, False),
    ]
    assert counts(fs.gc("vault")) == (1, 0, 0)
    oldest = fs.versions("vault/a")[-1].version
    disks.files(f"data/{oldest}/*")[0].unlink()
    assert fs.repair("vault").damage[0].version == oldest
    assert not fs.exists("vault/a")
    fs.restore("vault/a")
    assert fs.cat_file("vault/a") == NEW
    fs.restore("vault/a", version=oldest[:24])
    assert fs.cat_file("vault/a") == OLD
    with pytest.raises(FileNotFoundError, match="No version 'ff'"):
        fs.restore("vault/a", version="ff")


def test_one_repair_mends_a_version_that_its_own_work_makes_kept_again(tmp_path):
    disks = Disks(tmp_path, keep_versions="1d")
    past = days_ago(disks, 2)
    past.pipe_file("vault/a", OLD)
    disks.shard("a", 0).unlink()
    past.pipe_file("vault/a", b"new")
    (only_old_copy, *_) = (copy for copy in disks.manifests("a") if ".tiny." in copy.name)
    only_old_copy.write_bytes(b"torn")
    age([only_old_copy], 2)
    assert disks.fs.repair("vault").exit_status == 0
    assert disks.fs.scrub("vault").damage == []


def test_the_last_readable_version_is_not_collected(tmp_path):
    disks = Disks(tmp_path, keep_versions="1d")
    past = days_ago(disks, 2)
    past.pipe_file("vault/a", OLD)
    past.pipe_file("vault/a", NEW)
    for shard in range(3):
        disks.shard("a", shard).unlink()
    age(disks.files(), 2)
    assert list(disks.fs.gc("vault").skipped) == ["vault/a"]
    disks.fs.restore("vault/a")
    assert disks.fs.cat_file("vault/a") == OLD
