"""A source that is in use, and a target that another sync is working on."""

import os
import shutil

import pytest

from ecstore.transfer.sync import on_disk, run
from ecstore.util import files, long_paths
from tests.support.pools import SMALL_SEGMENT, noise
from tests.support.trees import contents, plant, stored
from tests.transfer.sync.test_upload import Midway

URL = "ecstore://vault/t"
FILES = {"a": b"a", "d/b": b"bb", "d/c": b"ccc"}
BIG = noise(3 * SMALL_SEGMENT)


@pytest.fixture
def src(disks, tmp_path):
    disks.fs.pipe_file("vault/t/old", b"old file")
    return plant(tmp_path / "src", FILES)


def once_before(monkeypatch, module, function, action, when=lambda *_: True):
    real, actions = getattr(module, function), [action]

    def hooked(*args, **options):
        if actions and when(*args):
            actions.pop()()
        return real(*args, **options)

    monkeypatch.setattr(module, function, hooked)


def test_files_that_vanish_after_the_listing_stop_nothing(disks, src):
    report = disks.fs.sync(src, URL, delete=True, callback=Midway(lambda: shutil.rmtree(src / "d")))
    assert (report.errors, list(report.skipped), report.deleted) == ({}, ["d/b", "d/c"], ["old"])


def test_a_folder_that_vanishes_during_the_listing_keeps_its_copy(disks, src, monkeypatch):
    disks.fs.sync(src, URL)
    folder = str(src / "d")
    once_before(monkeypatch, os, "listdir", lambda: shutil.rmtree(folder), lambda at: at == folder)
    report = disks.fs.sync(src, URL, delete=True)
    assert (report.errors, list(report.skipped), report.deleted) == ({}, ["d"], ["old"])
    assert stored(disks.fs, "vault/t") == FILES


def test_a_file_that_vanishes_from_a_pool_stops_nothing(disks, src):
    disks.fs.pipe_file("vault/t/new", b"")
    other = disks.client()
    with pytest.MonkeyPatch.context() as patch:
        once_before(patch, run, "make_plan", lambda: other.rm("vault/t/old"))
        report = disks.fs.sync(URL, src, delete=True)
    assert (report.errors, list(report.skipped), contents(src)) == ({}, ["old"], {"new": b""})


@pytest.mark.parametrize("how", ["moved", "unmounted", "emptied"])
def test_a_source_that_goes_away_deletes_nothing(disks, src, how):
    def go():
        if how == "emptied":
            shutil.rmtree(src / "d")
            (src / "a").unlink()
            return
        src.rename(src.with_name("away"))
        if how == "unmounted":  # what shows in its place need not be empty
            plant(src, {"a": b"a"})

    report = disks.fs.sync(src, URL, delete=True, callback=Midway(go))
    assert "went away" in report.errors["."] and disks.fs.exists("vault/t/old")


def test_a_growing_file_is_stored_as_far_as_it_went(disks, tmp_path):
    src = plant(tmp_path / "src", {"log": BIG})

    def grow():
        with (src / "log").open("ab") as file:
            file.write(b"more")

    report = disks.fs.sync(src, URL, live=True, callback=Midway(grow, reading=True))
    assert (report.errors, report.warnings, report.bytes_copied) == ({}, [], len(BIG))
    assert disks.fs.cat_file("vault/t/log") == BIG
    disks.fs.sync(src, URL, live=True)
    assert disks.fs.cat_file("vault/t/log") == BIG + b"more"


@pytest.mark.parametrize("after", [b"short", BIG[::-1]], ids=["shorter", "same size"])
def test_a_rewritten_file_is_warned_of_and_stored_again_next_time(disks, tmp_path, after):
    src = plant(tmp_path / "src", {"db": BIG})
    rewrite = Midway(lambda: (src / "db").write_bytes(after), reading=True)
    report = disks.fs.sync(src, URL, live=True, callback=rewrite)
    assert report.copied == ["db"] and "may mix" in report.warnings[0]
    assert disks.fs.sync(src, URL).copied == ["db"]
    assert disks.fs.cat_file("vault/t/db") == after


@pytest.mark.parametrize("upload", [True, False])
def test_a_sync_that_another_overtakes_reports_no_error(disks, tmp_path, monkeypatch, upload):
    before = {"old": b"", "a/x": b"x", "d": b"file", "big": BIG[::-1], "touched": BIG}
    after = FILES | {"big": BIG, "touched": BIG}
    folder = plant(tmp_path / "folder", after if upload else before, 10**18)
    disks.fs.pipe({f"vault/t/{name}": data for name, data in (before if upload else after).items()})
    ends, other = (folder, URL) if upload else (URL, folder), disks.client()
    once_before(monkeypatch, run, "make_plan", lambda: other.sync(*ends, delete=True))
    assert disks.fs.sync(*ends, delete=True).errors == {}
    assert contents(folder) == stored(disks.fs, "vault/t") == after


@pytest.mark.parametrize(("module", "step"), [(files, "try_lock"), (long_paths, "replace")])
def test_another_syncs_sweep_breaks_no_download(disks, src, tmp_path, monkeypatch, module, step):
    back, seen = tmp_path / "back", []

    def sweep():
        seen.extend(os.listdir(back))
        on_disk.remove_abandoned(str(back), seen[0])

    once_before(monkeypatch, module, step, sweep)
    assert disks.fs.sync(URL, back).errors == {}
    assert len(seen) == 1 and contents(back) == {"old": b"old file"}
