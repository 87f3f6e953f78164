"""What a copy, a move or a sync will do, decided before anything is written."""

import posixpath
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.store.data.shards import Shards
from ecstore.transfer.endpoints.base import Endpoint, Item
from ecstore.transfer.local.walk import join
from ecstore.transfer.transaction import Transaction


class Job(NamedTuple):
    origin: Endpoint | None
    """None if the job may go to a worker, since an endpoint holds connections."""
    source: str
    target: str
    root: str
    """The target that the caller named: `target` itself, or a folder above it."""
    item: Item
    existing: Item | None = None
    """What the target has under this name, if it was listed."""
    shards: Shards | None = None
    """Those of the existing version. None if they are still to be listed."""

    @property
    def name(self) -> str:
        """The target's path under the root."""
        return self.target[len(self.root) :].lstrip("/")


@dataclass
class Plan:
    destination: Endpoint
    moving: bool = False
    code: str | None = None
    mode: str = "overwrite"
    version_id: str | None = None
    transaction: Transaction | None = None
    jobs: list[Job] = field(default_factory=list)
    refused: list[OSError] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)
    moved_folders: dict[str, set[str]] = field(default_factory=dict)
    """Each local folder that is being moved, with those in it that hold its files."""

    def add(
        self, origin: Endpoint, top: str, files: Mapping[str, Item], root: str, *, inside: bool
    ) -> None:
        """Add the files at and under `top`, which becomes `root` or goes `inside` that."""
        base = join(root, self.respell(origin, posixpath.basename(top))) if inside else root
        for file, item in files.items():
            target = join(base, self.respell(origin, file[len(top) :].lstrip("/")))
            self.jobs.append(Job(origin, file, target, root, item))

    def respell(self, origin: Endpoint, name: str) -> str:
        """A name of the origin's, as the destination spells it."""
        return self.destination.own_name(origin.stored_name(name))
