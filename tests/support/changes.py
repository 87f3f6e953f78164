"""What tests of changing pools share."""

import shutil
from contextlib import suppress

import pytest

from ecstore.maintenance.membership import paxos
from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.urls import open_node
from ecstore.store.cluster import identity
from tests.support.pools import noise

FILES = {"vault/a": noise(300_000), "vault/d/tiny": b"x"}


def store_loose(fs):
    for path, data in FILES.items():
        fs.pipe_file(path, data)


@pytest.fixture
def short_trust(monkeypatch):
    for module in (identity, paxos):
        monkeypatch.setattr(module, "TRUST_SECONDS", 0.02)


def more_nodes(disks, count):
    """Places beside the others, which `disks` then counts as nodes."""
    start = len(disks.nodes)
    disks.nodes += [disks.nodes[0].with_name(f"node{start + i}") for i in range(count)]
    return disks.nodes[start:]


def elsewhere(disks, home, name="other", **options):
    """A client on another machine, with a copy of the definition as it is now."""
    return disks.client(home=str(shutil.copytree(home, home.with_name(name))), **options)


def voters(fs):
    return [node.slot for node in fs.status("vault").nodes if node.voter]


def holders(disks, pattern):
    return [i for i, node in enumerate(disks.nodes) if any(f.is_file() for f in node.glob(pattern))]


class KilledError(Exception):
    pass


def killed(disks, work, is_last):
    """Whether `work(fs)` was cut short, at the first write or delete for which `is_last(key)`."""
    fs, dead = disks.client(), []

    async def intercept(operation, key):
        if dead or (operation in ("write", "copy", "delete") and is_last(key)):
            dead.append(key)
            raise KilledError

    fs._client.runtime.open_node = lambda *args: FaultyNode(open_node(*args), intercept)
    with suppress(KilledError):
        work(fs)
    return bool(dead)


def at_write(number, prefix=""):
    """For `killed`: the write with this number, from 0, among those under a prefix."""
    counted = iter(range(10**9))
    return lambda key: key.startswith(prefix) and next(counted) == number
