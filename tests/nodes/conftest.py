import uuid
from asyncio import run

import pytest

from ecstore.nodes.urls import open_node
from tests.support.proxy import Proxy
from tests.support.s3 import VALUE


@pytest.fixture
def proxy(rclone_server):
    with Proxy(rclone_server.endpoint) as proxy:
        yield proxy


@pytest.fixture
def bucket():
    return uuid.uuid4().hex


@pytest.fixture
def node(proxy, bucket):
    """An S3 node behind the proxy, which holds the key `v`."""
    node = open_node(proxy.url(bucket, "p"))
    run(node.create())
    run(node.write("v", [VALUE]))
    proxy.log.clear()
    return node
