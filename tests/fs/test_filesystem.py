import io
import itertools
import os
import pickle
import threading
from datetime import UTC, datetime

import pytest
from fsspec.callbacks import Callback

import ecstore
from tests.support.names import ODD_NAMES
from tests.support.pools import new_fs, noise

DATA = noise(600_000)


@pytest.fixture
def fs(disks):
    return disks.fs


@pytest.mark.parametrize("size", [10, 20_000])
def test_cat_file_is_slicing(fs, size):
    data = DATA[:size]
    fs.pipe_file("vault/a", data)
    bounds = list(itertools.product([None, 0, 3, -3, size, size + 5, -size - 5], repeat=2))
    expected = [data[start:end] for start, end in bounds]
    assert [fs.cat_file("vault/a", start=start, end=end) for start, end in bounds] == expected
    assert fs.cat_ranges(["vault/a"] * len(bounds), *zip(*bounds, strict=True)) == expected


def test_cat_ranges_returns_errors_in_place(fs):
    fs.pipe_file("vault/a", DATA)
    found, missing = fs.cat_ranges(["ecstore://vault/a", "vault/b"], 1, 3)
    assert found == DATA[1:3]
    assert isinstance(missing, FileNotFoundError)
    with pytest.raises(FileNotFoundError):
        fs.cat_ranges(["vault/b"], 0, 1, on_error="raise")


def test_listings(fs):
    assert (fs.ls("vault"), fs.isdir("vault"), fs.ls("", detail=False)) == ([], True, ["vault"])
    fs.pipe({"vault/a": b"1", "vault/d/b": b"22", "vault/d/e/c": b"333", "vault/gone/x": b""})
    fs.rm("vault/gone/x")
    assert fs.ls("ecstore://vault/", detail=False) == ["vault/a", "vault/d"]
    assert fs.ls("vault/a") == [fs.info("vault//./a")]
    assert set(fs.info("vault/a")) == {"name", "type", "size", "mtime", "version"}
    assert fs.find("vault/d") == ["vault/d/b", "vault/d/e/c"]
    assert fs.find("vault/d", maxdepth=1, withdirs=True) == ["vault/d", "vault/d/b", "vault/d/e"]
    assert (fs.find("vault/a"), fs.find("vault/gone")) == (["vault/a"], [])
    assert fs.glob("vault/**/[bc]") == ["vault/d/b", "vault/d/e/c"]
    assert list(fs.walk("vault/d")) == [("vault/d", ["e"], ["b"]), ("vault/d/e", [], ["c"])]
    assert fs.du("vault") == 6
    assert not fs.exists("vault/gone")
    with pytest.raises(FileNotFoundError):
        fs.ls("vault/gone")


def test_a_directory_is_found_behind_many_tombstones(fs):
    fs.pipe({f"vault/d/{index}": b"" for index in range(40)})
    fs.rm([f"vault/d/{index}" for index in range(39)])
    assert fs.isdir("vault/d")
    fs.rm("vault/d/39")
    assert fs.ls("vault") == []


def test_a_name_may_be_a_file_and_a_directory(fs):
    fs.pipe({"vault/a": b"file", "vault/a/b": b"below"})
    assert fs.cat("vault/a", recursive=True) == {"vault/a": b"file", "vault/a/b": b"below"}
    assert sorted(entry["type"] for entry in fs.ls("vault")) == ["directory", "file"]
    fs.rm("vault/a", recursive=True)
    assert fs.find("vault") == []


def test_odd_names_round_trip(disks, fs, tmp_path):
    files = {f"vault/d/{name}": repr(name).encode() for name in ODD_NAMES}
    fs.pipe(files)
    assert fs.cat("vault/d", recursive=True) == files
    walked = [f"{top}/{name}" for top, _, found in fs.walk("vault") for name in found]
    assert sorted(walked) == fs.find("vault") == sorted(files)
    fs.mv("vault/d", "vault/e", recursive=True)
    assert fs.find("vault") == sorted(path.replace("/d/", "/e/", 1) for path in files)
    assert fs.scrub("vault").objects == len(files)
    assert sorted(os.listdir(tmp_path)) == ["home", *(node.name for node in disks.nodes)]


@pytest.mark.parametrize("path", ["vault/../x", "vault/a/../../../x", "vault/a\0b", "../x/y"])
def test_a_name_that_cannot_be_stored_is_refused(disks, path):
    before = disks.snapshot()
    with pytest.raises(ValueError, match="cannot be stored"):
        disks.fs.pipe_file(path, b"x")
    assert disks.snapshot() == before


