"""A signal in the middle of a download leaves no partial file and no traceback."""

import os
import signal

import pytest

# A shell's background job would pass on an ignored SIGINT and SIGQUIT.
STALLED = """
import asyncio, signal, sys
from ecstore.store import transfer
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGQUIT, signal.SIG_DFL)
signal.signal(signal.SIGHUP, signal.{hang_up})
receive = transfer.receive
async def stall(*arguments):
    await receive(*arguments)
    print("stalled", flush=True)
    try:
        await transfer.blocking(sys.stdin.buffer.raw.read, 1)
    finally:
        await asyncio.sleep(0.2)  # for a second signal to land in
transfer.receive = stall
"""
COMMAND = "import ecstore.cli; ecstore.cli.main()"
GET = "import fsspec; fsspec.filesystem('ecstore').get('vault/t/f', 'back/f')"


@pytest.fixture
def stalled(spawn, disks):
    disks.fs.pipe_file("vault/t/f", b"data")

    def start(program, *arguments, hang_up="SIG_DFL"):
        process = spawn(*arguments, python=("-c", STALLED.format(hang_up=hang_up) + program))
        assert process.stdout.readline() == b"stalled\n"
        return process

    return start


@pytest.mark.parametrize(
    ("command", "stop"),
    [
        ("sync", signal.SIGHUP),
        ("cp", signal.SIGQUIT),
        ("mv", signal.SIGTERM),
        ("cp", signal.SIGINT),
    ],
)
def test_a_command_cleans_up_even_if_signalled_twice(stalled, disks, tmp_path, command, stop):
    process = stalled(COMMAND, command, "ecstore://vault/t/f", "back/")
    assert len(os.listdir(tmp_path / "back")) == 1
    process.send_signal(stop)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) in (128 + stop, 128 + signal.SIGTERM)
    assert (process.stderr.read(), os.listdir(tmp_path / "back")) == (b"", [])
    assert disks.fs.exists("vault/t/f")


def test_nohup_is_respected(stalled, tmp_path):
    process = stalled(COMMAND, "sync", "ecstore://vault/t", "back", hang_up="SIG_IGN")
    process.send_signal(signal.SIGHUP)
    assert (process.communicate(b"x")[1], process.returncode) == (b"", 0)
    assert os.listdir(tmp_path / "back") == ["f"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_program_that_is_stopped_in_get_leaves_nothing(stalled, tmp_path, stop):
    process = stalled(GET)
    process.send_signal(stop)
    assert (process.wait(60), os.listdir(tmp_path / "back")) == (-stop, [])
