"""Pytest fixtures. Load them with `pytest_plugins = ["ecstore.testing.fixtures"]`."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Generic, TypeVar

import pytest

import ecstore
from ecstore.testing.directories import FaultyDirectory
from ecstore.testing.servers import CLIENT_ENVIRONMENT, Cluster, S3Server

T = TypeVar("T")

_NODES = 6


class ScratchPool(Generic[T]):
    """A new pool, with a filesystem of its own in `fs` and the means to harm it in `nodes`."""

    def __init__(
        self, name: str, nodes: Sequence[T], urls: Sequence[str], code: str | None, home: Path
    ) -> None:
        ecstore.create_pool(name, urls, code, home=home)
        self.name = name
        self.nodes = list(nodes)
        self.fs = ecstore.ECStoreFileSystem(home=str(home), skip_instance_cache=True)

    def url(self, path: str = "") -> str:
        return f"ecstore://{self.name}/{path}"


@pytest.fixture
def ecstore_home(tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch) -> Path:
    """An empty home and dummy AWS keys in place of the user's, for child processes too."""
    home = tmp_path_factory.mktemp("ecstore-home")
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in (CLIENT_ENVIRONMENT | {"ECSTORE_HOME": str(home)}).items():
        monkeypatch.setenv(name, value)
    return home


@pytest.fixture
def ecstore_code() -> str | None:
    """The pools' code. Override it, or parametrize a test by it."""
    return None


@pytest.fixture
def faulty_pool(
    ecstore_home: Path, ecstore_code: str | None, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[ScratchPool[FaultyDirectory]]:
    """A pool on directories that can be taken down, hung, slowed and corrupted.

    It has six, or as many as its code needs.
    """
    root = tmp_path_factory.mktemp("ecstore-nodes")
    count = max(_NODES, ecstore.get_code(ecstore_code).n if ecstore_code else 0)
    nodes = [FaultyDirectory(root / f"node{index}") for index in range(count)]
    pool = ScratchPool("faulty", nodes, [node.url for node in nodes], ecstore_code, ecstore_home)
    yield pool
    for node in nodes:
        node.heal()
    pool.fs.wait_for_repairs()


@pytest.fixture
def s3_pool(
    ecstore_home: Path, ecstore_code: str | None, s3_cluster: Cluster
) -> Iterator[ScratchPool[S3Server]]:
    """A pool on six S3 servers that can be killed, frozen and restarted. All are revived after."""
    s3_cluster.start()
    urls = s3_cluster.urls("ecstore", uuid.uuid4().hex)
    pool = ScratchPool("s3", s3_cluster.servers, urls, ecstore_code, ecstore_home)
    yield pool
    s3_cluster.start()
    pool.fs.wait_for_repairs()


@pytest.fixture(scope="session")
def s3_cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """Six servers for the whole run: MinIO if it is on PATH, and otherwise SeaweedFS."""
    yield from serve(tmp_path_factory, lambda directory: Cluster(_NODES, directory))


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[S3Server]:
    """One such server."""
    yield from serve(tmp_path_factory, lambda directory: S3Server(None, directory))


def serve(
    tmp_path_factory: pytest.TempPathFactory, build: Callable[[Path], AbstractContextManager[T]]
) -> Iterator[T]:
    """The body of a fixture that runs servers, and removes their data afterwards."""
    directory = tmp_path_factory.mktemp("s3")
    with build(directory) as running:
        yield running
    shutil.rmtree(directory)
