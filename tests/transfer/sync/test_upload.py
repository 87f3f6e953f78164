import builtins
import errno
import os
import shutil
import time

import pytest
from fsspec.callbacks import Callback

import ecstore
from ecstore.transfer.local.attributes import seconds_until_steady
from ecstore.transfer.sync import jobs, run
from tests.support.pools import SMALL_SEGMENT, Disks, noise
from tests.support.trees import OLD_NS, contents, metadata, plant, stored

URL = "ecstore://vault/t"
FILES = {"empty": b"", "a": b"tiny", "d/big": noise(SMALL_SEGMENT + 5), "d/e/[x] %é\udcff": b"odd"}


@pytest.fixture
def src(tmp_path):
    return plant(tmp_path / "src", FILES)


class Midway(Callback):
    """Does something once the listings are made, or else once the first bytes have been read."""

    def __init__(self, action, *, reading=False):
        super().__init__()
        self.actions, self.reading = [action], reading

    def call(self):
        if self.actions and bool(self.value) == self.reading:
            self.actions.pop()()


def test_a_round_trip_keeps_bytes_times_and_permissions(disks, src, tmp_path):
    (src / "a").chmod(0o751)
    os.utime(src / "empty", ns=(0, -5))
    counter = Callback()
    report = disks.fs.sync(src, URL, callback=counter)
    assert (report.copied, report.errors) == (sorted(FILES), {})
    assert counter.size == counter.value == report.bytes_copied == sum(map(len, FILES.values()))
    assert disks.fs.sync(URL, tmp_path / "back").copied == sorted(FILES)
    assert (contents(tmp_path / "back"), metadata(tmp_path / "back")) == (FILES, metadata(src))
    for ends in (src, URL), (URL, tmp_path / "back"):
        again = disks.fs.sync(*ends)
        assert (again.unchanged, again.bytes_written) == (len(FILES), 0)
        assert again.bytes_read < 10_000


def test_only_a_checksum_sees_a_change_that_keeps_size_and_time(disks, src):
    disks.fs.sync(src, URL)
    plant(src, {"a": b"TINY"})
    assert disks.fs.sync(src, URL).copied == []
    assert disks.fs.sync(src, URL, checksum=True).copied == ["a"]
    plant(src, {"a": b"Tiny"}, OLD_NS + 1)
    assert disks.fs.sync(src, URL).copied == ["a"]
    assert disks.fs.cat_file("vault/t/a") == b"Tiny"


def test_a_new_time_or_mode_alone_sends_no_shard(disks, src):
    disks.fs.sync(src, URL)
    (src / "d/big").chmod(0o600)
    os.utime(src / "a", (5, 5))
    report = disks.fs.sync(src, URL)
    assert (report.updated, report.copied) == (["a", "d/big"], [])
    assert report.bytes_written < 20_000
    assert disks.fs.describe("vault/t/d/big")["permissions"] == 0o600
    assert (disks.fs.info("vault/t/a")["mtime"], stored(disks.fs, "vault/t")) == (5, FILES)


