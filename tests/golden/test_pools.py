"""Pools that an earlier release wrote must read and repair for good."""

import json
import pickle
import tarfile
import tomllib
from pathlib import Path

import fsspec
import pytest
from blake3 import blake3

from ecstore.coding.kernel import available_kernels
from tests.format import plain_reader
from tests.golden.make import POOLS, RECIPES, make
from tests.support.pools import new_fs

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


class Golden:
    def __init__(self, name, root):
        with tarfile.open(POOLS / f"{name}.tar.xz") as tar:
            tar.extractall(root, filter="data")
        self.root, self.nodes = root, sorted(root.iterdir())
        index = json.loads((POOLS / f"{name}.json").read_text())
        self.files, self.deleted, self.kept = index["files"], index["deleted"], index["kept"]

    def client(self):
        return new_fs(pools={"golden": list(map(str, self.nodes))}, auto_repair=False)

    def read_with(self, fs):
        contents = fs.cat_ranges([f"golden/{path}" for path in self.files], None, None)
        return dict(zip(self.files, (blake3(each).hexdigest() for each in contents), strict=True))

    def remove_shards(self):
        """Of each segment the first, and the last too if it has more than three."""
        segments = {}
        for file in self.root.glob("*/data/*/*"):
            segments.setdefault((file.parent.name, file.stem), {})[int(file.suffix[1:])] = file
        doomed = [shards[0] for shards in segments.values()]
        doomed += [shards[max(shards)] for shards in segments.values() if len(shards) > 3]
        removed = {file: file.read_bytes() for file in doomed}
        for file in doomed:
            file.unlink()
        return removed


@pytest.fixture(scope="module", params=RECIPES)
def golden(request, tmp_path_factory):
    return Golden(request.param, tmp_path_factory.mktemp(request.param))


def test_it_is_whole_and_holds_what_its_index_says(golden):
    fs = golden.client()
    assert fs.find("golden") == sorted(f"golden/{path}" for path in golden.files)
    assert golden.read_with(fs) == golden.files
    assert [path for path in golden.deleted if not fs.versions(f"golden/{path}")[0].deleted] == []
    report = fs.scrub("golden", deep=True)
    assert (report.objects, report.damage, report.lost) == (len(golden.files), [], [])


def test_the_plain_reader_recovers_it_with_a_node_missing(golden):
    pool = plain_reader.Pool(golden.nodes[1:])
    assert {path: blake3(pool.read(path)).hexdigest() for path in pool.paths()} == golden.files


@pytest.mark.parametrize("kernel", available_kernels())
def test_every_kernel_reads_it_degraded_and_repairs_it_exactly(golden, kernel, monkeypatch):
    monkeypatch.setenv("ECSTORE_KERNEL", kernel)
    removed = golden.remove_shards()
    fs = golden.client()
    assert golden.read_with(fs) == golden.files
    assert fs.stats()["degraded_reads"] > 0
    report = fs.repair("golden")
    assert (report.degraded, report.lost) == ([], [])
    assert {file: file.read_bytes() for file in removed} == removed


def test_kept_versions_can_be_restored(tmp_path):
    golden = Golden("history", tmp_path)
    fs = golden.client()
    assert len(golden.kept) == 2
    for path, (version, digest) in golden.kept.items():
        fs.restore(f"golden/{path}", version=version)
        assert blake3(fs.cat_file(f"golden/{path}")).hexdigest() == digest


def test_what_the_first_release_pickled_still_loads(tmp_path):
    """The pickles are in protocol 0, which is text, so that ROOT can stand for the nodes' place."""
    golden = Golden("codecs", tmp_path)
    text = (POOLS.parent / "pickles.json").read_text().replace("ROOT", tmp_path.as_posix())
    saved = json.loads(text)
    from_json = fsspec.AbstractFileSystem.from_json(saved.pop("json"))
    loaded = {name: pickle.loads(each.encode("latin-1")) for name, each in saved.items()}
    content = loaded["filesystem"].cat_file("golden/clay")
    assert blake3(content).hexdigest() == golden.files["clay"]
    assert from_json.cat_file("golden/clay") == loaded["mapper"]["clay"] == content
    with loaded["file"] as file:
        assert file.read() == content[10:]
    assert (loaded["code"].spec, loaded["code"].n) == ("rs:k=2,m=1", 3)


def test_every_built_in_codec_is_in_a_golden_pool():
    used = set()
    for archive in POOLS.glob("*.tar.xz"):
        with tarfile.open(archive) as tar:
            for member in tar:
                if member.name.startswith("node00/codes/"):
                    spec = json.loads(tar.extractfile(member).read().split(b"\n")[2])["spec"]
                    used |= {part.partition(":")[0] for part in spec.split("+")}
    assert set(PROJECT["entry-points"]["ecstore.codecs"]) - used == set()


@pytest.mark.parametrize("name", RECIPES)
def test_a_golden_pool_is_not_made_again(name):
    with pytest.raises(FileExistsError, match="never made again"):
        make(name)
