import uuid

import pytest

from ecstore.nodes import paging
from ecstore.nodes.s3 import bucket as s3_bucket
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import NodeContract
from tests.support.memory import FaultyNode, MemoryNode


class TestLocal(NodeContract):
    many_keys = 250

    @pytest.fixture
    def node(self, tmp_path, monkeypatch):
        monkeypatch.setattr(paging, "PAGE_ENTRIES", 37)
        return open_node(tmp_path / "disk" / "node")


class TestMemory(NodeContract):
    @pytest.fixture
    def node(self):
        return MemoryNode(page_size=70, seed=1, exists=False)


class TestFaultyWithoutFaults(NodeContract):
    @pytest.fixture
    def node(self):
        return FaultyNode(MemoryNode(exists=False))


class SmallPages(NodeContract):
    many_keys = 70

    @pytest.fixture(autouse=True)
    def small_pages(self, monkeypatch):
        monkeypatch.setattr(s3_bucket, "PAGE_KEYS", 17)
        monkeypatch.setattr(s3_bucket, "DELETE_BATCH", 30)


class TestS3(SmallPages):
    @pytest.fixture
    def node(self, s3_server, request):
        # A new bucket is slow on SeaweedFS, so only the tests of `create` get one.
        name = uuid.uuid4().hex
        bucket = name if "create" in request.node.name else "contract"
        return open_node(s3_server.url(bucket, f"Some prefix/é+{name}"))


class TestRclone(SmallPages):
    @pytest.fixture
    def node(self, rclone_server):
        return open_node(rclone_server.url(uuid.uuid4().hex))