def test_a_name_that_looks_like_a_pattern_means_itself(fs, tmp_path):
    fs.pipe({"vault/a1": b"plain", "vault/a[1]": b"odd", "vault/a*": b"star"})
    assert (fs.cat("vault/a[1]"), fs.cat("vault/a*")) == (b"odd", b"star")
    fs.get("vault/a[1]", str(tmp_path / "b[1]"))
    (tmp_path / "b1").write_bytes(b"decoy")
    fs.put(str(tmp_path / "b[1]"), "vault/c")
    fs.mv("vault/a[1]", "vault/d")
    with pytest.raises(FileNotFoundError):
        fs.rm("vault/a[1]")
    fs.rm("vault/a*")
    assert fs.cat("vault/*") == {"vault/a1": b"plain", "vault/c": b"odd", "vault/d": b"odd"}
    fs.rm("vault/?")
    assert fs.find("vault") == ["vault/a1"]


def test_moving_a_path_onto_itself_keeps_it(disks, fs):
    ecstore.attach_pool("alias", disks.nodes)
    fs.pipe_file("vault/d/a", DATA)
    fs.mv("vault/d/a", "ecstore://vault/d//a")
    fs.mv("vault/d/a", "vault/d")
    fs.mv("vault/d/a", "alias/d/a")
    fs.mv("vault/d", "ecstore://vault/d/", recursive=True)
    assert fs.cat("vault", recursive=True) == {"vault/d/a": DATA}


def test_moves_that_would_lose_a_file_are_refused(fs):
    files = {"vault/d/x": b"1", "vault/d/d/x": b"2"}
    fs.pipe(files)
    with pytest.raises(ValueError, match="both a source and a target"):
        fs.mv("vault/d/", "vault/d/d", recursive=True)
    with pytest.raises(ValueError, match="2 files would all be written"):
        fs.mv(list(files), "vault/flat/")
    for call in (lambda: fs.mv("vault/d", "vault/e"), lambda: fs.rm("vault/d")):
        with pytest.raises(IsADirectoryError):
            call()
    assert fs.cat("vault", recursive=True) == files


def test_a_copy_moves_no_data_through_the_client_and_stands_alone(disks, fs):
    fs.pipe_file("vault/a", DATA)
    mtime, mover = fs.info("vault/a")["mtime"], disks.client()
    mover.cp("vault/a", "vault/b")
    mover.mv("vault/a", "vault/c")
    assert (
        sum(n["bytes_read"] + n["bytes_written"] for n in mover.stats()["nodes"].values()) < 30_000
    )
    assert fs.info("vault/c")["mtime"] == mtime
    fs.rm("vault/c")
    assert fs.cat("vault/*") == {"vault/b": DATA}


def test_a_copy_of_a_degraded_file_is_whole(disks, fs):
    fs.pipe_file("vault/a", DATA)
    disks.shard("a", 2, segment=1).unlink()
    fs.mv("vault/a", "vault/b")
    assert fs.scrub("vault", deep=True).exit_status == 0
    assert len(disks.files("data/**/*")) == 18


def test_a_copy_of_an_unreadable_file_spares_its_target(disks, fs):
    fs.pipe({"vault/cut": DATA, "vault/good": b"good"})
    for shard in range(3):
        disks.shard("cut", shard).write_bytes(b"")
    with pytest.raises(ecstore.DataLossError):
        fs.cp("vault/cut", "vault/good")
    assert fs.cat_file("vault/good") == b"good"


def test_keys_and_times_follow_a_rewrite_of_the_same_size(fs):
    fs.pipe_file("vault/a", b"1")
    before = fs.ukey("vault/a"), fs.checksum("vault/a"), fs.modified("vault/a")
    fs.pipe_file("vault/a", b"2")
    after = fs.ukey("vault/a"), fs.checksum("vault/a"), fs.modified("vault/a")
    assert all(old != new for old, new in zip(before, after, strict=True))
    assert before[2] < after[2] <= datetime.now(UTC)


def test_callbacks_count_files_and_bytes(fs, tmp_path):
    class Recorder(Callback):
        def branched(self, source, target):
            branches.append(Callback())
            return branches[-1]

    (tmp_path / "up").mkdir()
    for name in "ab":
        (tmp_path / "up" / name).write_bytes(DATA)
    for call, ends in (
        (fs.put, (tmp_path / "up", "vault/d")),
        (fs.get, ("vault/d", tmp_path / "down")),
    ):
        branches, files = [], Recorder()
        call(*ends, recursive=True, callback=files)
        assert (files.size, files.value) == (2, 2)
        assert [(branch.size, branch.value) for branch in branches] == [(len(DATA), len(DATA))] * 2
    assert (tmp_path / "down" / "b").read_bytes() == DATA


def test_a_pipe_of_unknown_length_goes_in_and_out(fs):
    read_end, write_end = os.pipe()

    def feed():
        with open(write_end, "wb") as pipe:
            pipe.write(DATA)

    threading.Thread(target=feed).start()
    with open(read_end, "rb", buffering=0) as pipe:
        fs.put_file(pipe, "vault/a")
    fs.get_file("vault/a", out := io.BytesIO())
    assert out.getvalue() == DATA


