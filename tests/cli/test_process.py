"""What only a real process shows: pipes, signals, terminals and imports."""

import importlib.util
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


def on_a_terminal(spawn, *arguments, printed=None):
    """What a command shows on stderr."""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = spawn(*arguments, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal says that its program has gone
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert process.wait() == 0 and printed in (None, process.stdout.read())
    return shown


def test_a_terminal_gets_a_progress_bar(spawn, disks, tmp_path):
    (tmp_path / "f").write_bytes(DATA)
    shown = on_a_terminal(spawn, "cp", "f", "ecstore://vault", printed=b"")
    assert b"1/1 file" in shown and b"2.9/2.9 MiB" in shown


def test_a_terminal_is_shown_the_traffic_of_upkeep(spawn, disks, tmp_path):
    assert b" written, " in on_a_terminal(spawn, "node", "replace", "vault", disks.nodes[0], "new")


@pytest.mark.parametrize(
    "program",
    [
        "import ecstore.cli; sys.argv[1:] = ['ls', 'vault']; ecstore.cli.main()",
        "import fsspec; fsspec.filesystem('ecstore').ls('vault')",
    ],
)
def test_a_listing_loads_nothing_heavy(spawn, disks, program):
    # Unlike `-X importtime`, this also sees what `importlib` loads.
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    process = spawn(python=("-c", f"{report}; {program}"))
    loaded = set(process.communicate()[1].decode().split())
    assert process.returncode == 0 and "ecstore.store.namespace.catalog" in loaded
    assert not loaded & {"rich", "boto3", "galois", "prometheus_client", "dask", "distributed"}
    upkeep = "drill.run", "gc", "membership", "repair.scrub", "recode", "dask_runner"
    unneeded = {f"ecstore.maintenance.{name}" for name in upkeep}
    unneeded |= {"ecstore.transfer.sync", "ecstore.transfer.shell_rules"}
    unneeded |= {f"ecstore.coding.advisor.{name}" for name in ("analysis", "advice")}
    assert all(map(importlib.util.find_spec, unneeded))  # or a move would make this pass
    assert not loaded & unneeded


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
