import os
from pathlib import Path

import pytest

from ecstore.coding.kernel import kernel_name
from ecstore.fs.filesystem import ECStoreFileSystem
from tests.support.pools import noise


def test_the_demo_keeps_to_itself(cli, home):
    Path("node0").write_text("mine")
    result = cli("demo", "--dir", ".")
    assert "identical" in result.out and kernel_name() in result.out
    (root,) = Path().glob("ecstore-demo-*")
    assert (root / "copy.bin").read_bytes() == (root / "original.bin").read_bytes()
    assert len(list(root.glob("node*"))) == 4
    assert Path("node0").read_text() == "mine"
    assert not home.exists()


def test_the_demo_fails_on_a_wrong_byte(cli, monkeypatch):
    get = ECStoreFileSystem._get_file

    async def spoil(fs, source, target):
        await get(fs, source, target)
        data = bytearray(Path(target).read_bytes())
        data[-1] ^= 1
        Path(target).write_bytes(data)

    monkeypatch.setattr(ECStoreFileSystem, "_get_file", spoil)
    monkeypatch.setattr("tempfile.tempdir", os.getcwd())
    result = cli("demo", status=1)
    assert "differs" in result.err and "identical" not in result.out
    assert os.listdir() == []


def test_init_says_what_the_pool_survives(cli):
    result = cli("init", "ecstore://p", "a?domain=x", "b?domain=x", "c")
    assert "survives losing 1 of 3 nodes, or 0 of 2 domains" in result.out
    assert "too many nodes are in 'x'" in result.err
    assert "3 nodes are on one disk" in result.err
    assert cli("init", "q", "d", "e", "--json").json["code"] == "rs:k=1,m=1"
    assert cli("ls").out == "ecstore://p/\necstore://q/\n"


@pytest.mark.parametrize(
    "rest", ["a a", "a b --code rs:k=4,m=2", "a b --keep-versions 30", "a b?domian=x"]
)
def test_a_bad_init_makes_nothing(cli, rest):
    assert cli("init", "p", *rest.split(), status=1).err.count("\n") == 1
    assert os.listdir() == []
    assert cli("ls").out == ""


def test_attach_recovers_a_lost_definition(cli, disks, home):
    disks.fs.pipe_file("vault/f", b"kept")
    (home / "vault.toml").unlink()
    assert "ecstore attach" in cli("cat", "vault/f", status=1).err
    cli("attach", "vault", *disks.nodes[:2:-1])
    assert cli("cat", "vault/f").raw == b"kept"


def test_status_follows_the_nodes(cli, disks):
    assert "6 of 6 nodes online" in cli("status", "ecstore://vault/").out
    disks.unplug(0)
    assert f"node replace vault {disks.nodes[0]} NEW" in cli("status", "vault", status=3).out
    disks.unplug(1, 2, 3)
    report = cli("status", "vault", "--json", status=4).json
    assert report["readable"] is False and "allow_stale=True" in report["advice"][-1]
    assert "ecstore attach vault" in report["advice"][0]
    disks.unplug(4, 5)
    assert "0 of 6" in cli("status", "vault", status=4).out
    cli("status", "vault/dir", status=2)


def test_status_repeats_that_a_tolerance_was_only_sampled(cli, disks, monkeypatch):
    assert "sample" not in cli("status", "vault").out
    cli("init", "p", *"abcdef", "--code", "lrc:k=3,l=2,g=1")
    assert "sample" not in cli("status", "p").out
    monkeypatch.setattr("ecstore.coding.losses.MAX_PATTERNS", 5)  # as for a far larger code
    assert "any 2 losses rests on a sample" in cli("status", "p").out


def test_looking_at_files(cli, disks):
    disks.fs.pipe({"vault/d/big": noise(50_000), "vault/a b": b"123"})
    assert cli("ls", "vault").out == "ecstore://vault/a b\necstore://vault/d/\n"
    assert cli("ls", "-r", "vault").out == "ecstore://vault/a b\necstore://vault/d/big\n"
    assert cli("ls", "-l", "vault/d").out.split()[0] == "50000"
    assert cli("ls", "vault/d", "--json").json == disks.fs.ls("vault/d")
    assert cli("du", "vault", "--json").json == {"name": "vault", "size": 50_003, "objects": 2}
    assert cli("du", "vault/d").out.startswith("50000 ")
    facts = cli("stat", "vault/d/big", "--json").json
    assert facts == disks.fs.describe("vault/d/big")
    assert facts["blake3"] in cli("stat", "vault/d/big").out
    assert "directory" in cli("stat", "vault/d").out
    for command in (["ls"], ["ls", "-r"], ["du"], ["stat"], ["cat"], ["versions"]):
        assert "No such file" in cli(*command, "vault/nope", status=1).err
        assert "ecstore://POOL/PATH" in cli(*command, "/vault", status=2).err


def test_too_few_nodes_is_an_error_unless_stale_will_do(cli, disks):
    disks.fs.pipe_file("vault/f", b"small")
    disks.unplug(0, 1, 2, 3)
    result = cli("ls", "vault", status=1)
    assert all(str(node) in result.err for node in disks.nodes[:4])
    assert (result.out, result.err.count("\n")) == ("", 2)
    result = cli("cat", "vault/f", "--allow-stale")
    assert result.raw == b"small" and "warning" in result.err


def test_versions_and_restore(cli):
    cli("init", "p", "a", "b", "--keep-versions", "30d")
    for text in ("first", "second"):
        Path("f").write_text(text)
        cli("cp", "f", "ecstore://p")
    cli("rm", "ecstore://p/f")
    assert "deleted" in cli("versions", "p/f").out
    oldest = cli("versions", "p/f", "--json").json[-1]["version"]
    cli("restore", "p/f")
    assert cli("cat", "p/f").out == "second"
    assert cli("restore", "p/f", oldest, "--json").json["size"] == 5
    assert cli("cat", "p/f").out == "first"


def test_codes_and_explain(cli):
    assert {"rs", "clay", "lrc", "secure"} <= {c["name"] for c in cli("codes", "--json").json}
    assert "clay:k=" in cli("codes").out
    assert "0.625" in cli("explain", "clay:k=4,m=2").out
    assert "1,568 of 1,820" in cli("explain", "lrc:k=12,l=2,g=2").out
    assert cli("explain", "rs:k=4,m=2", "--json").json["overhead"] == 1.5
    certified = cli("explain", "rs:k=4,m=2+secure:nodes=1", "--certify").out
    assert "nothing leaks to any 1 node" in certified and "exhaustive" in certified
    assert "bad code spec" in cli("explain", "rs:k=0", status=1).err
