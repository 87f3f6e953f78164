"""Which nodes are enough. Reads take half the voters and writes a majority, so the two always meet.

In a joint epoch there are two sets of voters, and each must have its quorum.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized

from ecstore.nodes.client.node_client import NodeClient

Enough = Callable[[Collection[NodeClient]], bool]
"""Whether the answers of these nodes would do."""

Nodes = Iterable[NodeClient | int]
"""Each is a node, or the id of its slot."""

ANY_ONE: Enough = bool


def all_of(nodes: Sized) -> Enough:
    return lambda answered: len(answered) == len(nodes)


def none_needed(answered: Collection[NodeClient]) -> bool:
    """With this, no silent node is asked."""
    return True


def half(voters: Sized) -> int:
    return (len(voters) + 1) // 2


def majority(voters: Sized) -> int:
    return len(voters) // 2 + 1


class Quorum:
    def __init__(self, sets: Sequence[frozenset[int]], slot_ids: Mapping[NodeClient, int]) -> None:
        self.sets = sets
        self.slot_ids = slot_ids

    def can_read(self, nodes: Nodes) -> bool:
        return all(count >= half(voters) for count, voters in self._counts(nodes))

    def can_write(self, nodes: Nodes) -> bool:
        return all(count >= majority(voters) for count, voters in self._counts(nodes))

    def everyone(self, nodes: Nodes) -> bool:
        return all(count == len(voters) for count, voters in self._counts(nodes))

    def spare(self, holders: Nodes) -> int:
        """How many of a record's holders can be lost before the rest are too few to vote."""
        return min(count - half(voters) for count, voters in self._counts(holders))

    def may_be_acknowledged(self, holders: Nodes, heard: Nodes) -> bool:
        """Whether a majority of either set could hold a record, with every node not `heard`."""
        lacking = self._slots(heard) - self._slots(holders)
        return any(len(voters - lacking) >= majority(voters) for voters in self.sets)

    def too_few_to_read(self, nodes: Nodes, did: str) -> str:
        count, voters, needed = self.shortfall(nodes, half)
        return f"only {count} of {voters} {did}; {needed} must"

    def too_few_to_write(self, nodes: Nodes) -> str:
        count, voters, needed = self.shortfall(nodes, majority)
        return f"only {count} of {voters} are online, and a change needs {needed}"

    def shortfall(self, nodes: Nodes, needed: Callable[[Sized], int]) -> tuple[int, str, int]:
        """Of the set that lacks the most: how many are there, of how many, and how many must be."""
        count, voters = min(self._counts(nodes), key=lambda each: each[0] - needed(each[1]))
        kind = "nodes" if voters.issuperset(self.slot_ids.values()) else "voting nodes"
        return count, f"{len(voters)} {kind}", needed(voters)

    def _counts(self, nodes: Nodes) -> list[tuple[int, frozenset[int]]]:
        """Each set of voters, and how many of it are among these."""
        slots = self._slots(nodes)
        return [(len(voters & slots), voters) for voters in self.sets]

    def _slots(self, nodes: Nodes) -> set[int]:
        return {k if isinstance(k, int) else self.slot_ids.get(k, -1) for k in nodes}
