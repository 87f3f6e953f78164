"""Which nodes lie on one disk of this machine."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ecstore.maintenance.reports import NodeStatus


def shared_disks(nodes: Iterable[NodeStatus]) -> list[list[str]]:
    """The names of nodes on one disk, unless their domain already says that they fail together."""
    disks: dict[object, list[NodeStatus]] = {}
    for node in nodes:
        with suppress(OSError):  # not a directory
            disks.setdefault(_disk_of(node.name), []).append(node)
    shared = [group for group in disks.values() if len({node.domain for node in group}) > 1]
    return [[node.name for node in group] for group in shared]


def _disk_of(path: str) -> object:
    """On Linux, the partitions of a disk count as that disk."""
    device = os.stat(path).st_dev
    if not hasattr(os, "major"):
        return device
    block = os.path.realpath(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")
    return os.path.dirname(block) if os.path.exists(f"{block}/partition") else block
