"""A signal in the middle of a download leaves no partial file and no traceback."""

import os
import signal

import pytest

# A shell's background job would pass on an ignored SIGINT and SIGQUIT.
STALLED = """
import asyncio, signal, sys
from ecstore.transfer import streams
from ecstore.util import threads
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGQUIT, signal.SIG_DFL)
signal.signal(signal.SIGHUP, signal.{hang_up})
receive = streams.receive
async def stall(*arguments):
    await receive(*arguments)
    print("stalled", flush=True)
    try:
        await threads.blocking(sys.stdin.buffer.raw.read, 1)
    finally:
        await asyncio.sleep(0.2)  # for a second signal to land in
streams.receive = stall
"""
HALF_WRITTEN = """
import threading
from ecstore.nodes.local import disk
write_file, all_begun = disk.write_file, threading.Barrier(6, lambda: print("stalled", flush=True))
def hang(path, *arguments, **options):
    write_file(path, *arguments, **options)
    if "/data/" in path:
        all_begun.wait()
        threading.Event().wait()
disk.write_file = hang
"""
SIGNAL_IN_IMPORT = """
import signal, sys
class Finder:
    def find_spec(name, *_):
        if name == "typer":
            signal.raise_signal(signal.SIGTERM)
sys.meta_path.insert(0, Finder)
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


def test_a_stopped_upload_leaves_no_temp_file_on_a_node(stalled, disks, tmp_path):
    (tmp_path / "f").write_bytes(bytes(200_000))
    process = stalled(HALF_WRITTEN + COMMAND, "cp", "f", "ecstore://vault/up")
    assert list(tmp_path.glob("node*/data/*/.tmp-*"))
    process.send_signal(signal.SIGHUP)
    assert (process.wait(60), process.stderr.read()) == (129, b"")
    assert list(tmp_path.glob("node*/**/.tmp-*")) == []


def test_a_signal_during_start_up_ends_the_command_before_it_acts(spawn, disks):
    disks.fs.pipe_file("vault/f", b"")
    process = spawn("rm", "ecstore://vault/f", python=("-c", SIGNAL_IN_IMPORT + COMMAND))
    assert (process.wait(60), process.stderr.read()) == (143, b"")
    assert disks.fs.exists("vault/f")


def test_a_signal_that_lands_on_another_thread_is_heeded(stalled):
    # A thread inherits the mask, so only this one, which starts first, can take the signal.
    aside = "import threading as t; t.Thread(target=t.Event().wait, daemon=True).start(); "
    aside += "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]); "
    process = stalled(aside + COMMAND, "cp", "ecstore://vault/t/f", "back/")
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 143
