import contextlib
import errno
import gc
import gzip
import io
import pickle

import fsspec
import numpy as np
import pandas as pd
import pytest

import ecstore
from ecstore.util.threads import DaemonExecutor
from tests.support.pools import SMALL_SEGMENT, noise

DATA = noise(SMALL_SEGMENT * 3 + 77)


def requests(fs):
    return sum(node["requests"] for node in fs.stats()["nodes"].values())


@pytest.mark.parametrize("piece", [999, 100_000, SMALL_SEGMENT, len(DATA)])
@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_a_stream_of_any_pieces_round_trips(disks, piece, kind):
    with disks.fs.open("vault/a", "wb") as file:
        for start in range(0, len(DATA), piece):
            chunk = kind(DATA[start : start + piece])
            assert file.write(chunk) == len(chunk)
            if kind is bytearray:
                chunk[:] = b"reused"
        assert file.tell() == len(DATA)
        assert not disks.fs.exists("vault/a")
    with disks.fs.open("vault/a") as file:
        assert b"".join(iter(lambda: file.read(piece), b"")) == DATA


def test_a_buffer_is_free_again_even_if_a_thread_is_late_to_drop_it(disks, monkeypatch):
    kept, run = [], DaemonExecutor.run
    monkeypatch.setattr(DaemonExecutor, "run", lambda *call: kept.append(call) or run(*call))
    buffer = bytearray(DATA)
    disks.fs.pipe_file("vault/a", buffer)
    with disks.fs.open("vault/b", "wb") as file:
        file.write(buffer)
        buffer.clear()
    assert disks.fs.cat_file("vault/a") == disks.fs.cat_file("vault/b") == DATA


def test_any_buffer_can_be_written_and_text_cannot(disks):
    array = np.arange(60_000, dtype="i4").reshape(200, 300)
    for value in (array, array.T, array[:0]):
        disks.fs.pipe_file("vault/a", value)
        assert disks.fs.cat_file("vault/a") == value.tobytes()
    with pytest.raises(TypeError):
        disks.fs.pipe_file("vault/a", "text")


def test_seeks_lines_and_text(disks):
    lines = [f"{'é' * (index * 37 % 3000)}\n" for index in range(300)] + ["last"]
    with disks.fs.open("vault/a", "w", encoding="utf-8") as file:
        file.writelines(lines)
    with disks.fs.open("vault/a", "r", encoding="utf-8") as file:
        assert list(file) == lines
    with disks.fs.open("vault/a") as file:
        assert [line.decode() for line in file] == lines
        file.seek(-4, io.SEEK_END)
        assert (file.readline(2), file.read(99), file.read(1)) == (b"la", b"st", b"")


def test_sequential_reads_fetch_ahead(disks):
    disks.fs.pipe_file("vault/a", DATA)
    with disks.fs.open("vault/a") as file:
        before = requests(disks.fs)
        assert b"".join(iter(lambda: file.read(1000), b"")) == DATA
    assert requests(disks.fs) - before < 40


@pytest.mark.parametrize("size", [0, 10, len(DATA)])
def test_append(disks, size):
    disks.fs.pipe_file("vault/a", DATA[:size])
    with disks.fs.open("vault/a", "ab") as file:
        assert file.tell() == size
        file.write(b"more")
    with disks.fs.open("vault/new", "a") as file:
        file.write("first")
    assert disks.fs.cat(["vault/a", "vault/new"]) == {
        "vault/a": DATA[:size] + b"more",
        "vault/new": b"first",
    }


def test_an_append_does_not_undo_a_write_made_meanwhile(disks):
    disks.fs.pipe_file("vault/a", b"old")
    file = disks.fs.open("vault/a", "ab")
    disks.fs.pipe_file("vault/a", b"theirs")
    with pytest.raises(OSError, match="changed while it was appended"):
        file.close()
    assert disks.fs.cat_file("vault/a") == b"theirs"


def test_exclusive_creation_is_checked_at_open_and_again_at_close(disks):
    file = disks.fs.open("vault/a", "xb")
    file.write(DATA)
    disks.fs.pipe_file("vault/a", b"theirs", mode="create")
    with pytest.raises(FileExistsError):
        disks.fs.open("vault/a", "x")
    with pytest.raises(FileExistsError):
        file.close()
    assert disks.fs.cat_file("vault/a") == b"theirs"
    assert disks.files("data/**/*") == []


OPENERS = {
    "binary": lambda fs: fs.open("vault/a", "wb"),
    "text": lambda fs: fs.open("vault/a", "w"),
    "append": lambda fs: fs.open("vault/a", "a"),
    "gzip": lambda fs: fs.open("vault/a", "wb", compression="gzip"),
    "gzip text": lambda fs: fs.open("vault/a", "wt", compression="gzip"),
    "url": lambda fs: fsspec.open("ecstore://vault/a", "wb"),
    "url text": lambda fs: fsspec.open("ecstore://vault/a", "w"),
    "url gzip": lambda fs: fsspec.open("ecstore://vault/a", "wt", compression="gzip"),
}


