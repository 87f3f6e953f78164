"""Takes in nodes' listings of any length, and joins them by folder, in little memory.

Nodes list in no order, so a long listing is sorted through a temporary file. A short one is not.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, pairwise
from operator import itemgetter
from typing import Generic, Self, TypeVar

from ecstore.nodes.base import Listed, ListedInArchive
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.runtime import Runtime
from ecstore.util.sorted_runs import Blocks, Item, Run, merge_runs

K = TypeVar("K")
V = TypeVar("V")

Build = Callable[[Mapping[K, Iterable[Listed]]], dict[str, V]]
"""Makes the values of some folders from all the keys that each source has in them."""

KEYS_IN_MEMORY = 32768
"""A longer listing takes about three times the work for each key."""

_BLOCKS_AT_A_TIME = 128
_MOST_RUNS = 4


class Listing:
    """One node's keys, in no order. A key that the node listed twice may come twice.

    It stands in for a last `Page` that has them all.
    """

    cursor = None

    def __init__(self, runtime: Runtime) -> None:
        self.folders: Sequence[str] = ()
        self._runtime = runtime
        self._count = 0
        self._recent: list[Listed] = []
        self._runs: list[Run] = []

    async def read(self, node: NodeClient, prefix: str, *, details: bool = False) -> None:
        """Add the keys under a prefix."""
        cursor = None
        while True:
            page = await node.page(prefix, cursor=cursor, bulk=True, details=details)
            self._count += len(page.keys)
            self._recent += page.keys
            if len(self._recent) >= KEYS_IN_MEMORY:
                full, self._recent = self._recent, []
                self._runs.append(await self._runtime.compute(_sorted, full, self._blocks))
            if (cursor := page.cursor) is None:
                return

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Listed]:
        return chain(_as_listed(chain(*self._runs)), self._recent)

    @property
    def keys(self) -> Self:
        return self

    @property
    def is_long(self) -> bool:
        return bool(self._runs)

    def in_runs(self) -> list[Run]:
        """Call it once it has all been read. A few runs cost less to search than to merge."""
        if self._recent:
            self._runs, self._recent = [*self._runs, _sorted(self._recent, self._blocks)], []
        if len(self._runs) > _MOST_RUNS:
            self._runs = [merge_runs(self._runs)]
            del self._blocks
        return self._runs

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks()


def join(
    listings: Mapping[K, Iterable[Listed]], build: Build[K, V], folder_of: Callable[[str], str]
) -> Mapping[str, V]:
    """What `build` gives for the whole listings. `folder_of` says where a value's keys lie.

    If a listing is long, values are built as they are asked for, so a change to one does not last.
    """
    if not any(isinstance(each, Listing) and each.is_long for each in listings.values()):
        return build(listings)
    runs = {
        source: each.in_runs() if isinstance(each, Listing) else [_sorted(each, Blocks())]
        for source, each in listings.items()
    }
    return _Joined(runs, build, folder_of)


def by_key(listing: Iterable[Listed]) -> Mapping[str, Listed]:
    return join({0: listing}, lambda some: {each.key: each for each in some[0]}, _folder_of_key)


class _Joined(Mapping[str, V], Generic[K, V]):
    def __init__(
        self, runs: dict[K, list[Run]], build: Build[K, V], folder_of: Callable[[str], str]
    ) -> None:
        self._runs = runs
        self._build = build
        self._folder_of = folder_of
        self._at_hand: dict[str, V] = {}
        """What the last step of an iteration built, so that `values` need not build it again."""

    def __getitem__(self, name: str) -> V:
        if (value := self._at_hand.get(name)) is None:
            folder = self._folder_of(name)
            return self._between(folder, folder + "\0")[name]
        return value

    def __iter__(self) -> Iterator[str]:
        firsts = sorted(first for run in chain(*self._runs.values()) for first in run.firsts)
        edges = sorted({"", *firsts[_BLOCKS_AT_A_TIME::_BLOCKS_AT_A_TIME]})
        for low, high in pairwise([*edges, None]):
            built = self._between(low or "", high)
            for name in built:
                self._at_hand = built
                yield name
        self._at_hand = {}

    def __len__(self) -> int:
        return self._count

    def __bool__(self) -> bool:
        return self._has_any

    @cached_property
    def _count(self) -> int:
        return sum(1 for _ in self)

    @cached_property
    def _has_any(self) -> bool:
        return any(True for _ in self)

    def _between(self, low: str, high: str | None) -> dict[str, V]:
        found = {
            source: [listed for run in runs for listed in _as_listed(run.between(low, high))]
            for source, runs in self._runs.items()
        }
        return self._build(found) if any(found.values()) else {}


def _sorted(listing: Iterable[Listed], blocks: Blocks) -> Run:
    """The folder comes first, so that its own keys sort together, apart from its subfolders'."""
    items = [
        (key[: (cut := key.rfind("/") + 1)], key[cut:], size, mtime, type(each) is ListedInArchive)
        for each in listing
        for key, size, mtime in [each]
    ]
    items.sort(key=itemgetter(0))
    return Run(items, blocks)


def _as_listed(items: Iterable[Item]) -> Iterator[Listed]:
    for folder, name, size, mtime_ns, archived in items:
        # Twice as fast as calling the class.
        yield tuple.__new__(
            ListedInArchive if archived else Listed, (folder + name, size, mtime_ns)
        )


def _folder_of_key(key: str) -> str:
    return key[: key.rfind("/") + 1]
