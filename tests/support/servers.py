"""Real S3 servers, shared by the whole run. Give each test a bucket or prefix of its own.

`s3_server` and `s3_cluster` are the fixtures that users get. A test that kills or freezes a server
calls `start()` on it, or on its cluster, before it ends.
"""

import pytest

from ecstore.testing.servers import S3Server

pytest_plugins = ["ecstore.testing.fixtures"]


@pytest.fixture(scope="session")
def rclone_server(tmp_path_factory):
    from ecstore.testing.fixtures import serve  # pytest must be the first to import a plugin

    yield from serve(tmp_path_factory, lambda directory: S3Server("rclone", directory))


@pytest.fixture(scope="session")
def busy_server(request, thorough):
    """For tests that make thousands of requests. Each costs rclone a third of SeaweedFS's time."""
    return request.getfixturevalue("s3_server" if thorough else "rclone_server")
