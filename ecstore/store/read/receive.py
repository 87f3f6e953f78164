"""Requests blocks of shards, checks them as they arrive, and notes which were bad."""

import asyncio
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.format.framing import Framing
from ecstore.nodes.base import KeyMissingError, NodeError, NodeUnreachableError, Take
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.faults import OBSTACLES, fault_of
from ecstore.store.cluster.requests import detached
from ecstore.store.data.buffers import fault_in
from ecstore.store.data.layout import Segment
from ecstore.store.pool import Pool
from ecstore.store.read.decode import Blocks, make_room
from ecstore.store.read.plan import Band, Want, cut_bands
from ecstore.util.tasks import spawn

# A piece is read, checked and copied while it is still in the cache.
_PIECE_BYTES = 2**20


class Receipt(NamedTuple):
    damaged: list[int]
    trailer: bytes | None
    """What follows the blocks, or None if the key ends before they do."""


class Receiver:
    """`receive` runs on a node's thread, and may still do so after the request is given up on.

    `out` may be part of the result, so only checked bytes go there, and none after `close`.
    """

    def __init__(
        self, grid: Framing, blocks: range, seed: int, out: memoryview, trailer_size: int
    ) -> None:
        self.start = grid.offset(blocks.start)
        self.length = grid.offset(blocks.stop) - self.start + trailer_size
        self._grid = grid
        self._blocks = blocks
        self._seed = seed
        self._trailer_size = trailer_size
        self._out: memoryview | None = out
        self._lock = threading.Lock()

    def receive(self, take: Take) -> Receipt:
        grid, blocks = self._grid, self._blocks
        step = max(1, _PIECE_BYTES // grid.block_size)
        damaged: list[int] = []
        missing = 0
        for first in range(0, len(blocks), step):
            piece = blocks[first : first + step]
            size = grid.offset(piece.stop) - grid.offset(piece.start)
            framed = memoryview(take(size))
            missing += size - len(framed)
            at = grid.position(piece.start) - grid.position(blocks.start)
            with self._lock:
                if self._out is None:
                    return Receipt(list(blocks), None)
                fault_in(self._out[at : at + size])
                damaged += grid.unframe(framed, piece, self._seed, self._out[at:])
        trailer = bytes(take(self._trailer_size)) if self._trailer_size else b""
        return Receipt(damaged, None if missing else trailer)

    def close(self) -> None:
        """Waits for no I/O: at most for one piece to be copied."""
        with self._lock:
            self._out = None


@dataclass(eq=False, kw_only=True)
class Range(Blocks):
    node: NodeClient
    started: float
    receiver: Receiver
    task: asyncio.Task[bytes | None] = field(init=False)


class ShardReads:
    """The requests for the shards of one segment."""

    def __init__(
        self,
        pool: Pool,
        segment: Segment,
        path: str,
        without: Collection[int] = (),
        sources: Mapping[int, NodeClient] | None = None,
    ) -> None:
        """The shards in `without` are never read. `sources` replaces the nodes of some slots."""
        self.pool, self.segment, self.path, self.without = pool, segment, path, without
        self.failed: dict[int, NodeError] = {}
        """Why a shard could not be read."""
        self.corrupt: dict[int, set[int]] = {}
        """The blocks of a shard that failed their checksums."""
        self.wants: dict[int, Want] = {}
        """By symbol. Blocks are received straight into these where they can be."""
        self.ranges: list[Range] = []
        self.range_of: dict[int, dict[int, Range]] = {}
        """By shard and block."""
        self.nodes: dict[int, NodeClient] = {}
        self._grid = segment.framing
        nodes = {**pool.members.nodes, **sources} if sources else pool.members.nodes
        for shard in range(segment.code.n):
            if node := nodes.get(segment.slot(shard)):
                self.nodes[shard] = node
            elif pool.members.descriptor.has_retired(segment.slot(shard)):
                self.failed[shard] = KeyMissingError("its node was removed from the pool")
            else:
                self.failed[shard] = NodeUnreachableError("not in the local definition")

    def request(self, shard: int, blocks: range, trailer_size: int = 0) -> Range:
        room = make_room(self._grid, shard, blocks, self.wants)
        receiver = Receiver(self._grid, blocks, self.segment.seed(shard), room.data, trailer_size)
        started = asyncio.get_running_loop().time()
        sent = Range(**vars(room), node=self.nodes[shard], started=started, receiver=receiver)
        sent.task = spawn(self._receive(sent))
        self.ranges.append(sent)
        return sent

    def close(self) -> None:
        for sent in self.ranges:
            sent.task.cancel()
            sent.receiver.close()
        self.wants, self.ranges, self.range_of = {}, [], {}  # a kept error would keep them

    def damaged(self) -> list[int]:
        """The shards that a node which answered has lost or corrupted."""
        lacking = (s for s, why in self.failed.items() if fault_of(why) not in OBSTACLES)
        return sorted({*lacking, *self.corrupt})

    def bands(self, wants: Sequence[Want], back: Collection[int] = ()) -> Iterator[Band]:
        """The shards in `back` count as readable, although they failed."""
        lost = {*self.failed, *self.without}.difference(back)
        corrupt = {shard: blocks for shard, blocks in self.corrupt.items() if shard not in back}
        return cut_bands(self._grid, wants, lost, corrupt)

    async def _receive(self, sent: Range) -> bytes | None:
        key, receiver = self.segment.key(sent.shard), sent.receiver
        try:
            receipt = await sent.node.read_in_pieces(
                key, receiver.start, receiver.length, receiver.receive
            )
        except NodeError as error:
            self.failed[sent.shard] = detached(error)
            return None
        if receipt.damaged:
            self.corrupt.setdefault(sent.shard, set()).update(receipt.damaged)
        sent.checked = True
        return receipt.trailer
