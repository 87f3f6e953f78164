"""A client's options. The last five set the sizes in which new versions are stored."""

from dataclasses import dataclass

from ecstore.format.framing import BLOCK_SIZE
from ecstore.format.index import PAGE_BYTES
from ecstore.format.records import MAX_INLINE_BYTES
from ecstore.nodes.base import Timeouts


@dataclass(frozen=True)
class Settings:
    allow_stale: bool = False
    write_margin: int | None = None
    connect_timeout: float = 5.0
    request_timeout: float = 30.0
    straggler_timeout: float = 3.0
    memory_budget: int = 256 * 2**20
    listings_expiry_time: float = 0.0
    at_ns: int | None = None
    """If set, pools are shown as they were then, and take no change."""

    # Manifests record these, so tests can make many segments and blocks from few bytes.
    shard_size: int = 8 * 2**20
    block_size: int = BLOCK_SIZE
    inline_size: int = MAX_INLINE_BYTES
    pack_size: int = 16 * 2**20
    page_size: int = PAGE_BYTES

    @property
    def timeouts(self) -> Timeouts:
        return Timeouts(self.connect_timeout, self.request_timeout)
