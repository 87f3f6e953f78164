"""How many nodes are enough. Reads take half and writes a majority, so the two always meet."""

from collections.abc import Callable, Collection, Sized

from ecstore.format.records import Descriptor
from ecstore.nodes.client.node_client import NodeClient

Enough = Callable[[Collection[NodeClient]], bool]
"""Whether the answers of these nodes would do."""

ANY_ONE: Enough = bool


def all_of(nodes: Sized) -> Enough:
    return lambda answered: len(answered) == len(nodes)


class Quorum:
    def __init__(self, descriptor: Descriptor, *, allow_stale: bool = False) -> None:
        self.size = len(descriptor.slots)
        self.to_read = 1 if allow_stale else (self.size + 1) // 2
        self.to_write = 1 if allow_stale else self.size // 2 + 1
        self.to_ask = max(self.to_read, descriptor.tolerance + 1)
        """How many nodes a lookup hears, if that many respond."""

    def can_read(self, nodes: Sized) -> bool:
        return len(nodes) >= self.to_read

    def can_write(self, nodes: Sized) -> bool:
        return len(nodes) >= self.to_write

    def everyone(self, nodes: Sized) -> bool:
        return len(nodes) >= self.size

    def spare(self, holders: Sized) -> int:
        """How many of a record's holders can be lost before the rest are too few to vote."""
        return len(holders) - self.to_read

    def may_be_acknowledged(self, holders: Sized, heard: Sized) -> bool:
        """Whether a majority could hold a record, counting every node that was not `heard`."""
        return len(holders) + self.size - len(heard) >= self.to_write

    def too_few_to_read(self, nodes: Sized, did: str) -> str:
        return f"only {len(nodes)} of {self.size} nodes {did}; {self.to_read} must"

    def too_few_to_write(self, nodes: Sized) -> str:
        count = f"only {len(nodes)} of {self.size} nodes are online"
        return f"{count}, and a change needs {self.to_write}"
