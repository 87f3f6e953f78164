import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from ecstore.cli.app import execute
from tests.support.pools import flip, noise
from tests.support.preloaded import preloaded_ecstore
from tests.support.trees import plant, stored

DEPLOY = Path(__file__).parents[2] / "deploy"
FILES = {"a": b"tiny", "d/big": noise(100_000)}


@pytest.fixture(scope="module")
def preloaded(tmp_path_factory):
    with preloaded_ecstore(tmp_path_factory.mktemp("bin")) as folder:
        yield folder


@pytest.fixture
def archive(tmp_path, disks, preloaded):
    """Runs the script on a folder. `tools` are shell scripts that stand in for commands."""
    (tools_folder := tmp_path / "bin").mkdir()
    plant(tmp_path / "my files", FILES)

    def run(*arguments, folder="my files", **tools):
        for name, script in tools.items():
            (tools_folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (tools_folder / name).chmod(0o755)
        environment = os.environ | {"PATH": f"{tools_folder}:{preloaded}:{os.environ['PATH']}"}
        command = [DEPLOY / "archive.sh", folder, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


def test_files_are_stored_and_rot_is_reported(archive, disks, tmp_path):
    disks.fs.sync(tmp_path / "my files", "ecstore://vault/t")
    flip(disks.shard("t/d/big", 0), 100)
    plant(tmp_path / "my files", {"new": b"1", "unwanted": b"2"})
    done = archive("ecstore://vault/t", "--exclude", "un*")
    assert done.returncode == 3 and done.stderr.startswith("DEGRADED")
    assert stored(disks.fs, "vault/t") == FILES | {"new": b"1"}


def test_verifying_finds_a_hidden_change(archive, disks, tmp_path):
    disks.fs.sync(tmp_path / "my files", "ecstore://vault/t")
    plant(tmp_path / "my files", {"a": b"TINY"})
    done = archive("ecstore://vault/t")
    assert done.returncode == 1 and "it differs" in done.stderr and "OK" not in done.stdout


def test_a_tar_that_dies_does_not_replace_a_good_one(archive, disks):
    done = archive("ecstore://vault/t.tar")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.endswith("OK: ecstore://vault/t.tar is stored and verified\n")
    good = disks.fs.cat_file("vault/t.tar")
    done = archive(
        "ecstore://vault/t.tar", tar=f'{shutil.which("tar")} "$@" | head -c 50000; exit 2'
    )
    assert done.returncode == 1 and "FAILED" in done.stderr
    assert stored(disks.fs, "vault") == {"t.tar": good}
    with disks.fs.open("vault/t.tar") as file, tarfile.open(fileobj=file) as tar:
        assert tar.extractfile("./d/big").read() == FILES["d/big"]


def test_an_empty_folder_and_wrong_usage_are_refused(archive, tmp_path):
    (tmp_path / "bare" / "unmounted").mkdir(parents=True)
    assert archive("ecstore://vault/t.tar", folder="bare").returncode == 1
    assert archive("vault/t").returncode == 2


@pytest.mark.parametrize("manager", ["--system", "--user"])
def test_systemd_accepts_the_units(tmp_path, manager):
    units = [str(unit).replace("@.", "@vault.") for unit in (DEPLOY / "systemd").iterdir()]
    environment = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}
    command = ["systemd-analyze", manager, "verify", *units]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    # It only warns of a line that it does not know, and may warn of the machine's own units.
    assert (len(units), done.returncode) == (6, 0) and "ecstore" not in done.stderr


def command_of(job):
    unit = (DEPLOY / f"systemd/ecstore-{job}@.service").read_text()
    line = unit.partition("ExecStart=/usr/bin/env ecstore ")[2].splitlines()[0]
    return line.replace("%i", "vault").split()


@pytest.mark.parametrize("job", ["repair", "gc"])
def test_the_units_commands_run(disks, job):
    assert command_of(job)[0] == job and execute(command_of(job)) == 0


def test_the_monthly_unit_mends_rot(disks):
    disks.fs.pipe_file("vault/a", FILES["d/big"])
    sound = disks.snapshot()
    flip(disks.shard("a", 5), 100)
    assert execute(command_of("scrub")) == 0
    assert disks.snapshot() == sound
