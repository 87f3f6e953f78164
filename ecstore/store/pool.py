"""One client's connection to one pool."""

from collections import Counter
from dataclasses import replace

from ecstore.store.cluster.members import Members
from ecstore.store.codes import Codes
from ecstore.store.damage import DamageLog
from ecstore.store.definition import Definition
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.recent import Recent
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util.tasks import Budget


class Memory:
    """The memory budget, in two halves that are always claimed in this order."""

    def __init__(self, size: int) -> None:
        self.buffers = Budget(size // 2)
        """Segments being read from a source or written to a target."""
        self.shards = Budget(size // 2)
        """Segments being coded, and their shards on the way to or from nodes."""


class Pool:
    """Belongs to one event loop. Making one does no I/O."""

    def __init__(
        self,
        definition: Definition,
        settings: Settings | None = None,
        runtime: Runtime | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.definition = definition
        self.name = definition.name
        self.settings = settings or Settings()
        self.runtime = runtime or Runtime()
        self.memory = memory or Memory(int(self.settings.memory_budget))
        self.members = Members(definition, self.settings, self.runtime)
        self.records = self.members.records
        self.catalog = Catalog(self.name, self.members, self.runtime, self.settings.allow_stale)
        self.recent = Recent(self.catalog, self.runtime, self.settings.listings_expiry_time)
        self.codes = Codes(self.name, self.members, self.runtime)
        self.degraded_reads = 0
        self.missed_writes: Counter[str] = Counter()
        """By node name."""
        self.damage = DamageLog()

    def pinned(self) -> Definition:
        """A definition by which another process finds this very pool. It must be connected."""
        return replace(self.definition, id=self.members.descriptor.pool_id)
