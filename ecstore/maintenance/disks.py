"""Where nodes lie on this machine: the folders to keep out of, and the disks that they share."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from ecstore.maintenance.reports import NodeStatus
from ecstore.nodes.urls import open_node
from ecstore.store.definition import Definition

Fences = Mapping[str, str]
"""Folders that are ecstore's own, by real path, and what each is."""


def node_folders(pools: Iterable[Definition]) -> dict[str, str]:
    found = {}
    for definition in pools:
        for node in map(open_node, definition.nodes):
            scheme, *parts = node.location()
            if scheme == "file":
                found[os.path.join(*parts)] = f"the node {node.name} of {definition.name}"
    return found


def keep_out(path: str | Path, fences: Fences, *, may_hold: bool = False) -> None:
    """Refuse a path in a fenced folder and, unless it `may_hold` them, one above such a folder."""
    real = Path(os.path.normcase(os.path.realpath(path)))
    for folder, what in fences.items():
        if real.is_relative_to(folder) or (not may_hold and Path(folder).is_relative_to(real)):
            raise ValueError(f"{path} overlaps {what}; choose another path")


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
