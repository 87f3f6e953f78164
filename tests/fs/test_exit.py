"""Files that are closed or dropped as a real process ends."""

import gzip
import io
import subprocess
import sys
import zipfile

import fsspec
import pytest

import ecstore
from tests.support.pools import new_fs, noise
from tests.support.remotes import SETTINGS, FileServer

DATA = noise(700_000)

PRELUDE = """
import atexit, gzip, os, random, sys, threading
import fsspec
DATA = random.Random(0).randbytes(700_000)

def connect():
    from dataclasses import replace
    fs = fsspec.filesystem("ecstore")
    fs._client.settings = replace(fs._client.settings, shard_size=65536, block_size=4096)
    return fs

class Owner:
    def __init__(self, file):
        self.file = file
        file.write(DATA[:300_000])
    def __del__(self):
        self.file.write(DATA[300_000:])
        self.file.close()
"""

EVERY_WAY = """
def late():  # registered before ecstore is loaded, so it runs after any handler of ecstore's
    by_handler.write(DATA)
    by_handler.close()
atexit.register(late)
fs = connect()
by_handler = fs.open("vault/handler", "wb")
(bare := fs.open("vault/bare", "wb")).write(DATA)
(text := fs.open("vault/text", "w", encoding="latin-1", newline="")).write(DATA.decode("latin-1"))
(wrapped := gzip.open(fs.open("vault/wrapped.gz", "wb"), "wb")).write(DATA)
(compressed := fs.open("vault/compressed.gz", "wb", compression="gzip")).write(DATA)
owner = Owner(fs.open("vault/owned", "wb"))
stump = Owner(fs.open("vault/old", "wb"))
archive = fsspec.filesystem("zip", fo="ecstore://vault/a.zip", mode="w")
archive.pipe_file("note", DATA)
archive.close()

class Saver:
    def __del__(self):
        fs.pipe_file("vault/piped", fs.cat_file("vault/handler"))
        with fs.open("vault/opened", "wb", code="rs:k=2,m=1") as file:
            file.write(fs.open("vault/piped").read())
        assert "opened" in next(fs.walk("vault"))[2]
saver = Saver()
"""
STORED = "handler bare text wrapped.gz compressed.gz owned a.zip piped opened"


def python(program, status=0):
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", PRELUDE + program],
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == status, done.stderr
    return done.stderr


def content(fs, name):
    found = fs.cat_file(f"vault/{name}")
    if name.endswith(".zip"):
        return zipfile.ZipFile(io.BytesIO(found)).read("note")
    return gzip.decompress(found) if name.endswith(".gz") else found


def check_every_way(fs, ending, status):
    fs.pipe({"vault/old": b"old", "vault/a.zip": b"old"})
    said = python(EVERY_WAY + ending, status)
    assert [name for name in STORED.split() if content(fs, name) != DATA] == [], said
    assert fs.cat_file("vault/old") == b"old"
    lines = [line for line in said.splitlines() if "ecstore" in line or "ignored" in line]
    assert len(lines) == 1 and "'vault/old' was not stored" in lines[0], said
    assert fs.scrub("vault", deep=True).damage == []


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("sys.exit(1)", 1), ("1 / 0", 1)])
def test_files_left_to_the_exit_are_stored(disks, ending, status):
    check_every_way(disks.fs, ending, status)


def test_files_left_to_the_exit_are_stored_on_s3(rclone_server, prefix):
    ecstore.create_pool("vault", [rclone_server.url("exit", f"{prefix}/{i}") for i in range(3)])
    check_every_way(new_fs(), "", 0)


def test_a_node_that_falls_silent_at_exit_is_asked_once(rclone_server, prefix, tmp_path, request):
    nodes = [*(tmp_path / f"node{i}" for i in range(5)), rclone_server.url("exit", prefix)]
    ecstore.create_pool("vault", nodes)
    request.addfinalizer(rclone_server.start)
    program = """
fs = fsspec.filesystem("ecstore", request_timeout=3)
owner = Owner(fs.open("vault/a", "wb"))
print(flush=True)
input()
from ecstore.nodes.s3.node import S3Node
S3Node._call = eval(  # with globals of its own, so that the program's can go
    "lambda *request: (sys.is_finalizing() and os.write(1, b'asked'), call(*request))[1]",
    {"sys": sys, "os": os, "call": S3Node._call},
)
"""
    command = [sys.executable, "-c", PRELUDE + program]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        rclone_server.freeze()
        assert child.communicate(b"\n", timeout=100)[0] == b"asked"
    rclone_server.thaw()
    assert content(new_fs(), "a") == DATA


