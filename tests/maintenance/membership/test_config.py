"""A pool's default code and retention, and dropping its definition."""

import json
import time
from datetime import datetime

import pytest

import ecstore
from ecstore.cli.app import execute
from tests.support.changes import FILES, at_write, killed, short_trust  # noqa: F401 (a fixture)
from tests.support.pools import Disks, noise

pytestmark = pytest.mark.usefixtures("short_trust")


def test_with_no_option_it_only_shows(disks, capsys):
    before = disks.snapshot()
    assert execute(["config", "vault"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "New files are stored with rs:k=4,m=2.",
        "Replaced and deleted files are not kept.",
    ]
    assert execute(["config", "vault", "--code", "rs:k=3,m=3", "--dry-run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["changes"] == ["store new files with rs:k=3,m=3"]
    assert disks.snapshot() == before


@pytest.mark.parametrize("format", [1, 2])
def test_a_running_client_takes_up_the_code(tmp_path, format):
    disks = Disks(tmp_path, format=format)
    other = disks.client()
    other.pipe(FILES)
    with pytest.raises(ValueError, match="needs 8 nodes"):
        disks.fs.config("vault", code="rs:k=6,m=2")
    report = disks.fs.config("vault", code="rs:k=5,m=1")
    assert "fewer than the 2" in report.warnings[0]
    other.pipe_file("vault/b", FILES["vault/a"])
    assert [other.describe(f"vault/{n}")["code"] for n in "ab"] == ["rs:k=4,m=2", "rs:k=5,m=1"]
    assert other.status("vault").format == format


@pytest.mark.parametrize("data", [b"", b"plain text" * 9, b"plain text" * 90_000], ids=len)
def test_an_idle_client_keeps_its_first_file_as_secret_as_the_pools_code_now_does(disks, data):
    other = disks.client()
    other.pipe(FILES)
    disks.fs.config("vault", code="rs:k=3,m=3+secure:nodes=1")
    with other.open("vault/b", "wb") as file:
        file.write(data[:50])
        file.write(data[50:])
    assert other.describe("vault/b")["code"] == "rs:k=3,m=3+secure:nodes=1"
    assert other.cat_file("vault/b") == data
    assert not any(b"plain text" in stored for stored in disks.snapshot().values())


def test_the_code_is_stored_before_any_descriptor_names_it(disks):
    assert killed(disks, lambda fs: fs.config("vault", code="rs:k=3,m=3"), at_write(0, "pool/"))
    assert len(disks.files("codes/*")) == 12


def test_times_before_the_retention_was_raised_are_refused(disks):
    fs = disks.fs
    fs.pipe_file("vault/f", b"lost")
    unkept = datetime.now()
    fs.pipe_file("vault/f", b"kept")
    assert fs.config("vault", keep_versions="30d").keep_versions_seconds == 30 * 86400
    kept = datetime.now()
    fs.pipe_file("vault/f", b"last")
    fs.config("vault", keep_versions="1y")
    assert disks.client(at=kept).cat_file("vault/f") == b"kept"
    with pytest.raises(ecstore.NotKeptError, match="was not kept"):
        disks.client(at=unkept).cat_file("vault/f")
    fs.config("vault", keep_versions="off")
    assert fs.gc("vault").versions == 1
    fs.config("vault", keep_versions="1y")
    with pytest.raises(ecstore.NotKeptError, match="was not kept"):
        disks.client(at=kept).cat_file("vault/f")


@pytest.mark.parametrize(("was", "wanted"), [(None, "1d"), ("1d", "off")])
def test_a_change_of_retention_that_is_cut_short_keeps_more_and_promises_less(
    tmp_path, was, wanted
):
    disks = Disks(tmp_path, keep_versions=was)
    assert killed(
        disks, lambda fs: fs.config("vault", keep_versions=wanted), at_write(6, "pool/cl")
    )
    fs = disks.client()
    for data in (b"1", b"2"):
        fs.pipe_file("vault/f", data)
    assert len(disks.manifests("f")) == 12
    with pytest.raises(ecstore.NotKeptError):
        disks.client(at=datetime.now()).cat_file("vault/f")
    (command,) = fs.status("vault").unfinished.values()
    assert execute(command.split()[1:]) == 0
    status = fs.status("vault")
    assert (status.unfinished, status.keep_versions_seconds) == ({}, 0 if was else 86400)


def test_status_says_when_the_voters_survive_less_than_a_code(disks):
    disks.fs.pipe_file("vault/a", FILES["vault/a"], code="rs:k=1,m=5")
    assert "the voters survive losing 3 nodes" in disks.fs.status("vault").advice[-1]


def test_forget_drops_only_the_definition(disks, home, capsys):
    disks.fs.pipe(FILES)
    before = disks.snapshot()
    assert execute(["forget", "vault", "--dry-run"]) == 0 and disks.fs.exists("vault/a")
    assert execute(["forget", "vault"]) == 0
    attach = capsys.readouterr().out.splitlines()[-1].split()[5:]
    with pytest.raises(OSError, match="unknown pool"):
        disks.fs.cat_file("vault/a")
    assert execute(["forget", "vault"]) != 0
    assert disks.snapshot() == before
    assert execute(attach) == 0 and disks.fs.cat(list(FILES)) == FILES
    (home / "vault.toml").write_text("[")
    assert ecstore.forget_pool("vault") == [] and not (home / "vault.toml").exists()


def test_what_a_fast_clock_replaced_before_versions_were_kept_is_not_missed(disks):
    disks.fs.pipe_file("vault/a", noise(100_000))
    fast = disks.client()
    fast._client.runtime.now_ns = lambda: time.time_ns() + 600 * 10**9
    fast.pipe({f"vault/{name}": b"packed" for name in "abcdefgh"})
    assert disks.manifests("a")  # but its shards have gone
    disks.fs.config("vault", keep_versions="30d")
    report = disks.client().scrub("vault")
    assert (report.degraded, report.errors) == ([], {})
