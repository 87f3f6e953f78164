"""fsspec's own suite, on both kinds of node."""

import posixpath

import pytest
from fsspec.tests import abstract

import ecstore
from tests.support.pools import new_fs


@pytest.fixture(scope="module", params=["directories", "s3"])
def shared_fs(request, tmp_path_factory, thorough):
    root, code = tmp_path_factory.mktemp("abstract"), None
    if request.param == "s3":
        server = request.getfixturevalue("busy_server")
        # The cases' files are too small to be coded, so more nodes would only repeat each request.
        count, code = (3, None) if thorough else (1, "rs:k=1,m=0")
        nodes = [f"{server.url('shared', f'{root.name}/{i}')}&domain={i}" for i in range(count)]
    else:
        nodes = [root / str(i) for i in range(3)]
    ecstore.create_pool("vault", nodes, code, home=root / "home")
    return new_fs(home=str(root / "home"))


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


# The oldest fsspec that ecstore supports does not have these two suites.
class TestOpen(Fixtures, getattr(abstract, "AbstractOpenTests", object)):
    pass


class TestPipe(Fixtures, getattr(abstract, "AbstractPipeTests", object)):
    pass
