"""One client's connection to one pool."""

import errno
from collections import Counter
from copy import copy
from dataclasses import replace

from ecstore.store.cluster.members import Members
from ecstore.store.codes import Codes
from ecstore.store.damage import DamageLog
from ecstore.store.definition import Definition, describe_pool
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.past import Past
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
        self._open_catalog()
        self.codes = Codes(self.name, self.members, self.runtime)
        self.degraded_reads = 0
        self.missed_writes: Counter[str] = Counter()
        """By node name."""
        self.damage = DamageLog()

    def _open_catalog(self) -> None:
        settings, members, runtime = self.settings, self.members, self.runtime
        past = None if settings.at_ns is None else Past(settings.at_ns, self.name, members, runtime)
        self.catalog = Catalog(self.name, members, runtime, settings.allow_stale, past)
        self.recent = Recent(self.catalog, runtime, settings.listings_expiry_time)

    def as_of(self, at_ns: int | None) -> "Pool":
        """The pool as it was then or, with None, as it is. The two have the same `members`."""
        if at_ns == self.settings.at_ns:
            return self
        other = copy(self)
        other.settings = replace(self.settings, at_ns=at_ns)
        other._open_catalog()
        return other

    def require_present(self, path: str = "") -> None:
        """Whatever changes or maintains a pool must see all of its versions."""
        if self.catalog.past:
            problem = "The pool as it was at an earlier time is read-only"
            raise OSError(errno.EROFS, problem, self.catalog.full_path(path))

    def take_definition(self, later: Definition) -> bool:
        """Whether this connection serves for a definition too: one that only follows a change."""
        own, clients = self.definition, self.members.clients
        if later == own:
            return True
        if later.id != own.id or not own.epoch or (later.epoch or 0) <= own.epoch:
            return False
        unknown = [url for url in later.nodes if url not in clients.by_url]
        if unknown and not set(later.nodes).issuperset(own.nodes):
            return False
        self.definition = later
        for url in unknown:
            clients.adopt(url)
        return True

    def pinned(self) -> Definition:
        """A definition by which another process finds this very pool. It must be connected."""
        return replace(self.definition, id=self.members.descriptor.pool_id)

    def current_definition(self) -> Definition:
        """The definition that describes the pool as this client knows it now."""
        members = self.members
        descriptor, nodes = members.descriptor, members.nodes
        if members.clients.awaited(descriptor):  # its epoch would stop the search for them
            return self.pinned()
        urls = [nodes[s.id].driver.url if s.id in nodes else s.url for s in descriptor.slots]
        guessed = [
            s for s in descriptor.slots if s.id in nodes and not members.slot_of(nodes[s.id])
        ]
        if any(nodes[slot.id].driver.url != slot.url for slot in guessed):  # keep the other choices
            urls += [url for url in self.definition.nodes if url not in urls]
        return describe_pool(self.name, descriptor, urls)
