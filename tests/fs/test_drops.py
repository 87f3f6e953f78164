"""Each way of ending a write in a running program, as the manual's table has them."""

import asyncio
import contextlib
import gc
import gzip
import inspect
import io
import threading
import warnings
import zipfile

import duckdb
import fsspec
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest

from ecstore.fs import close_guard
from ecstore.util.loop import io_loop
from tests.support.pools import SMALL_SEGMENT, noise

DATA = noise(SMALL_SEGMENT * 2 + 77)


class Owner:
    """Writes its last bytes and closes its file when it is finalized."""

    def __init__(self, file, last=b""):
        self.file, self.last = file, last

    def __del__(self):
        if self.last:
            self.file.write(self.last)
        self.file.close()


class Cycle:
    def __init__(self, *held):
        self.held = self, held


def bare(fs, **options):
    fs.open("vault/a", "wb", **options).write(DATA)


def text(fs, **options):
    file = fs.open("vault/a", "w", encoding="latin-1", newline="", **options)
    file.write(DATA[:-5].decode("latin-1"))
    file.write(DATA[-5:].decode("latin-1"))
    return file


def buffered(fs, **options):
    io.BufferedWriter(fs.open("vault/a", "wb", **options), len(DATA) * 2).write(DATA)


def under_gzip(fs, **options):
    with gzip.open(fs.open("vault/a", "wb", **options), "wb") as file:
        file.write(DATA)


def compressed(fs, **options):
    fs.open("vault/a", "wb", compression="gzip", **options).write(DATA)


def compressed_text_in_a_cycle(fs, **options):
    Cycle(text(fs, compression="gzip", **options))
    gc.collect()


def closed_by_a_finalizer(fs, **options):
    owner = Owner(fs.open("vault/a", "wb", **options))
    owner.file.write(DATA)


def finalized_before_its_owner(fs, **options):
    Cycle(Owner(fs.open("vault/a", "wb", **options), DATA))
    gc.collect()


@contextlib.contextmanager
def collected_on_the_io_thread():
    async def collect():
        gc.collect()

    gc.disable()
    try:
        yield
        asyncio.run_coroutine_threadsafe(collect(), io_loop()).result()
    finally:
        gc.enable()


def on_the_io_thread(fs, **options):
    with collected_on_the_io_thread():
        Cycle(Owner(fs.open("vault/a", "wb", **options), DATA))


def asynchronous(fs, **options):
    async def write():
        await (await fs.open_async("vault/a", "wb", **options)).write(DATA)

    asyncio.run(write())


DROPS = [bare, text, buffered, under_gzip, compressed, compressed_text_in_a_cycle]
DROPS += [closed_by_a_finalizer, finalized_before_its_owner, on_the_io_thread, asynchronous]


def content(fs):
    found = fs.cat_file("vault/a")
    return gzip.decompress(found) if found.startswith(b"\x1f\x8b") else found


@pytest.mark.parametrize("drop", DROPS)
def test_a_dropped_file_is_stored_as_on_drop_says(disks, drop):
    fs = disks.fs
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", RuntimeWarning)
        drop(fs, on_drop="discard")
        assert not fs.exists("vault/a") and disks.files("data/**/*") == []
        drop(fs)
        assert content(fs) == DATA
        fs.pipe_file("vault/a", b"old")
        drop(fs)
        assert content(fs) == b"old" and disks.files("data/**/*") == []
        drop(storing := disks.client(on_drop="store"))
        assert content(storing) == DATA
    said = [str(each.message) for each in warned]
    assert len(said) == 2 and all("'vault/a' was not stored" in each for each in said), said
    assert "on_drop='store'" in said[1]


def test_a_file_that_a_failing_block_lets_go_of_is_not_stored(disks):
    with (
        pytest.warns(RuntimeWarning, match="block that failed"),
        pytest.raises(KeyError),
        gzip.open(disks.fs.open("vault/a", "wb", on_drop="store"), "wt") as file,
    ):
        file.write("half")
        raise KeyError
    assert not disks.fs.exists("vault/a")


