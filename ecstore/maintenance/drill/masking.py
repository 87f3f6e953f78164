"""A second client of a pool, which cannot write and finds some of the nodes dead."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ecstore.nodes.base import Node, NodeUnreachableError, Timeouts
from ecstore.nodes.faulty import FaultyNode
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime


class Masked(Runtime):
    """`pool` knows nothing that the real one has learned, but borrows its open connections."""

    def __init__(self, real: Pool, names: Collection[str]) -> None:
        super().__init__()
        self.requests = 0
        """Those that reached a node."""
        self._real = real
        self._names = frozenset(names)
        self.pool = Pool(
            real.definition, replace(real.settings, allow_stale=False), self, real.memory
        )
        for url in real.definition.nodes:
            node = self.pool.members.clients.at(url)
            if node.name not in self._names:  # so that `stats` and the progress line count it
                node.traffic = real.members.clients.at(url).traffic

    def open_node(self, url: str, timeouts: Timeouts) -> Node:
        node = self._real.members.clients.at(url).driver
        return FaultyNode(node, partial(self._admit, node.name))

    def unreachable(self) -> dict[str, str]:
        """The nodes that stopped answering of themselves."""
        nodes = self.pool.members.nodes.values()
        return {k.name: k.unreachable for k in nodes if k.unreachable and k.name not in self._names}

    async def _admit(self, name: str, operation: str, key: str) -> None:
        if operation not in ("read", "list"):
            raise RuntimeError(f"a drill changes nothing, but tried to {operation} {key!r}")
        if name in self._names:
            raise NodeUnreachableError("masked")
        self.requests += 1
