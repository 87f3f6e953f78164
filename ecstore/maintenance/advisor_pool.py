"""A pool that does not exist yet, for the advisor to try codes on."""

from ecstore.coding.advisor.needs import Needs
from ecstore.coding.code import Code
from ecstore.format.framing import Framing
from ecstore.format.records import MAX_SLOTS, Slot
from ecstore.nodes.base import Node
from ecstore.store.cluster.placement import survival
from ecstore.store.cluster.voter_choice import choose_voters
from ecstore.store.settings import Settings
from ecstore.store.write.draft_shards import write_margin
from ecstore.store.write.writer import segment_size_for


class PlannedPool:
    """Answers the advisor with the store's own rules, at their default settings."""

    most_nodes = MAX_SLOTS
    inline_size = Settings.inline_size

    def __init__(self, needs: Needs) -> None:
        self._settings = Settings()
        self.slots = []
        for index in range(needs.nodes):
            domain = f"site{index % needs.domains + 1}"
            url = f"node{index + 1}" + (f"?domain={domain}" if needs.unit == "domain" else "")
            self.slots.append(
                Slot(id=index, node_id=f"{index:032x}", url=url, domain=domain, since_epoch=1)
            )

    def segment_size(self, code: Code) -> int:
        return segment_size_for(code, self._settings)

    def request_bytes(self, code: Code, width: int) -> int:
        grid = Framing(code.alpha, width, self._settings.block_size)
        return grid.block_size if grid.rows_per_block > 1 else Node.request_price

    def domains_survived(self, code: Code) -> int:
        return survival(code, self.slots, [choose_voters(self.slots, code.tolerance)]).domains

    def write_margin(self, code: Code) -> int:
        return write_margin(code, self._settings)