def test_a_failed_download_leaves_the_old_file(disks, fs, tmp_path):
    fs.pipe_file("vault/a", DATA)
    for shard in range(3):
        disks.shard("a", shard, segment=2).unlink()
    (target := tmp_path / "out" / "a").parent.mkdir()
    target.write_bytes(b"old")
    with pytest.raises(ecstore.DataLossError):
        fs.get("vault/a", target)
    assert (os.listdir(target.parent), target.read_bytes()) == (["a"], b"old")


def test_an_upload_passes_over_nothing_in_silence(fs, tmp_path):
    (source := tmp_path / "up").mkdir()
    os.mkfifo(source / "fifo")
    with pytest.raises(OSError, match="special file"):
        fs.put(source, "vault/d", recursive=True)

    class Meddler(Callback):
        def relative_update(self, count):
            os.utime(source / "log", ns=(1, 1))

    (source / "log").write_bytes(DATA)
    with pytest.raises(OSError, match="changed while it was read"):
        fs.put_file(source / "log", "vault/log", callback=Meddler())
    assert fs.find("vault") == []


def test_a_transaction_covers_every_kind_of_write(disks, fs, tmp_path):
    (tmp_path / "local").write_bytes(DATA)

    def write():
        fs.write_text("vault/a", "a")
        fs.pipe_file("vault/b", DATA)
        fs.put(str(tmp_path / "local"), "vault/c")
        assert fs.find("vault") == []

    with pytest.raises(KeyError), fs.transaction:
        write()
        raise KeyError
    assert disks.files("data/**/*") == []
    with fs.transaction:
        write()
    fs.pipe_file("vault/next", b"stored")
    assert fs.find("vault") == ["vault/a", "vault/b", "vault/c", "vault/next"]


def test_a_rollback_spares_another_threads_write(fs):
    with pytest.raises(KeyError), fs.transaction:
        other = threading.Thread(target=fs.write_text, args=("vault/theirs", "x"))
        other.start()
        other.join()
        raise KeyError
    assert fs.find("vault") == ["vault/theirs"]


def test_options_are_checked_and_may_be_text(disks):
    assert new_fs(allow_stale="false", memory_budget="64M")._client.settings.allow_stale is False
    with pytest.raises(ValueError, match="did you mean 'allow_stale'"):
        new_fs(alow_stale=True)
    with pytest.raises(ValueError, match="write_margin"):
        new_fs(write_margin=-1)
    disks.fs.pipe_file("vault/a", b"x")
    assert new_fs(pools={"p": [str(node) for node in disks.nodes]}).cat_file("p/a") == b"x"


@pytest.mark.parametrize("start", [b"", DATA[:20_000]], ids=["inline", "striped"])
def test_a_transaction_appends_to_what_it_has_written(disks, fs, start):
    fs.pipe_file("vault/log", start)
    with fs.transaction:
        fs.pipe_file("vault/log", b"1", mode="append")
        with fs.open("vault/log", "ab") as dropped:
            dropped.write(b"never")
        dropped.discard()
        with fs.open("vault/log", "a") as file:
            file.write("2")
            with pytest.raises(OSError, match="still open"):
                fs.open("vault/log", "a")
        fs.pipe_file("vault/new", start)
        fs.pipe_file("vault/new", b"3", mode="append")
        with pytest.raises(FileExistsError):
            fs.open("vault/new", "xb")
        assert fs.cat("vault/*") == {"vault/log": start}
    assert fs.cat("vault/*") == {"vault/log": start + b"12", "vault/new": start + b"3"}
    assert len(disks.files("data/**/*")) == 3 * 6  # an append closes the pack that it reads from


def test_appends_in_a_transaction_do_not_undo_a_write_made_meanwhile(disks, fs):
    with pytest.raises(OSError, match="changed while it was appended"), fs.transaction:
        for line in (b"1", b"2"):
            fs.pipe_file("vault/log", line, mode="append")
        disks.client().pipe_file("vault/log", b"theirs")
    assert fs.cat_file("vault/log") == b"theirs"


def test_a_mapper_takes_only_absence_for_a_missing_key(disks):
    mapper = pickle.loads(pickle.dumps(disks.fs.get_mapper("vault/m")))
    mapper.update({"small": b"1", "lost": DATA[:20_000]})
    for shard in range(3):
        disks.shard("m/lost", shard).unlink()
    assert mapper.getitems(["small", "s*"], on_error="omit") == {"small": b"1"}
    assert (mapper.get("s*"), mapper.pop("s*", None)) == (None, None)
    returned = mapper.getitems(["none", "lost"], on_error="return")
    assert list(map(type, returned.values())) == [KeyError, ecstore.DataLossError]
    for call in (lambda: mapper.getitems(["none"]), lambda: mapper.__delitem__("s*")):
        with pytest.raises(KeyError):
            call()
    with pytest.raises(ecstore.DataLossError):
        mapper.getitems(["small", "lost"], on_error="omit")
    disks.unplug(0, 1, 2, 3)
    for call in (mapper.get, mapper.pop, mapper.__contains__, mapper.__delitem__):
        with pytest.raises(ecstore.UnavailableError):
            call("small")
    with pytest.raises(ecstore.UnavailableError):
        mapper.clear()
