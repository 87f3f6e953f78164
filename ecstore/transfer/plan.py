"""What a copy, a move or a sync will do, decided before anything is written."""

import pickle
import posixpath
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.store.data.shards import Shards
from ecstore.transfer.endpoints.base import Endpoint, Item, Listing
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.local.walk import join
from ecstore.transfer.transaction import Transaction

_JOBS_PER_CHUNK = 4096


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
    link_group: str | None = None
    """If other names in an upload are hard links to this file."""

    @property
    def name(self) -> str:
        """The target's path under the root."""
        return self.target[len(self.root) :].lstrip("/")


class JobList:
    """It keeps all but the latest compressed, since a million would fill half a gigabyte."""

    def __init__(self, jobs: Iterable[Job] = ()) -> None:
        self._compressed: list[tuple[list[Endpoint | None], bytes]] = []
        self._latest: list[Job] = []
        for job in jobs:
            self.append(job)

    def append(self, job: Job) -> None:
        self._latest.append(job)
        if len(self._latest) == _JOBS_PER_CHUNK:
            data = zlib.compress(pickle.dumps([each[1:] for each in self._latest]), 1)
            self._compressed.append(([each.origin for each in self._latest], data))
            self._latest = []

    def __len__(self) -> int:
        return len(self._compressed) * _JOBS_PER_CHUNK + len(self._latest)

    def __iter__(self) -> Iterator[Job]:
        for origins, data in self._compressed:
            for origin, rest in zip(origins, pickle.loads(zlib.decompress(data)), strict=True):
                yield Job(origin, *rest)
        yield from self._latest


@dataclass
class Plan:
    destination: Endpoint
    moving: bool = False
    code: str | None = None
    mode: str = "overwrite"
    version_id: str | None = None
    transaction: Transaction | None = None
    recursive: bool = False
    """Without it, a link is not put on a disk, where a caller that wants a file would follow it."""
    keep: Keep | None = None
    """Set for an archive copy, which keeps times, modes and hard links."""
    jobs: JobList = field(default_factory=JobList)
    link_groups: dict[str, str] = field(default_factory=dict)
    """By path in the pool, those of an upload's files that are hard links to each other."""
    folders: list[Job] = field(default_factory=list)
    """One for each folder that has a record. They are not counted as files."""
    emptied: list[Job] = field(default_factory=list)
    """Recorded folders that a move takes the files from, without making their like."""
    refused: list[OSError] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)
    moved_folders: dict[str, set[str]] = field(default_factory=dict)
    """Each local folder that is being moved, with those in it that hold its files."""

    def add(self, origin: Endpoint, top: str, found: Listing, root: str, *, inside: bool) -> None:
        """Add what is at and under `top`, which becomes `root` or goes `inside` that."""
        base = join(root, self.respell(origin, posixpath.basename(top))) if inside else root
        for jobs, items in (self.jobs, found.files), (self.folders, found.records):
            for path, item in items.items():
                target = join(base, self.respell(origin, path[len(top) :].lstrip("/")))
                jobs.append(Job(origin, path, target, root, item))

    def respell(self, origin: Endpoint, name: str) -> str:
        """A name of the origin's, as the destination spells it."""
        return self.destination.own_name(origin.stored_name(name))
