"""The geometry of a version that is stored as shards."""

from collections.abc import Iterable
from dataclasses import dataclass

from ecstore.coding.code import Code
from ecstore.errors import DataLossError
from ecstore.format import framing, keys
from ecstore.format.framing import Framing
from ecstore.format.records import (
    MAX_SEGMENT_BLOCKS,
    MAX_SEGMENT_BYTES,
    Descriptor,
    Manifest,
    Slot,
    Striping,
)
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import overexposure
from ecstore.store.pool import Pool


@dataclass(frozen=True)
class Segment:
    version_id: str
    striping: Striping
    code: Code
    index: int
    size: int

    @property
    def start(self) -> int:
        return self.index * self.striping.segment_size

    @property
    def framing(self) -> Framing:
        width = -(-self.size // len(self.code.message))
        return Framing(
            self.code.alpha, width, self.striping.block_size, self.code.secret_repairs > 0
        )

    @property
    def footer_size(self) -> int:
        # A digest of another node's shard would let a node confirm a guess at a secret.
        return 0 if self.striping.secret else framing.footer_size(self.code.n)

    @property
    def stored_size(self) -> int:
        """The size of each shard's key."""
        grid = self.framing
        return grid.offset(grid.blocks) + self.footer_size

    def key(self, shard: int) -> str:
        return keys.shard_key(self.version_id, self.index, shard)

    def seed(self, shard: int) -> int:
        striping = self.striping
        return framing.shard_seed(striping.nonce, striping.code, self.start, self.size, shard)

    def slot(self, shard: int) -> int:
        return self.striping.slot_of(self.index, shard)

    def is_sound(self, shard: int, value: memoryview) -> bool:
        """Whether a whole key has the right size, and every block matches its checksum."""
        grid = self.framing
        content = memoryview(bytearray(grid.alpha * grid.width))
        damaged = grid.unframe(value, range(grid.blocks), self.seed(shard), content)
        return len(value) == self.stored_size and not damaged

    def footer(self, shard: int, digests: list[bytes]) -> list[bytes]:
        return [framing.make_footer(digests, self.seed(shard))] if self.footer_size else []


def shard_by_node(pool: Pool, segment: Segment, shards: Iterable[int]) -> dict[NodeClient, int]:
    """A shard whose slot has no known node is left out."""
    nodes = pool.members.nodes
    return {nodes[segment.slot(s)]: s for s in shards if segment.slot(s) in nodes}


async def admit_shard(pool: Pool, node: NodeClient, segment: Segment, shard: int) -> Slot:
    """Check that a node has proved to be the one for this shard, and may see it."""
    slot = await pool.members.confirm(node)
    if slot.id != segment.slot(shard):
        raise NodeError("it has changed places with another node")
    slots = pool.members.descriptor.slots
    if why := overexposure(segment.code, segment.striping, [segment.index], slots, slot.domain):
        raise NodeError(why)
    return slot


class Striped:
    """A version's own shards, or its pack's.

    The payload is the content, followed by its digest if it is secret.
    """

    def __init__(self, manifest: Manifest, striping: Striping, code: Code) -> None:
        self.manifest = manifest
        self.entry = manifest.entry
        self.striping = striping
        self.code = code
        pack = manifest.pack
        self.id = manifest.data_id
        self.size = pack.size if pack else self.entry.size
        self.digest = pack.digest if pack else manifest.digest
        self.payload_size = self.size + (framing.DIGEST_SIZE if striping.secret else 0)
        self.segments = -(-self.payload_size // striping.segment_size)

    def segment(self, index: int) -> Segment:
        size = min(
            self.striping.segment_size, self.payload_size - index * self.striping.segment_size
        )
        return Segment(self.id, self.striping, self.code, index, size)


async def load_striped(pool: Pool, manifest: Manifest) -> Striped | None:
    """None for a version with no shards."""
    if (striping := manifest.striping) is None:
        return None
    path = pool.catalog.full_path(manifest.path)
    code = await pool.codes.load(striping.code, path)
    striped = Striped(manifest, striping, code)
    if problem := _contradiction(striped, pool.members.descriptor):
        raise DataLossError(f"its manifest {problem}", path)
    return striped


def _contradiction(striped: Striped, descriptor: Descriptor) -> str | None:
    """What is wrong with a whole manifest, which only its code and its pool can show."""
    striping, code = striped.striping, striped.code
    if len(set(striping.slots)) != len(striping.slots) or len(striping.slots) < code.n:
        return "does not give each shard a slot of its own"
    others = set(striping.slots).difference(slot.id for slot in descriptor.slots)
    if not all(map(descriptor.has_retired, others)):
        return "names a slot that the pool does not have"
    if striping.secret != bool(code.secrecy):
        return f"and its code, {code.spec}, disagree on whether it is secret"
    grid = striped.segment(0).framing
    if code.n * grid.alpha * grid.width > MAX_SEGMENT_BYTES:
        return f"gives a segment more than {MAX_SEGMENT_BYTES >> 20} MiB of shards"
    if code.n * grid.blocks > MAX_SEGMENT_BLOCKS:
        return f"gives a segment more than {MAX_SEGMENT_BLOCKS:,} blocks"
    return None