@pytest.mark.parametrize("kind", SETTINGS)
def test_an_archive_left_to_the_exit_is_stored_on_a_file_server(
    kind, tmp_path, monkeypatch, request
):
    server = FileServer(kind, tmp_path / kind)
    request.addfinalizer(server.kill)
    server.start()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setitem(fsspec.config.conf, kind, SETTINGS[kind])
    ecstore.create_pool("vault", [server.url("node")], "rs:k=1,m=0")
    said = python(f"""
fsspec.config.conf[{kind!r}] = {SETTINGS[kind]}
fs = fsspec.filesystem("ecstore")
archive = fsspec.filesystem("zip", fo="ecstore://vault/a.zip", mode="w")
archive.pipe_file("note", DATA)
archive.close()
class Saver:
    def __del__(self):
        fs.pipe_file("vault/late", b"x")
saver = Saver()
""")
    assert content(new_fs(), "a.zip") == DATA, said
    assert new_fs().exists("vault/late") == (kind == "ftp"), said
    assert ("cannot run while the interpreter exits" in said) == (kind == "sftp"), said


def test_a_file_that_is_never_finalized_is_stored_with_its_wrappers_closed(disks):
    said = python("""
file = gzip.open(connect().open("vault/a.gz", "wb"), "wt", encoding="latin-1", newline="")
file.write(DATA[:-5].decode("latin-1"))
file.write(DATA[-5:].decode("latin-1"))
threading.Thread(target=lambda: threading.Event().wait(), daemon=True).start()  # holds the globals
""")
    assert "'vault/a.gz' is still open at exit" in said
    assert content(disks.fs, "a.gz") == DATA


def test_a_file_that_cannot_be_stored_at_exit_is_named(disks):
    said = python(f"""
owner = Owner(connect().open("vault/a", "wb"))
(bare := connect().open("vault/b", "wb")).write(b"x")
for node in {list(map(str, disks.nodes[:4]))}:
    os.rename(node, node + ".away")
""")
    assert "'vault/b' was not stored" in said and "vault/a" in said


def test_the_first_call_may_come_from_a_finalizer_at_exit(disks):
    python("""
from ecstore import ECStoreFileSystem
class Saver:
    def __del__(self):
        ECStoreFileSystem().pipe_file("vault/a", DATA)
saver = Saver()
""")
    assert content(disks.fs, "a") == DATA


@pytest.mark.parametrize("before", ["", "connect().ls('vault')"])
def test_an_atexit_handler_needs_no_new_thread(disks, before):
    python(f"""
def refuse(thread):  # as Python 3.12 does
    raise RuntimeError("can't create new thread at interpreter shutdown")
def save():
    threading.Thread.start = refuse
    connect().pipe_file("vault/a", DATA)
{before}
atexit.register(save)
""")
    assert content(disks.fs, "a") == DATA


def test_a_forked_child_stores_its_own_files_and_leaves_its_parents(disks):
    python("""
import multiprocessing
fs = connect()
(parents := fs.open("vault/parent", "wb")).write(DATA)
def work():
    global kept
    (kept := fs.open("vault/worker", "wb")).write(DATA)
worker = multiprocessing.get_context("fork").Process(target=work)
worker.start()
worker.join()
if os.fork() == 0:
    owner = Owner(fs.open("vault/child", "wb"))
else:
    assert os.wait()[1] == 0 and not fs.exists("vault/parent")
    parents.close()
""")
    assert [content(disks.fs, name) for name in ("parent", "worker", "child")] == [DATA] * 3


def test_a_killed_writer_stores_nothing(disks):
    python('(file := connect().open("vault/a", "wb")).write(DATA); os._exit(0)')
    assert not disks.fs.exists("vault/a")
