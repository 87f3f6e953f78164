"""What an examination of one version starts from, and what it finds."""

from copy import copy
from dataclasses import dataclass, field

from ecstore.errors import DataLossError, StorageError
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.maintenance.reports import Fault
from ecstore.store.data.shards import Faults, Shards
from ecstore.store.pool import Pool
from ecstore.store.read import verdict


@dataclass(frozen=True)
class ListedVersion:
    """One version, as the nodes' listings showed it."""

    folder: str
    entry: Entry
    current: bool
    online: frozenset[int]
    copies: dict[int, int]
    """The size of its manifest on each slot that has it."""
    shards: Shards | None
    """None if they are still to be listed."""
    deep: bool = False


@dataclass
class Readability:
    """Whether a version can be read, and if not, why."""

    failure: StorageError | None = None
    superseded: bool = False
    """It was replaced or deleted meanwhile, so nothing about it matters."""

    @property
    def lost(self) -> bool:
        return isinstance(self.failure, DataLossError)

    def fail(self, error: StorageError) -> None:
        """One part that is lost outweighs any that are only unavailable."""
        if self.failure is None or (isinstance(error, DataLossError) and not self.lost):
            self.failure = copy(error)  # without its frames, which hold whole segments

    async def judge(self, pool: Pool, version: ListedVersion, path: str) -> None:
        if self.failure and not self.superseded:
            found = await verdict.judge(pool, version.folder, version.entry, self.failure, path)
            self.failure, self.superseded = copy(found), found is None


@dataclass
class Health:
    version: ListedVersion
    path: str
    manifest: Manifest | None = None
    faults: list[Fault] = field(default_factory=list)
    shards: dict[int, Faults] = field(default_factory=dict)
    """By segment, what is wrong with each shard that is not known to be whole."""
    bad_copies: set[int] = field(default_factory=set)
    spare: int = 0
    """About how many more losses it survives."""
    weak: bool = False
    readability: Readability = field(default_factory=Readability)
    error: str | None = None
    offline: dict[str, str] = field(default_factory=dict)
    """The nodes that stopped answering while it was examined, and why."""