def test_a_file_is_not_read_while_a_change_could_hide_in_its_time():
    now = time.time_ns()
    assert 0 < seconds_until_steady(now // 10**9 * 10**9) <= 2.02
    assert seconds_until_steady(now | 1) <= 0.02
    assert seconds_until_steady(OLD_NS) == seconds_until_steady(now + 10**12) == 0


@pytest.mark.parametrize("few", [0, 200])
def test_a_file_whose_shards_are_lost_is_stored_again(disks, src, monkeypatch, few):
    monkeypatch.setattr(jobs, "FEW_FILES", few)
    disks.fs.sync(src, URL)
    for shard in 0, 1:
        disks.shard("t/d/big", shard, segment=1).unlink()
    report = disks.fs.sync(src, URL)
    assert report.copied == [] and "lack shards" in report.warnings[0]
    disks.shard("t/d/big", 2, segment=1).write_bytes(b"")
    assert disks.fs.sync(src, URL).copied == ["d/big"]
    for manifest in disks.manifests("t/a"):
        manifest.write_bytes(b"rot")
    assert disks.fs.sync(src, URL).copied == ["a"]
    assert stored(disks.client(), "vault/t") == FILES


def test_what_is_skipped_is_first_put_on_a_majority(disks, src):
    disks.fs.sync(src, URL)
    disks.fs.pipe_file("vault/t/gone", b"x")
    before = {path: path.read_bytes() for path in disks.manifests("t/gone")}
    disks.fs.rm_file("vault/t/gone")
    for manifest in disks.manifests("t/a")[1:] + disks.manifests("t/gone")[1:]:
        manifest.unlink()
    for path, data in list(before.items())[1:]:
        path.write_bytes(data)
    report = disks.fs.sync(src, URL, delete=True)
    assert (report.unchanged, report.deleted) == (len(FILES), [])
    disks.unplug(0)
    assert stored(disks.client(), "vault/t") == FILES


def test_a_dry_run_tells_and_changes_nothing(disks, src, tmp_path):
    disks.fs.pipe({"vault/t/old": b"x", "vault/t/a": b"tiny"})
    disks.manifests("t/old")[0].unlink()
    before = disks.snapshot()
    report = disks.fs.sync(src, URL, delete=True, dry_run=True)
    assert (len(report.copied), report.updated, report.deleted) == (3, ["a"], ["old"])
    assert disks.fs.sync(URL, tmp_path / "back", dry_run=True).copied == ["a", "old"]
    assert disks.snapshot() == before and not (tmp_path / "back").exists()


def test_what_a_format_1_pool_cannot_hold_is_reported_and_shields_its_name(src, tmp_path):
    disks = Disks(tmp_path, format=1)
    disks.fs.pipe({"vault/t/link/inside": b"1", "vault/t/pipe": b"2", "vault/t/old": b"3"})
    (src / "link").symlink_to("d")
    os.mkfifo(src / "pipe")
    (src / "hollow").mkdir()
    report = disks.fs.sync(src, URL, delete=True)
    assert report.errors == {
        "link": "not stored: it is a symbolic link; run 'ecstore upgrade vault'",
        "pipe": "not stored: it is a special file",
    }
    assert (list(report.skipped), report.deleted, report.exit_status) == (["hollow"], ["old"], 1)


def test_excludes_shield_from_deletion(disks, src):
    disks.fs.pipe({"vault/t/x.log": b"", "vault/t/d/e/old": b"", "vault/t/old": b""})
    report = disks.fs.sync(src, URL, delete=True, exclude=["*.log", "e/"])
    assert (report.copied, report.deleted) == (["a", "d/big", "empty"], ["old"])


def refuse(monkeypatch, function, path, module=os):
    """Permissions do not stop root, as which tests may run."""
    real = getattr(module, function)

    def guarded(name, *args, **options):
        if str(name) == str(path):
            raise PermissionError(errno.EACCES, "Permission denied", name)
        return real(name, *args, **options)

    monkeypatch.setattr(module, function, guarded)


def test_an_unreadable_file_fails_alone(disks, src, monkeypatch):
    refuse(monkeypatch, "open", src / "a", builtins)
    report = disks.fs.sync(src, URL)
    assert (report.errors, len(report.copied)) == ({"a": "Permission denied"}, len(FILES) - 1)


@pytest.mark.parametrize(("function", "name"), [("listdir", "d"), ("lstat", "d/big")])
def test_nothing_is_deleted_after_a_listing_error(disks, src, monkeypatch, function, name):
    disks.fs.pipe_file("vault/t/old", b"x")
    refuse(monkeypatch, function, src / name)
    report = disks.fs.sync(src, URL, delete=True)
    assert "Permission denied" in report.errors[name] and "a" in report.copied
    assert "nothing was deleted" in report.errors["."] and disks.fs.exists("vault/t/old")


def test_nothing_is_deleted_for_a_missing_or_empty_source(disks, src, tmp_path):
    disks.fs.sync(src, URL)
    for missing in tmp_path / "none", "ecstore://vault/none":
        with pytest.raises(FileNotFoundError):
            disks.fs.sync(missing, URL, delete=True)
    (tmp_path / "bare/folder").mkdir(parents=True)
    assert "no files" in disks.fs.sync(tmp_path / "bare", URL, delete=True).errors["."]
    assert stored(disks.fs, "vault/t") == FILES


def test_a_renamed_file_that_vanishes_keeps_its_old_copy(disks, src):
    disks.fs.sync(src, URL)
    (src / "a").rename(src / "b")
    report = disks.fs.sync(src, URL, delete=True, callback=Midway((src / "b").unlink))
    assert (set(report.skipped), report.errors) == ({"a", "b"}, {})
    assert stored(disks.fs, "vault/t") == FILES


def test_a_file_that_changes_while_it_is_read_is_not_stored(disks, tmp_path, home):
    src = plant(tmp_path / "src", {"big": noise(3 * SMALL_SEGMENT)})
    change = Midway(lambda: os.utime(src / "big", (7, 7)), reading=True)
    report = disks.fs.sync(src, URL, callback=change)
    assert report.errors == {
        "big": "The file changed while it was read; --live, or live=True, stores it as it is"
    }
    assert disks.fs.find("vault") == disks.files("data/**/*") == list(home.glob("resume/*")) == []


def test_a_file_that_becomes_a_pipe_is_not_opened(disks, src):
    swap = Midway(lambda: ((src / "a").unlink(), os.mkfifo(src / "a")))
    assert "no longer a regular" in disks.fs.sync(src, URL, callback=swap).errors["a"]


def test_a_file_written_since_the_listing_is_not_deleted(disks, src, monkeypatch):
    disks.fs.pipe_file("vault/t/old", b"1")
    real = run.make_plan

    def plan_then_write(*args, **options):
        disks.client().pipe_file("vault/t/old", b"2")
        return real(*args, **options)

    monkeypatch.setattr(run, "make_plan", plan_then_write)
    assert "written meanwhile" in disks.fs.sync(src, URL, delete=True).errors["old"]
    assert disks.fs.cat_file("vault/t/old") == b"2"


def test_files_and_folders_trade_places_only_with_delete(disks, src):
    disks.fs.pipe({"vault/t/d": b"file", "vault/t/a/inside": b"folder"})
    report = disks.fs.sync(src, URL)
    assert report.copied == ["empty"] and len(report.errors) == 3
    assert disks.fs.sync(src, URL, delete=True).errors == {}
    assert stored(disks.fs, "vault/t") == FILES


def test_one_file_goes_into_the_folder_and_deletes_nothing(disks, src, tmp_path):
    disks.fs.pipe_file("vault/t/other", b"x")
    assert disks.fs.sync(src / "d/big", URL, delete=True).copied == ["big"]
    assert disks.fs.ls("vault/t", detail=False) == ["vault/t/big", "vault/t/other"]
    back = plant(tmp_path / "back", {"mine": b"x"})
    assert disks.fs.sync(f"{URL}/big", back, delete=True).errors == {}
    assert contents(back) == {"big": FILES["d/big"], "mine": b"x"}


def test_the_pools_own_nodes_are_not_uploaded(disks, src, tmp_path):
    report = disks.fs.sync(tmp_path, URL, exclude="home")
    assert report.copied == [f"src/{name}" for name in sorted(FILES)]
    assert report.skipped == {node.name: f"it is the node {node} of vault" for node in disks.nodes}


@pytest.mark.parametrize(
    ("ends", "options", "complaint"),
    [
        (("ecstore://vault/t", "ecstore://vault/t/sub"), {}, "overlap"),
        (("ecstore://vault/t", "ecstore://vault"), {}, "overlap"),
        (("ecstore://vault/t", "ecstore://alias/t"), {}, "overlap"),
        (("src", "ecstore://vault/t/a"), {}, "Is a file"),
        (("ecstore://vault/t", "src/a"), {}, "Is a file"),
        (("ecstore://vault/t", "node0/data"), {}, "overlaps the node"),
        (("src", "vault/t"), {}, "neither side"),
        (("memory://x", URL), {}, "local path or"),
        ((URL, ""), {}, "local path or"),
        (("src", URL), {"limit_rate": 0}, "never finish"),
        (("src", URL), {"exclude": ["../x"]}, "match nothing"),
        (("src", URL), {"code": "rs:k=9,m=2"}, "needs 11 nodes"),
        ((URL, "back"), {"code": "rs:k=2,m=2"}, "needs a target in a pool"),
    ],
)
def test_refusals(disks, src, home, monkeypatch, ends, options, complaint):
    monkeypatch.chdir(src.parent)
    shutil.copy(home / "vault.toml", home / "alias.toml")
    disks.fs.pipe_file("vault/t/a", b"x")
    with pytest.raises((ValueError, OSError), match=complaint):
        disks.fs.sync(*ends, delete=True, **options)


def test_an_outage_is_an_error_and_never_an_empty_listing(disks, src):
    disks.fs.sync(src, URL)
    disks.unplug(0, 1, 2, 3)
    for ends in (src, URL), (URL, src):
        with pytest.raises(ecstore.UnavailableError):
            disks.client().sync(*ends, delete=True)
    assert contents(src) == FILES


def test_between_pools_secrets_stay_secret(disks, src, tmp_path):
    secure = "rs:k=2,m=1+secure:nodes=1"
    ecstore.create_pool("far", [tmp_path / f"far{i}" for i in range(3)])
    disks.fs.sync(src, URL)
    disks.fs.pipe_file("vault/t/secret", b"attack at dawn", code=secure)
    disks.fs.pipe_file("far/old", b"x")
    report = disks.fs.sync(URL, "ecstore://far", delete=True)
    assert (len(report.copied), report.deleted) == (5, ["old"])
    assert stored(disks.fs, "far") == FILES | {"secret": b"attack at dawn"}
    assert not any(
        b"dawn" in data for i in range(3) for data in contents(tmp_path / f"far{i}").values()
    )
    (src / "a").chmod(0o700)
    disks.fs.sync(src, URL)
    report = disks.fs.sync(URL, "ecstore://far")
    assert (report.updated, report.unchanged) == (["a"], 4)
    disks.fs.sync("ecstore://far", tmp_path / "back", exclude="secret")
    assert metadata(tmp_path / "back") == metadata(src)


def test_within_a_pool_shards_are_copied_on_the_nodes(disks, src):
    disks.fs.sync(src, URL)
    assert disks.fs.sync(URL, "ecstore://vault/u").bytes_read < 20_000
    assert stored(disks.fs, "vault/u") == FILES


def test_a_secure_code_leaves_no_file_in_the_clear(disks, tmp_path):
    (source := tmp_path / "letters").mkdir()
    (source / "a").write_bytes(b"attack at dawn")
    disks.fs.sync(source, URL)
    for copied in (["a"], []):
        assert disks.fs.sync(source, URL, code="rs:k=4,m=2+secure:nodes=1").copied == copied
    assert not any(b"dawn" in content for content in disks.snapshot().values())


def test_a_target_below_a_file_and_an_empty_source_are_errors(disks, tmp_path):
    (source := tmp_path / "letters").mkdir()
    assert "no files" in disks.fs.sync(source, URL, delete=True).errors["."]
    disks.fs.pipe_file("vault/file", b"")
    with pytest.raises(NotADirectoryError, match="vault/file"):
        disks.fs.sync(source, "ecstore://vault/file/far/below")
