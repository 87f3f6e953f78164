"""Real S3 servers, shared by the whole run. Give each test a bucket or prefix of its own.

A test that kills or freezes a server calls `start()` on it, or on its cluster, before it ends.
"""

import shutil

import pytest

from ecstore.testing.servers import Cluster, S3Server


def serve(tmp_path_factory, build):
    directory = tmp_path_factory.mktemp("s3")
    with build(directory) as running:
        yield running
    shutil.rmtree(directory)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    yield from serve(tmp_path_factory, lambda directory: S3Server(None, directory))


@pytest.fixture(scope="session")
def rclone_server(tmp_path_factory):
    yield from serve(tmp_path_factory, lambda directory: S3Server("rclone", directory))


@pytest.fixture(scope="session")
def s3_cluster(tmp_path_factory):
    yield from serve(tmp_path_factory, lambda directory: Cluster(6, directory))