@pytest.mark.parametrize(
    "write",
    [
        lambda file: io.TextIOWrapper(file).write("new"),
        lambda file: io.BufferedWriter(file).write(b"new"),
        lambda file: Owner(file, b"new").last,
    ],
)
def test_a_files_own_block_decides_when_a_wrapper_is_dropped_inside_it(disks, write):
    disks.fs.pipe_file("vault/a", b"old")
    with pytest.raises(KeyError), disks.fs.open("vault/a", "wb", on_drop="store") as file:
        write(file)
        raise KeyError
    assert content(disks.fs) == b"old"
    with disks.fs.open("vault/a", "wb") as file:
        write(file)
    assert content(disks.fs) == b"new"


def test_the_collector_is_left_with_no_callback_that_could_swallow_ctrl_c(disks):
    finalized_before_its_owner(disks.fs)
    in_python = [each.__module__ for each in gc.callbacks if inspect.isfunction(each)]
    assert [name for name in in_python if name.startswith("ecstore")] == []


def test_files_are_stored_wherever_the_collector_runs(disks):
    before = gc.get_threshold()
    gc.set_threshold(20, 1, 10**6)
    try:
        for index in range(20):
            Cycle(Owner(disks.fs.open(f"vault/{index}", "wb"), DATA[:20_000]))
            disks.fs.ls("vault")
    finally:
        gc.set_threshold(*before)
    gc.collect()
    assert list(disks.fs.cat("vault/*").values()) == [DATA[:20_000]] * 20


def test_on_drop_takes_only_its_three_values(disks):
    with pytest.raises(ValueError, match="on_drop"):
        disks.client(on_drop="keep")
    with pytest.raises(ValueError, match="'new', 'store' or 'discard'"):
        disks.fs.open("vault/a", "wb", on_drop="keep")


def test_a_drop_that_cannot_be_stored_warns(disks):
    file = disks.fs.open("vault/a", "wb")
    disks.unplug(0, 1, 2, 3)
    with pytest.warns(RuntimeWarning, match="'vault/a' was not stored: .*nodes"):
        del file


def test_a_warning_that_is_made_an_error_is_still_shown(disks, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bare(disks.fs, on_drop="discard")
    assert "'vault/a' was not stored" in capfd.readouterr().err


def test_a_drop_waits_for_its_transaction_and_never_commits_itself(disks):
    with pytest.raises(KeyError), disks.fs.transaction:
        bare(disks.fs)
        raise KeyError
    with pytest.warns(RuntimeWarning, match="not stored"):
        bare(disks.fs, autocommit=False, on_drop="store")
    with disks.fs.transaction:
        bare(disks.fs)
        assert not disks.fs.exists("vault/a")
        with pytest.warns(RuntimeWarning, match="would replace"):
            disks.fs.open("vault/a", "wb").write(b"stump")
    assert content(disks.fs) == DATA


def test_a_finalizer_on_the_io_thread_can_use_the_filesystem(disks):
    fs, seen = disks.fs, []
    fs.pipe({"vault/a": DATA, "vault/b": b"old"})
    opened = fs.open("vault/a")

    class Saver:
        def __del__(self):
            seen.extend([threading.current_thread().name, opened.read(), fs.cat_file("vault/a")])
            with fs.open("vault/b", "wb") as file:
                file.write(DATA)

    with collected_on_the_io_thread():
        Cycle(Saver())
    assert seen == ["fsspecIO", DATA, DATA]
    assert fs.cat_file("vault/b") == DATA


def parquet_writer(fs):
    part = pa.table({"a": [1]})
    writer = pq.ParquetWriter("vault/a", part.schema, filesystem=fs)
    writer.write_table(part)
    return writer


def arrow_stream(fs):
    """Its C++ destructor closes the file."""
    arrow = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(fs))
    stream = arrow.open_output_stream("vault/a", compression="gzip")
    stream.write(b"half")
    return stream


def zip_archive(fs):
    archive = fsspec.filesystem("zip", fo="ecstore://vault/a", mode="w")
    archive.pipe_file("note", b"hello")
    return archive


