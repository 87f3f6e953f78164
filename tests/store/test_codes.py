"""Codes kept in the pool, and secrets kept from its nodes."""

import json
import os
import subprocess
import sys

import pytest
from blake3 import blake3

import ecstore
from tests.support.pools import Disks, flip, noise

SECURE = "rs:k=4,m=2+secure:nodes=1"
DATA = noise(300_000)
PLUGIN = """
from ecstore.coding import Design, codec

@codec(example="parity:k=3")
def parity(k: int):
    "One XOR."
    design = Design(n=k + 1, k=k)
    design.define([k], [[1] * k], range(k))
    return design
"""


def python(source, **environment):
    result = subprocess.run(
        [sys.executable, "-c", source], env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_a_code_outlives_its_plugin(disks, tmp_path):
    site = tmp_path / "site"
    source = tmp_path / "plugin"
    source.mkdir()
    (source / "pyproject.toml").write_text(
        '[project]\nname = "parity-codec"\nversion = "1"\n'
        '[project.entry-points."ecstore.codecs"]\nparity = "parity_codec:parity"\n'
    )
    (source / "parity_codec.py").write_text(PLUGIN)
    install = [
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        site,
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    python(
        "import fsspec; fsspec.filesystem('ecstore')"
        ".pipe_file('vault/a', bytes(range(256)) * 999, code='parity:k=5')",
        PYTHONPATH=str(site),
    )
    with pytest.raises(ValueError, match="unknown codec 'parity'"):
        ecstore.get_code("parity:k=5")
    node = disks.node_of("a", 1)
    disks.unplug(node)
    assert disks.fs.cat_file("vault/a") == bytes(range(256)) * 999
    disks.plug_in(node)
    disks.shard("a", 1).unlink()
    assert disks.fs.repair("vault").repaired == ["vault/a"]


def test_galois_is_not_imported_once_the_pool_holds_the_code(disks):
    specs = ["clay:k=4,m=2", "lrc:k=3,l=2,g=1", SECURE, "clay:k=4,m=2+secure:nodes=1"]
    for spec in specs:
        disks.fs.pipe_file("vault/first", DATA, code=spec)
    python(f"""
import fsspec, glob, os, sys
fs = fsspec.filesystem("ecstore")
for spec in {specs}:
    fs.pipe_file("vault/a", b"x" * 99999, code=spec)
    os.unlink(glob.glob(f"{disks.nodes[0]}/data/{{fs.info('vault/a')['version']}}/*")[0])
    assert fs.cat_file("vault/a") == b"x" * 99999
    assert fs.repair("vault").exit_status == 0
assert not {{"galois", "boto3"}} & set(sys.modules)
""")


def test_a_secure_code_is_certified_before_its_first_use(disks, monkeypatch):
    def refuse(code):
        raise ValueError("it leaks")

    monkeypatch.setattr("ecstore.coding.certify.certify", refuse)
    before = disks.snapshot()
    with pytest.raises(ValueError, match="it leaks"):
        disks.fs.pipe_file("vault/a", b"x", code=SECURE)
    assert disks.snapshot() == before


def test_one_good_copy_of_a_code_is_enough(disks):
    disks.fs.pipe_file("vault/a", DATA, code="clay:k=4,m=2")
    for copy in disks.files("codes/*")[:-2]:
        flip(copy, -1)
    assert disks.client().cat_file("vault/a") == DATA


@pytest.mark.parametrize("size", [0, 20, 300_000])
def test_a_node_holds_nothing_that_the_secret_determines(disks, size):
    secret = (b"attack at dawn. " * 20_000)[:size]
    disks.fs.pipe({"vault/a": secret, "vault/b": secret}, code=SECURE)
    digest = blake3(secret)
    for content in disks.snapshot().values():
        for telltale in (b"at dawn", digest.digest()[:8], digest.hexdigest()[:16].encode()):
            assert telltale not in content
    first, second = ({disks.shard(name, i).read_bytes()[:8] for i in range(6)} for name in "ab")
    assert not first & second
    # No footer, so no node learns another's digest.
    width = -(-min(size + 32, 3 * 65536) // 3)
    assert disks.shard("a", 0).stat().st_size == width + 8 * -(-width // 4096)
    header = json.loads(disks.manifests("a")[0].read_bytes().split(b"\n")[1])
    assert "digest" not in header
    assert disks.fs.describe("vault/a")["blake3"] == digest.hexdigest()


@pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")
def test_copies_moves_and_appends_stay_secret(disks, tmp_path):
    fs = disks.fs
    ecstore.create_pool("wide", [tmp_path / f"wide{i}" for i in range(6)])
    fs.pipe_file("vault/a", b"secret", code=SECURE)
    fs.cp("vault/a", "vault/linked")
    fs.cp("vault/a", "wide/a")
    with fs.open("vault/a", "ab") as file:
        file.write(b" and more")
    disks.unplug(0)
    fs.mv("vault/a", "vault/streamed")
    for path in ("vault/linked", "wide/a", "vault/streamed"):
        assert fs.describe(path)["code"] == ecstore.get_code(SECURE).spec
    fs.cp("vault/linked", "vault/plain", code="rs:k=4,m=2")
    assert fs.describe("vault/plain")["code"] is None


def test_a_secret_is_not_copied_to_a_pool_that_cannot_keep_it(disks, tmp_path):
    ecstore.create_pool("narrow", [f"{tmp_path}/narrow{i}?domain={i % 3}" for i in range(6)])
    disks.fs.pipe_file("vault/a", b"secret", code=SECURE)
    with pytest.raises(ValueError, match="would hold 2"):
        disks.fs.cp("vault/a", "narrow/a")
    assert disks.fs.find("narrow") == []


def test_a_pool_can_default_to_a_secure_code(tmp_path):
    disks = Disks(tmp_path, code=SECURE)
    disks.fs.write_text("vault/a", "attack at dawn")
    assert not any(b"dawn" in content for content in disks.snapshot().values())
    disks.unplug(0, 1)
    assert disks.client().read_text("vault/a") == "attack at dawn"
