import os
import ssl
import tempfile
from contextlib import contextmanager
from pathlib import Path

import ecstore
from tests.support.pools import new_fs

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


@contextmanager
def scratch():
    """A temporary folder that also holds the pools' definitions."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ECSTORE_HOME"] = os.path.join(folder, "home")
        yield Path(folder)


def local_pool(root, code=None):
    nodes = [root / f"node{index}" for index in range(ecstore.get_code(code).n if code else 6)]
    ecstore.create_pool("vault", nodes, code)
    return new_fs(), nodes


def random_bytes(size):
    return b"".join(ssl.RAND_bytes(min(MIB, size - start)) for start in range(0, size, MIB))


def shards_of(data):
    """Pieces as many and as large as the shards of a 4+2 pool, each with its node's number."""
    view = memoryview(data)
    pieces = []
    for start in range(0, len(data), 32 * MIB):
        segment = view[start : start + 32 * MIB]
        width = len(segment) // 4
        pieces += [(node, segment[node % 4 * width :][:width]) for node in range(6)]
    return pieces
