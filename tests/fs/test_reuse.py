"""`listings_expiry_time`, and what a client remembers without it."""

import errno

import pytest

from tests.support.pools import Disks, noise

OLD, NEW = noise(100_000), noise(100_001, 1)


@pytest.fixture
def disks(tmp_path):
    disks = Disks(tmp_path)
    disks.fs.pipe_file("vault/d/f", OLD)
    return disks


@pytest.fixture
def fs(disks):
    return disks.client(listings_expiry_time=3600)


def view(fs):
    path = "vault/d/e/g"
    asked = fs.exists(path), fs.isfile(path), fs.isdir("vault/d/e"), fs.size("vault/d/f")
    return *asked, fs.ls("vault/d"), fs.find("vault"), fs.glob("vault/*/*")


def requests(fs):
    return sum(node.traffic.requests for node in fs._client.pool("vault").members.nodes.values())


def test_answers_are_reused_until_they_expire_or_are_dropped(disks, fs, monkeypatch):
    first = view(fs)
    disks.fs.pipe_file("vault/d/e/g", b"")
    before = requests(fs)
    assert view(fs) == first != view(disks.fs)
    assert requests(fs) == before
    fs.invalidate_cache()
    assert view(fs) == view(disks.fs)
    disks.fs.rm("vault/d/e/g")
    steady = fs._client.runtime.steady
    monkeypatch.setattr(fs._client.runtime, "steady", lambda: steady() + 3600)
    assert view(fs) == first


@pytest.mark.parametrize(
    "options",
    [{}, {"listings_expiry_time": None}, {"listings_expiry_time": 9, "use_listings_cache": False}],
)
def test_nothing_is_reused_unless_asked_for(disks, options):
    fs = disks.client(**options)
    view(fs)
    assert fs.cat_file("vault/d/f", 5, 50) == OLD[5:50]
    disks.fs.pipe({"vault/d/e/g": b"", "vault/d/f": NEW})
    assert view(fs) == view(disks.fs)
    assert fs.cat_file("vault/d/f", 5, 50) == NEW[5:50]
    disks.fs.rm("vault/d/f")
    with pytest.raises(FileNotFoundError):
        fs.cat_file("vault/d/f", 5, 50)


def test_a_client_sees_its_own_changes(disks, fs):
    for change in (
        lambda: fs.pipe_file("vault/d/e/g", b"1"),
        lambda: fs.cp("vault/d/e/g", "vault/d/f"),
        lambda: fs.mv("vault/d/e", "vault/e", recursive=True),
        lambda: fs.rm("vault/e", recursive=True),
    ):
        before = view(fs)
        change()
        assert before != view(fs) == view(disks.fs)


def test_no_change_rests_on_an_old_answer(disks, fs):
    view(fs)
    assert fs.cat_file("vault/d/f") == OLD
    disks.fs.pipe({"vault/d/e/g": b"kept", "vault/d/f": NEW})
    with pytest.raises(FileExistsError):
        fs.pipe_file("vault/d/e/g", b"", mode="create")
    fs.cp("vault/d", "vault/copy", recursive=True)
    assert disks.fs.cat("vault/copy", recursive=True) == {
        "vault/copy/e/g": b"kept",
        "vault/copy/f": NEW,
    }
    assert not fs.exists("vault/d/e/g")
    with pytest.raises(NotImplementedError):  # as fsspec says of any file that exists
        fs.touch("vault/d/e/g", truncate=False)
    disks.fs.pipe_file("vault/d/late", b"")
    fs.rm("vault/d", recursive=True)
    assert not disks.fs.exists("vault/d")


def test_a_version_that_was_reclaimed_is_looked_up_again(disks, fs):
    assert fs.cat_file("vault/d/f") == OLD
    disks.fs.pipe_file("vault/d/f", NEW)
    assert fs.cat_file("vault/d/f") == NEW
    assert fs.cat_file("vault/d/f") == NEW
    disks.fs.pipe_file("vault/d/f", OLD)
    with fs.open("vault/d/f") as file, pytest.raises(OSError, match="replaced") as raised:
        file.read()
    assert raised.value.errno == errno.ESTALE
    with fs.open("vault/d/f") as file:
        assert file.read() == OLD
