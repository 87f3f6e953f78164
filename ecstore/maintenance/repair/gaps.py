"""Lets a scan go on past the heads and pages that no node gives, and says what those may hide."""

from collections.abc import Iterable

from ecstore.format.rows import sort_key
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.namespace.versions import PathVersions


class Gaps:
    def __init__(self, inventory: Inventory, known: Iterable[UnreadableIndexError] = ()) -> None:
        """To be made before the inventory's names are read. It grows as they are."""
        self._inventory = inventory
        self._rows = inventory.scan.rows
        self._found = self._rows.gaps = {(gap.name, gap.page): gap for gap in known}

    @property
    def found(self) -> list[UnreadableIndexError]:
        return [gap for gap in self._found.values() if gap.name in self._rows.holders]

    def counts(self, gap: UnreadableIndexError) -> bool:
        """Lookups do without an index that was never acknowledged."""
        holders = self._rows.holders.get(gap.name)
        return bool(holders and self._inventory.may_be_acknowledged(holders))

    def hide(self, name: PathVersions) -> bool:
        """Whether the name may have versions that were not seen, so that it cannot be judged."""
        if not self._found:
            return False
        key = None if name.path is None else sort_key(name.path)
        return any(
            (page is None or key is None or page.first <= key <= page.last) and self.counts(gap)
            for (_, page), gap in self._found.items()
        )
