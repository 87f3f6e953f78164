import asyncio
import contextlib
import itertools

import pytest

import ecstore
from ecstore.nodes.base import NodeError
from ecstore.nodes.local.node import LocalNode
from ecstore.store.write.batch import Batch
from ecstore.store.write.publish import Draft
from tests.support.pools import Disks, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

CLAY, SECURE = "clay:k=4,m=2", "rs:k=4,m=2+secure:nodes=1"
DATA = noise(100_000)
CHANGES = {
    "recode": lambda fs: fs.recode("vault/a", CLAY),
    "move": lambda fs: fs.mv("vault/a", "vault/b"),
}


def test_recode_changes_the_code_and_nothing_else(disks):
    fs = disks.fs
    fs.pipe({"vault/a": DATA, "vault/tiny": b"x"})
    before = fs.describe("vault/a")
    report = fs.recode("vault", CLAY)
    assert (report.recoded, report.unchanged) == (["vault/a"], 1)
    after = fs.describe("vault/a")
    assert after["code"] == ecstore.get_code(CLAY).spec
    assert (after["mtime"], after["blake3"]) == (before["mtime"], before["blake3"])
    assert (fs.cat_file("vault/a"), len(disks.files("data/**/*"))) == (DATA, 6)
    assert fs.recode("vault", CLAY).recoded == []


def test_secrecy_is_kept_unless_it_is_dropped_on_purpose(tmp_path):
    fs = Disks(tmp_path, keep_versions="1d").fs
    fs.pipe_file("vault/a", b"tiny")
    assert "plain versions are kept" in fs.recode("vault", SECURE).warnings[0]
    assert "kept secret" in fs.recode("vault", CLAY).warnings[0]
    assert fs.describe("vault/a")["code"] == ecstore.get_code(CLAY + "+secure:nodes=1").spec
    fs.recode("vault", CLAY, drop_secrecy=True)
    assert (fs.describe("vault/a")["code"], fs.cat_file("vault/a")) == (None, b"tiny")


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("later", [b"later", None])
def test_the_users_later_change_stands(disks, monkeypatch, change, later):
    disks.fs.pipe_file("vault/a", DATA)
    user, publish = disks.client(), Draft.publish

    async def overtaken(*args):
        monkeypatch.setattr(Draft, "publish", publish)
        await (user._pipe_file("vault/a", later) if later else user._rm("vault/a"))
        await asyncio.sleep(0.01)
        await publish(*args)

    monkeypatch.setattr(Draft, "publish", overtaken)
    CHANGES[change](disks.fs)
    assert user.cat(["vault/a"], on_error="omit").get("vault/a") == later


@pytest.mark.parametrize("change", CHANGES)
def test_old_or_new_stays_readable_when_writes_start_failing_at_any_point(
    disks, monkeypatch, change
):
    disks.fs.pipe_file("vault/code", DATA, code=CLAY)
    for allowed in itertools.count(0, 2):
        disks.fs.pipe({"vault/a": DATA, "vault/b": b"old"})
        left = iter(range(allowed, -1000, -1))
        with monkeypatch.context() as patch:
            for name in ("write", "copy", "delete"):
                patch.setattr(LocalNode, name, rationed(getattr(LocalNode, name), left))
            with contextlib.suppress(ecstore.UnavailableError):
                CHANGES[change](disks.client())
        found = disks.client().cat(["vault/a", "vault/b"], on_error="omit")
        assert DATA in found.values()
        assert found.get("vault/a", DATA) == DATA and found["vault/b"] in (b"old", DATA)
        if next(left) > 0:
            break
    assert allowed > 18


def rationed(request, left):
    async def limited(*args):
        if next(left) <= 0:
            raise NodeError("injected")
        await request(*args)

    return limited


PACKED = {f"vault/d/f{number:02}": noise(2000, number) for number in range(40)}


def test_packed_files_are_recoded_into_a_pack_from_one_read(disks):
    disks.fs.pipe(PACKED)
    before = {path: info["mtime"] for path, info in disks.fs.find("vault", detail=True).items()}
    assert disks.client().recode("vault", SECURE, dry_run=True).recoded == sorted(PACKED)
    report, fs = disks.client().recode("vault", SECURE), disks.client()
    assert report.recoded == sorted(PACKED)
    assert "stay in their old packs" in report.warnings[-1]
    assert report.requests < disks.client().scrub("vault").requests + 3 * len(PACKED)
    assert (len(disks.files("data/*/*")), disks.files("names/**/*")) == (12, [])
    assert fs.cat(list(PACKED)) == PACKED
    assert {path: info["mtime"] for path, info in fs.find("vault", detail=True).items()} == before
    assert fs.describe("vault/d/f07")["code"] == ecstore.get_code(SECURE).spec
    assert fs.recode("vault", SECURE).unchanged == len(PACKED)
    assert "kept secret" in fs.recode("vault", CLAY).warnings[0]


def test_a_change_made_while_packed_files_are_recoded_stands(disks, monkeypatch):
    disks.fs.pipe(PACKED)
    user, flush = disks.client(), Batch.flush

    async def overtaken(self):
        await user._pipe_file("vault/d/f00", b"later")
        await user._rm_file("vault/d/f01")
        await flush(self)

    monkeypatch.setattr(Batch, "flush", overtaken)
    report = disks.fs.recode("vault", CLAY)
    assert (report.recoded, report.unchanged, report.errors) == (sorted(PACKED)[2:], 2, {})
    assert (user.cat_file("vault/d/f00"), user.exists("vault/d/f01")) == (b"later", False)


def test_a_packed_file_that_cannot_be_read_stops_no_other(disks):
    disks.fs.pipe(PACKED)
    for shard in disks.files("data/*/0.[045]"):
        shard.unlink()
    report = disks.client().recode("vault", CLAY)
    assert 0 < len(report.errors) < len(report.recoded)
    assert sorted([*report.errors, *report.recoded]) == sorted(PACKED)
