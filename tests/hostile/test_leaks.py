"""Credentials stay out of everything, names stay plain text, and files stay private."""

import logging
import os
import pickle
import re
import traceback
import warnings

import pytest

import ecstore
from ecstore.testing.servers import ACCESS_KEY, SECRET_KEY
from tests.support.pools import Disks, new_fs, noise

WRONG_SECRET = "wrong-but-still-secret"
NAME = "a\x1b[2J\nERROR forged\r[red]\u202e\x9b\udcff"


def failure_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value


def test_no_credential_is_kept_or_shown(s3_server, prefix, tmp_path, home, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    urls = [f"{s3_server.url('shared', f'{prefix}/{i}')}&domain={i}" for i in range(2)]
    shown = [ecstore.create_pool("vault", [*urls, tmp_path / "local"])]
    fs = new_fs()
    fs.pipe_file("vault/a", noise(20_000))
    with fs.open("vault/a") as file:
        shown += [fs, file, fs.status("vault"), fs.scrub("vault", deep=True), fs.stats()]
        pickles = [pickle.dumps(each) for each in shown]
    nodes = fs._client.pools["vault"].members.nodes.values()
    shown += [fs.to_json(), *(vars(node.driver) for node in nodes)]

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", WRONG_SECRET)
    error = failure_of(new_fs().cat_file, "vault/a")
    shown += [error, traceback.format_exception(error), new_fs().status("vault")]
    pickles.append(pickle.dumps(error))

    own_log = [r.getMessage() for r in caplog.records if r.name.startswith("ecstore")]
    stored = [
        f.read_bytes() for d in (home, tmp_path / "local") for f in d.rglob("*") if f.is_file()
    ]
    everything = repr([shown, pickles, own_log, stored])
    assert own_log and len(stored) > 5
    assert re.findall(f"{ACCESS_KEY}|{SECRET_KEY}|{WRONG_SECRET}", everything) == []
    # botocore's own debug log names the access key, but never the secret.
    assert re.findall(f"{SECRET_KEY}|{WRONG_SECRET}", caplog.text) == []


def test_a_name_stays_plain_in_logs_warnings_and_errors(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "ecstore")
    disks, path = Disks(tmp_path, 3), f"vault/{NAME}"
    with warnings.catch_warnings(record=True) as warned:
        disks.fs.pipe_file(path, noise(20_000))
        disks.shard(NAME, 0).unlink()
        healing = disks.client(auto_repair=True)
        healing.cat_file(path)
        healing.wait_for_repairs()
        disks.unplug(0)
        disks.client().pipe_file(path, noise(20_000))
        disks.unplug(1)
        errors = [failure_of(disks.client(allow_stale=s).cat_file, path) for s in (False, True)]
        disks.plug_in(0, 1)
        for shard in disks.files("data/*/*"):
            shard.unlink()
        assert disks.client().repair("vault", deep=True).lost == [path]
        errors += [failure_of(disks.client().cat_file, each) for each in (path, path + "x")]
    lines = [*caplog.messages, *map(str, errors), *(str(each.message) for each in warned)]
    assert sum("ERROR forged" in line for line in caplog.messages) >= 4
    assert [line for line in lines if not line.isprintable()] == []


def test_all_that_is_made_is_private_whatever_the_umask(tmp_path, home):
    before = os.umask(0)
    try:
        disks = Disks(tmp_path, 3)
        disks.fs.pipe({"vault/d/a": noise(20_000), "vault/b": b"tiny"})
        disks.fs.mv("vault/d/a", "vault/e/a")
        disks.shard("e/a", 0).unlink()
        assert disks.fs.repair("vault").repaired == ["vault/e/a"]
    finally:
        os.umask(before)
    made = [path for root in (*disks.nodes, home) for path in (root, *root.rglob("*"))]
    assert {(path.is_dir(), path.stat().st_mode & 0o777) for path in made} == {
        (True, 0o700),
        (False, 0o600),
    }
