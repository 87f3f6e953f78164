"""fsspec's own suite: on striped files with both kinds of node, and on inline files."""

import posixpath
from asyncio import run
from dataclasses import replace

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.tests import abstract
from packaging.version import Version

import ecstore
from ecstore.format.records import MAX_INLINE_BYTES
from ecstore.nodes.urls import open_node
from tests.packaging.floors import FLOORS
from tests.support.pools import new_fs, noise

PADDING = noise(MAX_INLINE_BYTES + 1)


@pytest.fixture(scope="module", params=["inline", "directories", "s3"])
def kind(request):
    return request.param


def padded(fs, kind):
    """The suite makes its files with `touch`, and an empty file has no shards."""
    if kind != "inline":
        fs.touch = lambda path: fs.pipe_file(path, PADDING)
    return fs


@pytest.fixture(scope="module")
def shared_fs(request, kind, tmp_path_factory):
    root = tmp_path_factory.mktemp("abstract")
    if kind == "s3":
        server = request.getfixturevalue("busy_server")
        nodes = [f"{server.url('shared', f'{root.name}/{i}')}&domain={i}" for i in range(3)]
    else:
        nodes = [root / str(i) for i in range(3)]
    ecstore.create_pool("vault", nodes, "rs:k=2,m=1", home=root / "home")
    fs = new_fs(home=str(root / "home"))
    if kind != "inline":  # for the cases that write a few bytes of their own
        fs._client.settings = replace(fs._client.settings, inline_size=0)
    return padded(fs, kind)


def read_only(scenario):
    """fsspec makes a source tree for each case. No case may change it, so one serves them all."""

    @pytest.fixture(scope="module")
    def tree(shared_fs):
        build = getattr(abstract.AbstractFixtures(), scenario)
        source = build(shared_fs, posixpath.join, f"vault/{scenario}")
        planted = shared_fs.find(source, detail=True)
        yield source
        assert shared_fs.find(source, detail=True) == planted
        shared_fs.rm(source, recursive=True)

    return tree


bulk_tree = read_only("_bulk_operations_scenario_0")
glob_tree = read_only("_glob_edge_cases_files")


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, shared_fs):
        return shared_fs

    @pytest.fixture
    def local_fs(self, kind):
        return padded(LocalFileSystem(auto_mkdir=True, skip_instance_cache=True), kind)

    @pytest.fixture
    def local_target(self, kind, tmp_path):
        """The cases only look for names, so the bytes that they download are compared here."""
        target = tmp_path / "target"
        yield str(target)
        contents = {file.read_bytes() for file in target.rglob("*") if file.is_file()}
        assert contents <= {b"" if kind == "inline" else PADDING, *(b"%d" % i for i in range(10))}

    @pytest.fixture
    def fs_path(self, prefix):
        return f"vault/{prefix}"

    @pytest.fixture
    def fs_bulk_operations_scenario_0(self, bulk_tree):
        return bulk_tree

    @pytest.fixture
    def fs_glob_edge_cases_files(self, glob_tree):
        return glob_tree

    @pytest.fixture
    def fs_join(self):
        return posixpath.join

    @pytest.fixture
    def supports_empty_directories(self):
        return False


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


# The oldest fsspec that ecstore supports lacks these two suites. Any other must have them.
if Version(fsspec.__version__) > Version(FLOORS["fsspec"]):

    class TestOpen(abstract.AbstractOpenTests, Fixtures):
        pass

    class TestPipe(abstract.AbstractPipeTests, Fixtures):
        pass


class TestTheFixtures(Fixtures):
    def test_files_have_a_shard_on_each_node_unless_inline(
        self, fs, kind, bulk_tree, fs_target, local_bulk_operations_scenario_0
    ):
        fs.put(f"{local_bulk_operations_scenario_0}/file1", f"{fs_target}/put")
        fs.cp(f"{bulk_tree}/file1", f"{fs_target}/copied")
        fs.pipe_file(f"{fs_target}/piped", b"1")
        files = fs.find(bulk_tree, detail=True) | fs.find(fs_target, detail=True)
        assert len(files) == 8
        for node in fs.status("vault").nodes:
            held = {each.key.split("/")[1] for each in run(open_node(node.url).list("data/")).keys}
            assert {file["version"] in held for file in files.values()} == {kind != "inline"}
