from pathlib import Path

import pytest

from tests.fs.test_past import change, now
from tests.support.pools import Disks
from tests.support.trees import contents, stored

URL = "ecstore://vault/d"
OLD = {"a": b"one", "e/gone": b"gone"}


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3, keep_versions="30d")


@pytest.fixture
def at(disks):
    change(disks.fs, {f"d/{name}": data for name, data in OLD.items()}, False)
    then = now()
    change(disks.fs, {"d/a": b"second", "d/e/gone": None, "d/new": b"n"}, False)
    return "--at", then.isoformat()


def test_commands_read_the_past(cli, disks, at):
    assert cli("ls", URL, *at).out.split() == [f"{URL}/a", f"{URL}/e/"]
    assert cli("cat", f"{URL}/a", *at).raw == b"one"
    assert cli("du", URL, "--json", *at).json["size"] == 7
    cli("cp", "-r", URL, "copied", *at)
    cli("sync", URL, "synced", *at)
    cli("cp", "-r", URL, "ecstore://vault/copied", *at)
    cli("sync", URL, "ecstore://vault/synced", *at)
    for name in "copied", "synced":
        assert contents(Path(name)) == stored(disks.fs, f"vault/{name}") == OLD


def test_deleted_files_are_listed_and_restored(cli, disks, at):
    assert cli("ls", "--deleted", URL).out == f"{URL}/e/gone\n"
    assert cli("ls", "--deleted", URL, "--json").json == disks.fs.deleted(URL)
    assert cli("ls", "--deleted", URL, *at).out == ""
    assert f"would restore {URL}/e/gone\n" in cli("restore", "-r", URL, "--dry-run").out
    assert cli("restore", "-r", URL, "--json").json["restored"] == ["vault/d/e/gone"]
    assert "Would restore" in cli("restore", f"{URL}/a", "--dry-run", *at).out
    assert disks.fs.cat_file(f"{URL}/a") == b"second"
    cli("restore", f"{URL}/a", *at)
    assert "0 files" in cli("restore", "-r", URL, *at).out
    assert stored(disks.fs, "vault/d") == OLD | {"new": b"n"}


@pytest.mark.parametrize("line", ["ls", "du", "cat", "restore -r", "cp {0}/a", "sync {0}/e"])
def test_a_time_that_cannot_be_shown_is_refused(cli, at, line):
    words = *line.format(URL).split(), f"{URL}/a" if line == "cat" else URL, "--at"
    assert "the earliest time that works is" in cli(*words, "2001-01-01", status=1).err
    assert "in the future" in cli(*words, "2999-01-01", status=2).err
    assert "is not a time" in cli(*words, "yesterday", status=2).err


@pytest.mark.parametrize("command", ["cp", "sync"])
def test_a_disk_has_no_past(cli, at, command):
    assert "only a pool has a past" in cli(command, ".", URL, *at, status=2).err