def write_some(file):
    file.write("x" * len(DATA) if isinstance(file, io.TextIOBase) else DATA)


@pytest.mark.filterwarnings("ignore:.*was not stored")
@pytest.mark.parametrize("how", OPENERS)
def test_an_exception_in_a_with_block_leaves_the_old_version(disks, how):
    disks.fs.pipe_file("vault/a", b"old")
    with pytest.raises(KeyError), OPENERS[how](disks.fs) as file:
        write_some(file)
        raise KeyError
    assert disks.fs.cat_file("vault/a") == b"old"
    assert disks.files("data/**/*") == []


@pytest.mark.parametrize("how", OPENERS)
def test_a_file_written_while_handling_an_exception_is_stored(disks, how):
    class Reporter:
        def __enter__(self):
            return self

        def __exit__(self, *error):
            with OPENERS[how](disks.fs) as file:
                write_some(file)
            return True

    with Reporter():
        raise KeyError
    stored = disks.fs.cat_file("vault/a")
    assert len(gzip.decompress(stored) if "gzip" in how else stored) == len(DATA)


def test_a_discard_that_no_traceback_explains_is_warned_of(disks):
    @contextlib.contextmanager
    def forgiving():
        file = disks.fs.open("vault/a", "wb")
        with contextlib.suppress(KeyError):
            yield file
        file.close()

    with pytest.warns(RuntimeWarning, match="not stored"), forgiving():
        raise KeyError
    warned = pytest.warns(RuntimeWarning, match="not stored")
    with warned, pytest.raises(SystemExit), disks.fs.open("vault/a", "wb"):
        raise SystemExit(0)
    assert not disks.fs.exists("vault/a")


def test_an_explicit_close_in_an_except_block_commits(disks):
    file = disks.fs.open("vault/a", "w")
    try:
        file.write("all of it")
        raise EOFError
    except EOFError:
        file.close()
    assert disks.fs.cat_file("vault/a") == b"all of it"


@pytest.mark.parametrize("how", OPENERS)
def test_a_dropped_handle_leaves_the_old_version_and_says_so(disks, how):
    disks.fs.pipe_file("vault/a", b"old")
    file = OPENERS[how](disks.fs).__enter__()
    write_some(file)
    with pytest.warns(RuntimeWarning, match="dropped without being closed"):
        del file
        gc.collect()
    assert disks.fs.cat_file("vault/a") == b"old"


def test_a_failed_to_csv_leaves_the_old_version(disks):
    class Unprintable:
        def __str__(self):
            raise KeyError

    pd.DataFrame({"x": [1]}).to_csv("ecstore://vault/a.csv", index=False)
    with pytest.raises(KeyError):
        pd.DataFrame({"x": [2, Unprintable()]}).to_csv("ecstore://vault/a.csv", chunksize=1)
    assert disks.fs.cat_file("vault/a.csv") == b"x\n1\n"


def test_close_never_commits_after_a_write_that_failed(disks):
    file = disks.fs.open("vault/a", "wb")
    disks.unplug(0, 1)
    with pytest.raises(ecstore.UnavailableError):
        for _ in range(5):
            file.write(DATA)
    disks.plug_in(0, 1)
    with pytest.raises(OSError, match="not stored: an earlier step"):
        file.close()
    assert not disks.fs.exists("vault/a")


def test_an_open_file_never_mixes_versions(disks):
    disks.fs.pipe_file("vault/a", DATA)
    with disks.fs.open("vault/a") as file:
        assert file.read(10) == DATA[:10]
        clone = pickle.loads(pickle.dumps(file))
        assert clone.read(10) == DATA[10:20]
        disks.fs.pipe_file("vault/a", DATA[::-1])
        for stale in (file, clone):
            with pytest.raises(OSError) as caught:
                stale.read()
            assert caught.value.errno == errno.ESTALE


def test_a_file_can_wait_for_its_commit(disks):
    with disks.fs.open("vault/a", "wb", autocommit=False) as file:
        file.write(DATA)
    assert not disks.fs.exists("vault/a")
    file.commit()
    assert disks.fs.cat_file("vault/a") == DATA


def test_modes_that_cannot_work_are_refused(disks):
    with pytest.raises(ValueError, match=r"r\+b"):
        disks.fs.open("vault/a", "r+b")
    with pytest.raises(IsADirectoryError):
        disks.fs.open("vault", "wb")


def test_opening_a_directory_says_so(disks):
    disks.fs.pipe_file("vault/d/f", b"")
    with pytest.raises(IsADirectoryError):
        disks.fs.open("vault/d")
    with pytest.raises(FileNotFoundError):
        disks.fs.open("vault/e")
