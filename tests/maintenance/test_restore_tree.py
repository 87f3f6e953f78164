import pytest

from ecstore import NotKeptError
from ecstore.maintenance import restore_tree
from tests.fs.test_past import AFTER, BEFORE, LONG, change, now
from tests.support.pools import Disks, noise
from tests.support.trees import plant_whole, stored, survey

GONE = ["vault/d/big", "vault/d/e/gone", f"vault/l/{LONG}"]


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3, keep_versions="30d")


@pytest.fixture(params=[(1, False), (2, True)], ids=["format-1", "rows"])
def changed(tmp_path, request):
    format, batched = request.param
    disks = Disks(tmp_path, 3, keep_versions="30d", format=format)
    change(disks.fs, BEFORE, batched)
    disks.then = now()
    change(disks.fs, AFTER, batched)
    return disks


def test_with_no_time_the_deleted_files_come_back(changed):
    fs, before = changed.fs, changed.snapshot()
    deleted = fs.deleted("vault")
    assert [each["name"] for each in deleted] == GONE
    assert all(each["mtime"] < changed.then.timestamp() < each["deleted"] for each in deleted)
    assert fs.restore("vault", recursive=True, dry_run=True).restored == GONE
    assert changed.snapshot() == before
    assert fs.restore("vault", recursive=True).restored == GONE
    assert stored(fs, "vault") == BEFORE | {"a": b"two", "new/n": b"n"}
    assert [fs.info(name)["mtime"] for name in GONE] == [each["mtime"] for each in deleted]
    assert fs.deleted("vault") == []


def test_with_a_time_nothing_is_deleted_and_what_is_equal_stays(changed):
    fs = changed.fs
    report = fs.restore("vault", recursive=True, at=changed.then)
    assert (report.restored, report.unchanged, report.errors) == (["vault/a", *GONE], 1, {})
    assert stored(fs, "vault") == BEFORE | {"new/n": b"n"}
    before = changed.snapshot()
    assert fs.restore("vault", recursive=True, at=changed.then).unchanged == len(BEFORE)
    assert changed.snapshot() == before


def test_a_whole_tree_comes_back_as_it_was(disks, tmp_path):
    source = plant_whole(tmp_path / "source")
    disks.fs.sync(source, "ecstore://vault/t")
    disks.fs.rm("vault/t", recursive=True)
    assert "vault/t/d/hollow" in disks.fs.restore("vault/t", recursive=True).folders_restored
    disks.fs.sync("ecstore://vault/t", tmp_path / "out")
    assert survey(tmp_path / "out") == survey(source)


def test_no_name_becomes_both_a_file_and_a_folder(disks):
    fs = disks.fs
    change(fs, {"was-file": b"1", "was-folder/f": b"2", "both": b"3", "fine": b"4"}, False)
    fs.rm("vault", recursive=True)
    change(fs, {"was-file/f": b"5", "was-folder": b"6", "both/f": b"7"}, False)
    fs.rm("vault/both/f")
    report = fs.restore("vault", recursive=True)
    assert (report.restored, report.exit_status) == (["vault/both/f", "vault/fine"], 1)
    assert report.errors == {
        "vault/both": "A folder has its name",
        "vault/was-file": "A folder has its name",
        "vault/was-folder/f": "vault/was-folder is a file, and not a folder",
    }
    assert fs.restore("vault/was-folder/f", recursive=True).errors


@pytest.mark.parametrize("count", [2, 12])
def test_a_file_that_is_written_meanwhile_stays(disks, monkeypatch, count):
    fs, as_of = disks.fs, restore_tree.history.as_of
    change(fs, {f"f{i}": b"old" for i in range(count)}, True)
    then = now()
    change(fs, {f"f{i}": None if i else b"newer" for i in range(count)}, True)

    async def overtaken(*arguments):
        await fs._pipe({"vault/f0": b"newest", "vault/f1": b"newest"})
        return await as_of(*arguments)

    monkeypatch.setattr(restore_tree.history, "as_of", overtaken)
    report = fs.restore("vault", recursive=True, at=then)
    assert (report.skipped.keys(), len(report.restored)) == ({"vault/f0", "vault/f1"}, count - 2)
    assert fs.cat_file("vault/f0") == fs.cat_file("vault/f1") == b"newest"


def test_a_lost_version_stops_no_other(disks):
    fs = disks.fs
    change(fs, {"lost": noise(90_000), "whole": noise(90_001)}, False)
    for shard in disks.files(f"data/{fs.info('vault/lost')['version']}/*"):
        shard.unlink()
    fs.rm("vault", recursive=True)
    report = fs.restore("vault", recursive=True)
    assert (report.restored, list(report.errors)) == (["vault/whole"], ["vault/lost"])
    assert stored(fs, "vault") == {"whole": noise(90_001)}


def test_what_cannot_be_meant_is_refused(disks):
    fs = disks.fs
    fs.pipe_file("vault/d/f", b"")
    with pytest.raises(NotKeptError):
        fs.restore("vault", recursive=True, at="31d")
    for at in None, "1h":
        with pytest.raises(FileNotFoundError, match="Nothing is kept there"):
            fs.restore("vault/typo", recursive=True, at=at)
    with pytest.raises(FileNotFoundError, match="restore -r"):
        fs.restore("vault/d")
    with pytest.raises(ValueError, match="leave out -r"):
        fs.restore("vault/d", recursive=True, version="18")


def test_many_small_files_cost_few_requests(disks):
    files = {f"d{i % 7}/f{i}": noise(3000, i) for i in range(300)}
    change(disks.fs, files, True)
    change(disks.fs, dict.fromkeys(files), True)
    report = disks.client().restore("vault", recursive=True)
    assert (len(report.restored), report.bytes_restored) == (300, 300 * 3000)
    assert report.requests < 100
    assert stored(disks.fs, "vault") == files


def test_secret_files_and_their_folders_come_back_secret(tmp_path):
    disks = Disks(tmp_path, 4, "rs:k=2,m=2+secure:nodes=1", keep_versions="30d")
    source = plant_whole(tmp_path / "source")
    disks.fs.sync(source, "ecstore://vault/t")
    disks.fs.rm("vault/t", recursive=True)
    assert not disks.fs.restore("vault/t", recursive=True).errors
    assert "secure" in disks.fs.describe("vault/t/a")["code"]
    disks.fs.sync("ecstore://vault/t", tmp_path / "out")
    assert survey(tmp_path / "out") == survey(source)
