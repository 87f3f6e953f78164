"""What keeps a slip of the fingers from losing files."""

import os
import pty

import pytest

import ecstore

FILES = ["vault/a", "vault/d/b"]


@pytest.fixture
def fs(disks):
    disks.fs.pipe(dict.fromkeys(FILES, b"12"))
    return disks.fs


@pytest.fixture
def typing(monkeypatch):
    """Makes standard input a real terminal, and types on it."""
    keyboard, terminal = pty.openpty()
    with open(terminal) as stdin, open(keyboard, "wb", 0) as keys:
        monkeypatch.setattr("sys.stdin", stdin)
        yield keys.write


def test_rm_can_only_report(cli, fs):
    assert cli("rm", "-r", "ecstore://vault/d", "--dry-run").out.splitlines() == [
        "would delete ecstore://vault/d/b",
        "Would delete 1 file.",
    ]
    urls = ["ecstore://vault/a", "ecstore://vault/d", "ecstore://vault/none"]
    foretold = cli("rm", *urls, "--dry-run", "--json", status=1).json
    assert fs.find("vault") == FILES
    done = cli("rm", *urls, "--json", status=1).json
    assert (foretold["dry_run"], done["dry_run"]) == (True, False)
    assert foretold["deleted"] == done["deleted"] == ["vault/a"]
    assert list(foretold["errors"]) == list(done["errors"]) == ["vault/d", "vault/none"]


@pytest.mark.parametrize("whole", ["", "/", "//.", "/*", "/**", "/?*", "/**/*"])
def test_on_a_terminal_rm_asks_before_it_empties_a_pool(cli, fs, typing, whole):
    for refusal in (b"\n", b"no\n", b"\x04"):
        typing(refusal)
        said = cli("rm", "-r", "ecstore://vault/a", f"ecstore://vault{whole}", status=1).err
        assert "everything in the pool vault (2 files, 4 B)?" in said
        assert fs.find("vault") == FILES
    typing(b"y\n")
    cli("rm", "-r", f"ecstore://vault{whole}")
    assert fs.find("vault") == []


@pytest.mark.parametrize(
    "words", ["-r ecstore://vault/d", "-r ecstore://vault/a*", "-ry ecstore://vault"]
)
def test_rm_asks_nothing_about_part_of_a_pool_or_with_yes(cli, fs, typing, words):
    typing(b"no\n")
    assert cli("rm", *words.split()).err == ""
    assert fs.find("vault") != FILES


def test_a_real_process_asks_only_on_a_terminal(spawn, fs):
    keyboard, terminal = pty.openpty()
    with open(keyboard, "r+b", 0) as screen:
        asking = spawn("rm", "-r", "ecstore://vault", stdin=terminal, stderr=terminal)
        os.close(terminal)
        assert b"[y/N]" in screen.readline()
        screen.write(b"n\n")
        assert asking.wait() == 1
    assert fs.find("vault") == FILES
    assert spawn("rm", "-r", "ecstore://vault").wait() == 0
    assert fs.find("vault") == []


@pytest.mark.parametrize(
    ("typed", "seconds", "warnings"),
    [("6M", 360, 1), ("6m", 360, 1), ("90m", 5400, 0), ("6min", 360, 0), ("6mo", 180 * 86400, 0)],
)
def test_minutes_that_may_be_meant_as_months_are_warned_of(cli, typed, seconds, warnings):
    result = cli("init", "vault", "a", "b", "--keep-versions", typed, "--json")
    assert result.json["keep_versions_seconds"] == seconds
    assert result.err.count("6 minutes, NOT months; write 6mo") == warnings
    spelled = {360: "6 minutes", 5400: "90 minutes"}.get(seconds, "180d")
    assert f"kept for {spelled}." in cli("status", "vault").out


def test_create_pool_warns_of_minutes_too(tmp_path):
    with pytest.warns(UserWarning, match="'90M' means 90 minutes, NOT months"):
        ecstore.create_pool("vault", [tmp_path / "a", tmp_path / "b"], keep_versions="90M")
