"""fsspec's own suite, on both kinds of node."""

import posixpath

import pytest
from fsspec.tests import abstract

import ecstore
from tests.support.pools import new_fs


@pytest.fixture(scope="module", params=["directories", "s3"])
def shared_fs(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("abstract")
    if request.param == "s3":
        server = request.getfixturevalue("s3_server")
        nodes = [f"{server.url('shared', f'{root.name}/{i}')}&domain={i}" for i in range(3)]
    else:
        nodes = [root / str(i) for i in range(3)]
    ecstore.create_pool("vault", nodes, home=root / "home")
    return new_fs(home=str(root / "home"))


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, shared_fs):
        return shared_fs

    @pytest.fixture
    def fs_path(self, prefix):
        return f"vault/{prefix}"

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
