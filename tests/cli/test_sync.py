import os
import pty
import signal
import subprocess
import time
from contextlib import suppress

import pytest

from tests.support.pools import noise
from tests.support.trees import contents, plant, stored

URL = "ecstore://vault/t"
FILES = {"a": b"tiny", "big": noise(2**20)}

# Small segments, and a pace that lets the first 600 KB through and then stalls.
STALLING = """
import signal, ecstore.cli, ecstore.client.options as options, ecstore.transfer.rate_limit as pace
from ecstore.store.settings import Settings
signal.signal(2, signal.default_int_handler)
options.Options.settings = Settings(shard_size=65536, block_size=4096)
seen = []
pace.Pace.delay = lambda self, count, now: seen.append(count) or 600 * (count > 4 < sum(seen) > 6e5)
ecstore.cli.main()
"""


@pytest.fixture
def src(tmp_path):
    return plant(tmp_path / "src", FILES)


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


def test_it_prints_one_line_and_is_otherwise_quiet(cli, disks, src):
    disks.fs.pipe_file("vault/t/old", b"")
    assert cli("sync", src, URL, "--delete", "--dry-run").out.splitlines()[:3] == [
        "would copy   a",
        "would copy   big",
        "would delete old",
    ]
    done = cli("sync", src, URL, "--delete", "--limit-rate", "1G")
    assert done.out == "2 files copied (1.0 MiB), 0 updated, 1 deleted, 0 unchanged, 0 errors.\n"
    assert done.err == ""
    assert cli("sync", URL, "back", "--exclude", "a", "--json").json["copied"] == ["big"]


def test_failures_are_named_and_set_the_status(cli, disks, src):
    os.mkfifo(src / "pi\npe\udcff")
    result = cli("sync", src, URL, "--json", status=1)
    assert result.err.splitlines() == ["error: pi\\npe\\xff: not stored: it is a special file"]
    assert list(result.json["errors"]) == ["pi\npe\udcff"]
    assert "No such file" in cli("sync", "none", URL, "--delete", status=1).err
    assert stored(disks.fs, "vault/t") == FILES


@pytest.mark.parametrize(
    "arguments",
    [
        ["a", "b"],
        ["-", URL],
        [URL, "vault/u"],
        ["a", URL, "--limit-rate", "fast"],
        ["a", URL, "--exclude", ""],
        [URL, "a", "--code", "rs:k=2,m=1"],
    ],
)
def test_wrong_usage(cli, disks, arguments):
    assert cli("sync", *arguments, status=2).err.startswith("error: ")


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_upload_goes_on_where_it_was(spawn, disks, src, stop, status):
    process = spawn("sync", src, URL, python=("-c", STALLING))
    wait_until(lambda: len(disks.files("data/*/[01].?")) == 12 and disks.fs.find("vault"), process)
    process.send_signal(stop)
    assert (process.wait(60), process.stderr.read()) == (status, b"")
    assert disks.fs.find("vault") == ["vault/t/a"]
    report = disks.fs.sync(src, URL)
    assert (report.copied, report.unchanged, report.bytes_resumed) == (["big"], 1, 2**19)
    assert stored(disks.fs, "vault/t") == FILES
    assert disks.fs.scrub("vault", deep=True).damage == []


@pytest.mark.parametrize(("stop", "left"), [(signal.SIGKILL, 1), (signal.SIGINT, 0)])
def test_a_stopped_download_harms_nothing(spawn, disks, src, tmp_path, stop, left):
    disks.fs.sync(src, URL)
    back = plant(tmp_path / "back", {"big": b"old"})
    process = spawn("sync", f"{URL}/big", back, python=("-c", STALLING))
    wait_until(lambda: any(part.stat().st_size for part in back.glob(".*.part")), process)
    process.send_signal(stop)
    process.wait(60)
    assert (back / "big").read_bytes() == b"old"
    assert [part.stat().st_mode & 0o777 for part in back.glob(".*.part")] == [0o600] * left
    disks.fs.sync(URL, back)
    assert contents(back) == FILES


def test_a_terminal_sees_bytes_rate_and_time_left(spawn, disks, src):
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = spawn("sync", src, URL, "--limit-rate", "4M", stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal says that its program has gone
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert process.wait() == 0
    assert b"1.0/1.0 MiB" in shown and b"B/s" in shown and b"0:00:00" in shown


def test_tar_both_ways(spawn, disks, src, tmp_path):
    (src / "link").symlink_to("a")
    (back := tmp_path / "back").mkdir()
    up = spawn("cp", "-", "ecstore://vault/t.tar")
    subprocess.run(["tar", "c", "-C", src, "."], stdout=up.stdin, check=True)
    assert (up.communicate(), up.returncode) == ((b"", b""), 0)
    down = spawn("cp", "ecstore://vault/t.tar", "-")
    subprocess.run(["tar", "x", "-C", back], stdin=down.stdout, check=True)
    assert (down.wait(), contents(back), os.readlink(back / "link")) == (0, FILES, "a")
