"""Other loops, threads and processes."""

import asyncio
import io
import multiprocessing
import os
import pickle
import signal
import threading
import time

import fsspec
import pytest

import ecstore
from ecstore.coding.code import Code
from ecstore.format.framing import Framing
from ecstore.util.loop import io_loop
from tests.support.pools import new_fs, noise

DATA = noise(700_000)


def test_one_instance_serves_any_loop_and_blocking_calls(disks):
    async def use(fs):
        await fs._pipe_file("vault/a", DATA)
        async with await fs.open_async("vault/b", "xb") as file:
            await file.write(DATA[:10])
            await file.write(DATA[10:])
        async with await fs.open_async("vault/b") as file:
            file.seek(5)
            assert await file.read(5) + await file.read() == DATA[5:]
        await fs._mv("vault/b", "vault/c")
        return await fs._find("vault"), (await fs._scrub("vault")).objects

    for fs in (disks.fs, disks.client(asynchronous=True)):
        for _ in range(2):
            assert asyncio.run(use(fs)) == (["vault/a", "vault/c"], 2)
        assert fs.cat_file("vault/c") == DATA


def test_a_failed_or_cancelled_async_write_leaves_the_old_version(disks):
    async def fail():
        async with await disks.fs.open_async("vault/a", "wb") as file:
            await file.write(DATA)
            asyncio.current_task().cancel()
            await asyncio.sleep(1)

    disks.fs.pipe_file("vault/a", b"old")
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(fail())
    assert disks.fs.cat_file("vault/a") == b"old"
    assert disks.files("data/**/*") == []


def test_coding_and_checking_stay_off_the_event_loop(disks, monkeypatch):
    threads = set()

    def spy(owner, name):
        original = getattr(owner, name)

        def spied(*args, **kwargs):
            threads.add((name, asyncio._get_running_loop() is io_loop()))
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, spied)

    for owner, name in ((Code, "encode"), (Framing, "unframe")):
        spy(owner, name)
    fs, data = new_fs(auto_repair=False), noise(4_000_000)
    fs.pipe_file("vault/a", data)
    disks.shard("a", 0).unlink()
    assert fs.cat_file("vault/a") == data
    assert threads == {("encode", False), ("unframe", False)}


def in_child(fs, file):
    assert file.read(10) == DATA[10:20]
    fs.pipe_file("vault/child", fs.cat_file("vault/a"))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_used_filesystem_and_file_work_in_a_child(disks, method):
    disks.fs.pipe_file("vault/a", DATA)
    with disks.fs.open("vault/a") as file:
        file.read(10)
        child = multiprocessing.get_context(method).Process(target=in_child, args=(disks.fs, file))
        child.start()
        child.join()
    assert child.exitcode == 0
    assert disks.fs.cat_file("vault/child") == DATA


def test_a_forked_child_cannot_spoil_its_parents_write(disks):
    with disks.fs.open("vault/a", "wb") as file:
        file.write(DATA)
        if (pid := os.fork()) == 0:
            try:
                file.discard()
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
    assert disks.fs.cat_file("vault/a") == DATA


def test_a_child_forked_inside_a_transaction_stores_its_writes(disks):
    with disks.fs.transaction:
        write = {"target": disks.fs.pipe_file, "args": ("vault/a", b"x")}
        child = multiprocessing.get_context("fork").Process(**write)
        child.start()
        child.join()
    assert disks.fs.cat_file("vault/a") == b"x"


@pytest.mark.parametrize("stop", [KeyboardInterrupt, fsspec.FSTimeoutError])
def test_an_interrupted_call_cannot_undo_the_next_one(disks, stop, request):
    # A shell's background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    resume = threading.Event()

    class Slow(io.BytesIO):
        def readinto(self, buffer):
            if stop is KeyboardInterrupt and not resume.is_set():
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            resume.wait()
            return super().readinto(buffer)

    with pytest.raises(stop):
        disks.fs.put_file(Slow(b"old"), "vault/a", timeout=None if stop is KeyboardInterrupt else 1)
    disks.fs.pipe_file("vault/a", b"new")
    resume.set()
    time.sleep(0.5)
    assert disks.fs.cat_file("vault/a") == b"new"


def test_a_pickle_carries_its_pools_but_no_credentials(disks, tmp_path, monkeypatch):
    fs = fsspec.filesystem("ecstore")
    fs.pipe_file("vault/a", b"ours")
    pickled = pickle.dumps(fs)
    assert pickle.loads(pickled) is fs
    assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in pickled
    monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / "elsewhere"))
    ecstore.create_pool("vault", [tmp_path / "x", tmp_path / "y"])
    assert fs.find("vault") == []
    assert pickle.loads(pickled).cat_file("vault/a") == b"ours"


def test_readers_beside_a_writer_always_get_one_whole_version(disks):
    versions = [bytes([index]) * 300_000 for index in range(12)]
    disks.fs.pipe_file("vault/a", versions[0])
    writer = threading.Thread(target=lambda: [disks.fs.pipe_file("vault/a", v) for v in versions])
    writer.start()
    reader = disks.client()
    while writer.is_alive():
        assert reader.cat_file("vault/a") in versions
        assert reader.ls("vault", detail=False) == ["vault/a"]
    assert reader.cat_file("vault/a") == versions[-1]