@pytest.mark.parametrize("begin", [parquet_writer, arrow_stream, zip_archive])
def test_a_writer_that_died_replaces_nothing_and_one_that_was_closed_does(disks, begin):
    def die(writer):
        raise KeyError

    disks.fs.pipe_file("vault/a", b"old")
    with pytest.warns(RuntimeWarning, match="not stored"):
        try:  # noqa: SIM105 (the exception must go as it does in a program)
            die(begin(disks.fs))
        except KeyError:
            pass
    assert disks.fs.cat_file("vault/a") == b"old"
    begin(disks.fs).close()
    assert disks.fs.cat_file("vault/a") != b"old"


def test_a_destructor_that_runs_as_a_function_returns_is_taken_for_a_close(disks):
    def job():
        stream = arrow_stream(disks.fs)
        assert not stream.closed

    disks.fs.pipe_file("vault/a", b"old")
    job()
    assert content(disks.fs) == b"half"


def test_a_close_in_a_finally_block_commits(disks):
    disks.fs.pipe_file("vault/a", b"old")
    file = disks.fs.open("vault/a", "wb")
    with pytest.raises(KeyError):
        try:
            file.write(b"half")
            raise KeyError
        finally:
            file.close()
    assert content(disks.fs) == b"half"


def test_a_closed_zip_archive_replaces_the_old_one(disks):
    disks.fs.pipe_file("vault/a", b"old")
    archive = zip_archive(disks.fs)
    archive.close()
    del archive
    assert zipfile.ZipFile(disks.fs.open("vault/a")).read("note") == b"hello"


CACHED = {
    "binary": lambda url, cache: fsspec.open(url, "wb", **cache),
    "text": lambda url, cache: fsspec.open(url, "w", **cache),
    "many": lambda url, cache: fsspec.open_files([url], "wb", **cache),
    "fs": lambda url, cache: fsspec.url_to_fs(url, **cache)[0].open("vault/a", "wb"),
    "fs text": lambda url, cache: fsspec.url_to_fs(url, **cache)[0].open("vault/a", "w"),
}


@pytest.mark.parametrize("how", CACHED)
def test_a_failed_write_through_a_cache_replaces_nothing(disks, tmp_path, how):
    def write(error=None):
        cache = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
        with CACHED[how]("simplecache::ecstore://vault/a", cache) as opened:
            file = opened[0] if how == "many" else opened
            file.write("new" if "text" in how else b"new")
            if error:
                raise error

    class Reporter(contextlib.AbstractContextManager):
        def __exit__(self, *error):
            write()
            return True

    disks.fs.pipe_file("vault/a", b"old")
    with pytest.warns(RuntimeWarning, match="not stored"), pytest.raises(KeyError):
        write(KeyError())
    assert content(disks.fs) == b"old"
    with Reporter():
        raise KeyError
    assert content(disks.fs) == b"new"


def test_any_other_put_from_a_failing_block_is_stored(disks, tmp_path):
    class Reporter(contextlib.AbstractContextManager):
        def __exit__(self, *error):
            disks.fs.put(str(tmp_path / "report"), "vault/a")
            return True

    (tmp_path / "report").write_bytes(b"it failed")
    disks.fs.pipe_file("vault/a", b"old")
    with Reporter():
        raise KeyError
    assert content(disks.fs) == b"it failed"


def test_a_duckdb_export_can_be_imported(disks):
    def connect():
        offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
        database = duckdb.connect(config=offline)
        database.register_filesystem(disks.fs)
        return database

    with connect() as database:
        database.sql("create table plants as select 'fern' as kind")
        database.sql("export database 'ecstore://vault/dump'")
    with connect() as database:
        database.sql("import database 'ecstore://vault/dump'")
        assert database.sql("from plants").fetchall() == [("fern",)]


@pytest.mark.parametrize("protocol", ["", "simplecache::"])
def test_half_a_file_is_not_stored_on_a_python_with_other_bytecode(disks, monkeypatch, protocol):
    monkeypatch.setattr(close_guard, "_LEAVING_WITH_BLOCK", None)
    url = f"{protocol}ecstore://vault/a"
    with fsspec.open(url, "w") as file:
        file.write("whole")
    with (
        pytest.warns(RuntimeWarning, match="block that failed"),
        pytest.raises(KeyError),
        fsspec.open(url, "w") as file,
    ):
        file.write("half")
        raise KeyError
    assert disks.fs.cat("vault/a") == b"whole"
