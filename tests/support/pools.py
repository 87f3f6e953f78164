"""Pools of real directories, and the ways in which tests harm them."""

import random
import shutil
import uuid
from dataclasses import replace
from pathlib import Path

import fsspec
import pytest

import ecstore
from ecstore.format import names

SMALL_SHARD = 64 * 1024
SMALL_SEGMENT = 4 * SMALL_SHARD


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def new_fs(shard_size=None, **options):
    """A client that shares nothing with any other, as another process would."""
    fs = fsspec.filesystem("ecstore", skip_instance_cache=True, **options)
    if shard_size:
        fs._client.settings = replace(fs._client.settings, shard_size=shard_size, block_size=4096)
    return fs


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x40
    path.unlink()  # it may be a hard link
    path.write_bytes(data)


class Disks:
    """A pool named `vault`. Its `fs` makes small segments, and repairs only when told to."""

    def __init__(self, root, count=6, code=None, **options):
        self.nodes = [Path(root) / f"node{index}" for index in range(count)]
        self.status = ecstore.create_pool("vault", self.nodes, code, **options)
        self.fs = self.client()

    def client(self, **options):
        return new_fs(**{"shard_size": SMALL_SHARD, "auto_repair": False} | options)

    def unplug(self, *nodes):
        for node in map(self._node, nodes):
            node.rename(node.with_suffix(".away"))

    def plug_in(self, *nodes):
        for node in map(self._node, nodes):
            shutil.rmtree(node, ignore_errors=True)
            node.with_suffix(".away").rename(node)

    def shard(self, path, shard, segment=0):
        version = self.fs.info(f"vault/{path}")["version"]
        (found,) = self.files(f"data/{version}/{segment}.{shard}")
        return found

    def node_of(self, path, shard, segment=0):
        return self.shard(path, shard, segment).parents[2]

    def manifests(self, path):
        return self.files(names.folder_of(path) + "*")

    def files(self, pattern="**/*"):
        return sorted(file for node in self.nodes for file in node.glob(pattern) if file.is_file())

    def snapshot(self):
        return {file: file.read_bytes() for file in self.files()}

    def _node(self, node):
        return self.nodes[node] if isinstance(node, int) else node


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path)


@pytest.fixture
def prefix():
    """A prefix of its own in a shared server's bucket."""
    return uuid.uuid4().hex
