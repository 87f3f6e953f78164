"""Keeps transfers and mounts out of the folders that hold nodes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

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
