import uuid

import pytest

from ecstore.nodes import walk
from ecstore.nodes.urls import open_node
from ecstore.testing.memory import FaultyNode, MemoryNode
from ecstore.testing.nodes import NodeContract


class TestLocal(NodeContract):
    many_keys = 250

    @pytest.fixture
    def node(self, tmp_path, monkeypatch):
        monkeypatch.setattr(walk, "PAGE_ENTRIES", 37)
        return open_node(tmp_path / "disk" / "node")


class TestMemory(NodeContract):
    @pytest.fixture
    def node(self):
        return MemoryNode(page_size=70, seed=1, exists=False)


class TestFaultyWithoutFaults(NodeContract):
    @pytest.fixture
    def node(self):
        return FaultyNode(MemoryNode(exists=False))


class TestS3(NodeContract):
    @pytest.fixture
    def node(self, s3_server):
        return open_node(s3_server.url(uuid.uuid4().hex, "Some prefix/é+1"))


class TestRclone(NodeContract):
    @pytest.fixture
    def node(self, rclone_server):
        return open_node(rclone_server.url(uuid.uuid4().hex))
