"""Keeps transfers and mounts out of the folders that hold nodes, and those named by a slip."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from ecstore.errors import UsageError
from ecstore.nodes.urls import open_node
from ecstore.store.definition import Definition

Guarded = Mapping[str, str]
"""Folders that are ecstore's own, by real path, and what each is."""


def node_folders(pools: Iterable[Definition]) -> dict[str, str]:
    found = {}
    for definition in pools:
        for url in definition.nodes:
            with suppress(ValueError, ImportError):  # another pool's missing driver stops nothing
                scheme, *parts = (node := open_node(url)).location()
                if scheme == "file":
                    found[os.path.join(*parts)] = f"the node {node.name} of {definition.name}"
    return found


def refuse_pool_lookalike(path: str, separators: str, pools: Collection[str]) -> None:
    """Refuse `POOL/PATH` or rclone's `POOL:PATH` as a local path, unless its first part exists."""
    if os.path.splitdrive(path)[0] or os.path.lexists(path.partition("/")[0]):
        return
    for separator in separators:
        pool, found, rest = path.partition(separator)
        if found and pool in pools:
            url = f"ecstore://{pool}/{rest.lstrip('/')}"
            raise UsageError(f"write {url} for the pool, or ./{path} for a local path")


def keep_out(path: str | Path, guarded: Guarded, *, may_hold: bool = False) -> None:
    """Refuse a path in a guarded folder and, unless it `may_hold` them, one above such a folder."""
    real = os.path.join(os.path.normcase(os.path.realpath(path)), "")
    for folder, what in guarded.items():
        folder = os.path.join(os.path.normcase(folder), "")
        if real.startswith(folder) or (not may_hold and folder.startswith(real)):
            raise ValueError(f"{path} overlaps {what}; choose another path")
