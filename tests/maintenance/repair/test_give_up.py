"""Giving up an index that no node has whole, and salvaging its files."""

import subprocess
import sys

import pytest

from ecstore import UnavailableError
from tests.maintenance.relocation.test_drain import drained, pool_of
from tests.store.write.test_batch import contents, in_batch, small_client
from tests.support.pools import Disks, flip, new_fs, noise

FILES = {f"d/f{number:02}": noise(3000, number) for number in range(60)}


def spoil(disks, keys, offset=50):
    """The newest index, on every node. Returns its id."""
    index = max(disks.files("index/*"), key=lambda head: head.name).stem
    for file in disks.files(keys.format(index)):
        flip(file, offset)
    return index


def by_old_path(files):
    return {path.split("/", 2)[2]: data for path, data in files.items() if "lost+found" in path}


@pytest.mark.parametrize(
    "code", ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=2,l=2,g=2", "rs:k=4,m=2+secure:nodes=1"]
)
def test_packs_are_salvaged_from_their_shards_alone(tmp_path, code):
    disks = Disks(tmp_path, 7)
    assert not in_batch(new_fs(shard_size=8192), FILES, code)
    assert disks.files("data/*/2.0")
    for shard in disks.files("data/*/*.1"):
        shard.unlink()
    index = spoil(disks, "index/{}.*")
    report = disks.client().repair("vault", give_up=index)
    assert (report.exit_status, len(report.salvaged)) == (0, len(FILES))
    assert report.warnings == [
        "files anywhere in vault may be gone, and older versions or deleted files may show again"
    ]
    fs = disks.client()
    assert by_old_path(contents(fs)) == FILES
    assert {fs.describe(path)["code"] for path in report.salvaged[::20]} == {code}


def test_a_pack_that_was_relocated_is_salvaged_too(tmp_path):
    disks = pool_of(tmp_path)
    assert not in_batch(new_fs(), FILES)
    assert drained(disks).packs == 1
    assert disks.fs.gc("vault").foreign == {}
    report = disks.client().repair("vault", give_up=spoil(disks, "index/{}.*"))
    assert (report.exit_status, by_old_path(contents(disks.client()))) == (0, FILES)


def test_repair_writes_no_part_that_has_a_lost_page(disks):
    assert not in_batch(small_client(disks), FILES)
    parts = sorted(disks.files("pages/*/*"))
    spoil(disks, "pages/{}/*")
    rotten = parts[0]
    missing = next(part for part in parts[1:] if part.name == rotten.name)
    flip(rotten, rotten.stat().st_size - 1)
    missing.unlink()
    before = disks.snapshot()
    assert disks.client().repair("vault", deep=True).damaged_indexes
    assert disks.snapshot() == before


def test_the_other_pages_stay_and_what_the_lost_one_hid_shows_again(disks):
    assert not in_batch(small_client(disks), {"d/f00": b"older", "d/f01": b"deleted"})
    assert not in_batch(small_client(disks), FILES | {"d/f01": None, "d/f02": noise(100_000)})
    index = spoil(disks, "pages/{}/*")
    (page,) = disks.client().scrub("vault").damaged_indexes
    lost = {path: FILES[path] for path in ["d/f00", *sorted(FILES)[3 : page.rows]]}

    before = disks.snapshot()
    planned = disks.client().repair("vault", give_up=index, dry_run=True)
    assert disks.snapshot() == before
    report = disks.client().repair("vault", give_up=index)
    assert (report.exit_status, report.salvaged) == (0, planned.salvaged)
    assert f"from vault/d/f00 to {page.last}" in report.warnings[0]
    assert "a large file's shards" in report.warnings[1]
    found = contents(disks.client())
    assert by_old_path(found) == lost
    kept = {path: FILES[path] for path in sorted(FILES)[page.rows :]}
    shown = {path: data for path, data in found.items() if path.startswith("d/")}
    assert shown == kept | {"d/f00": b"older", "d/f01": b"deleted"}


def test_it_is_refused_while_a_whole_copy_may_exist(disks):
    assert not in_batch(small_client(disks), FILES)
    index = spoil(disks, "pages/{}/*")
    flip(disks.files("pages/*/*")[5], 50)
    before = disks.snapshot()
    with pytest.raises(ValueError, match="every row of it can be read"):
        disks.client().repair("vault", give_up=index)
    with pytest.raises(ValueError, match="has no index 'abc'"):
        disks.client().repair("vault", give_up="abc")
    with pytest.raises(ValueError, match="pool"):
        disks.client().repair("vault/d", give_up=index)
    disks.unplug(5)
    with pytest.raises(UnavailableError, match="every node must answer"):
        disks.client().repair("vault", give_up=index)
    disks.plug_in(5)
    assert disks.snapshot() == before


def test_the_command_line_names_the_damage_and_its_way_out(disks):
    def ecstore(*arguments):
        command = [sys.executable, "-m", "ecstore", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    assert not in_batch(small_client(disks), FILES)
    index = spoil(disks, "pages/{}/*")
    found = ecstore("scrub", "ecstore://vault")
    assert found.returncode == 4
    assert f"DAMAGED   index {index}: its page of" in found.stdout
    assert found.stdout.endswith(f"ecstore repair vault --give-up {index}\n")
    done = ecstore("repair", "vault", "--give-up", index)
    assert done.returncode == 0
    assert "lost+found/" in done.stdout
    assert "may show again" in done.stdout
