"""What only a real process shows: pipes, signals, terminals and imports."""

import os
import pty
import signal
from contextlib import suppress

import pytest

import ecstore
from tests.support.pools import new_fs, noise

DATA = noise(3_000_000)


def test_pipes_both_ways(spawn, disks):
    up = spawn("cp", "-", "ecstore://vault/f")
    assert (up.communicate(DATA), up.returncode) == ((b"", b""), 0)
    down = spawn("cp", "ecstore://vault/f", "-")
    assert (down.communicate(), down.returncode) == ((DATA, b""), 0)


@pytest.mark.parametrize("command", ["cat", "ls"])
def test_a_closed_pipe_is_quiet(spawn, disks, command):
    disks.fs.pipe_file("vault/f", DATA)
    process = spawn(command, "vault/f")
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_results_with_nowhere_to_go_are_an_error(spawn, disks):
    process = spawn("ls", preexec_fn=lambda: os.close(1))
    assert (process.stderr.read(), process.wait()) == (b"error: Bad file descriptor\n", 1)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_an_upload_and_leaves_nothing(spawn, disks, stop):
    # A shell's background job would pass on an ignored SIGINT.
    start = "import signal as s; s.signal(2, s.default_int_handler); import ecstore.cli as c"
    process = spawn("cp", "-", "ecstore://vault/f", python=("-c", f"{start}; c.main()"))
    process.stdin.write(DATA * 12)  # more than a segment, and the pipe stays open
    process.stdin.flush()
    process.send_signal(stop)
    assert (process.wait(60), process.stderr.read()) == (128 + stop, b"")
    assert disks.fs.find("vault") == []


def test_a_terminal_gets_a_progress_bar(spawn, disks, tmp_path):
    (tmp_path / "f").write_bytes(DATA)
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = spawn("cp", "f", "ecstore://vault", stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal says that its program has gone
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert (process.wait(), process.stdout.read()) == (0, b"")
    assert b"1/1 file" in shown and b"2.9/2.9 MiB" in shown


def test_ls_loads_nothing_heavy(spawn, disks):
    process = spawn("ls", "vault", python=("-X", "importtime", "-m", "ecstore"))
    lines = process.communicate()[1].decode().splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert process.returncode == 0 and "typer" in loaded
    assert not loaded & {"rich", "boto3", "galois", "prometheus_client", "ecstore.coding.analysis"}


def test_a_frozen_node_does_not_hold_up_exit(spawn, tmp_path, s3_server, prefix):
    nodes = [tmp_path / "a", tmp_path / "b", tmp_path / "c", s3_server.url("cli", prefix)]
    ecstore.create_pool("mixed", nodes)
    new_fs().pipe_file("mixed/f", DATA)
    for shard in tmp_path.glob("a/data/*/*"):
        shard.unlink()
    s3_server.freeze()
    try:
        process = spawn("cat", "mixed/f")
        assert (process.communicate(timeout=60)[0], process.returncode) == (DATA, 0)
    finally:
        s3_server.thaw()
