import os
import re
from pathlib import Path

import pytest

from ecstore.cli.app import COMMANDS
from ecstore.cli.output import size, without_secrets
from ecstore.coding.kernel import kernel_name
from ecstore.util.text import plain

NASTY = "[red]a\x1b[2J\n\x9b\u202e\udcff"
SPELLED = r"[red]a\x1b[2J\n\x9b\u202e\xff"
MANUAL = Path(__file__).parents[2] / "docs" / "commands.md"


@pytest.mark.parametrize("command", ["", "node", *COMMANDS])
def test_every_help_has_an_example_and_every_flag_is_in_the_manual(cli, command):
    text = cli(*command.split(), "--help").out
    assert re.search(rf"Examples?:\s+ecstore {command}", text)
    manual = MANUAL.read_text()
    assert f"ecstore {command}" in manual
    assert [flag for flag in re.findall(r"--[a-z-]+", text) if flag not in manual] == []


@pytest.mark.parametrize("line", ["lss", "cp a", "ls --nope", "node", "mv a b --write-margin -1"])
def test_wrong_usage_is_two_lines(cli, line):
    result = cli(*line.split(), status=2)
    assert (result.out, result.err.count("\n")) == ("", 2)


def test_version_names_the_kernel(cli, monkeypatch):
    assert kernel_name() in cli("--version").out
    monkeypatch.setenv("ECSTORE_KERNEL", "nope")
    assert "choose from" in cli("--version", status=1).err


def test_names_stay_plain_text(cli, disks):
    path = f"vault/{NASTY}"
    assert SPELLED in cli("cat", path, status=1).err
    assert cli("gc", "vault", NASTY, status=2).err.replace("\n", "", 2).isprintable()
    disks.fs.pipe_file(path, b"x")
    assert SPELLED in cli("stat", path).out
    assert cli("ls", "vault").raw == f"ecstore://vault/{SPELLED[:-4]}".encode() + b"\xff\n"
    assert cli("ls", "-0", "vault").raw == os.fsencode(f"ecstore://{path}\0")
    assert cli("ls", "vault", "--json").json[0]["name"] == path


def test_ordinary_names_are_left_alone():
    name = "Bild 9.41\u202fAM 👩\u200d👧 日本\\"
    assert plain(name) == name
    assert without_secrets("ecstore://vault/a:b@c") == "ecstore://vault/a:b@c"


def test_a_long_path_stays_whole(cli, disks):
    path = "vault/" + "long name " * 40
    assert cli("cat", path, status=1).err == f"error: ecstore://{path}: No such file or directory\n"


@pytest.mark.parametrize(
    "line",
    [
        "init p a s3://id:hunter2@bucket",
        "init p a s3://bucket?secret_key=hunter2",
        "ls s3://id:hun/ter2hunter2@bucket",
        "status s3://bucket?x=1&token=hunter2",
        "gc vault s3://id:hunter2@bucket",
        "cp nope://id:hunter2@place/x ecstore://vault/",
    ],
)
def test_no_credential_is_repeated(cli, line):
    result = cli(*line.split(), status=1 if line.startswith(("init", "cp")) else 2)
    assert "hunter2" not in result.out + result.err


def test_the_log_shows_only_when_asked_for(cli, disks):
    disks.unplug(0)
    for arguments in (("-v", "status", "vault"), ("status", "vault", "-vv")):
        assert f"{disks.nodes[0]} is offline" in cli(*arguments, status=3).err
    assert cli("status", "vault", status=3).err == ""


def test_sizes():
    sizes = [size(count) for count in (0, 1023, 1024, 2**20 - 1, 3 * 2**40)]
    assert sizes == ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "3.0 TiB"]
