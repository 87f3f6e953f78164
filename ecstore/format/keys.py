"""The names of a node's keys, and what each one says without being read."""

import re
import sys
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

from ecstore.format.names import NAMES

POOL = "pool/"
CODES = "codes/"
DATA = "data/"
PROBES = "probes/"
INDEX = "index/"
PAGES = "pages/"
FOLDERS = (POOL, CODES, DATA, PROBES, NAMES, INDEX, PAGES)
SELF_PROVING = (DATA, CODES, PAGES)
"""Keys here may be left from before a node joined. An old manifest could bring a file back."""

STRIPED = "file"
INLINE = "tiny"
PACKED = "pack"
TOMBSTONE = "gone"
KINDS = (STRIPED, INLINE, PACKED, TOMBSTONE)

FileType = Literal["file", "link", "folder"]
"""A link's content is its target. A folder has none."""

_TYPE_LETTERS = {"file": "", "link": "l", "folder": "d"}
_TYPED_KINDS: dict[str, tuple[str, FileType]] = {
    **{"l" + kind: (kind, "link") for kind in (STRIPED, INLINE, PACKED)},
    "d" + INLINE: (INLINE, "folder"),
}

MOVED = 0xFFFFFFFF
"""The generation of a move's tombstone: above that of any recode of the same write."""

_ENTRY = re.compile(
    r"([0-9a-f]{16})-([0-9a-f]{16})-([0-9a-f]{8})-([0-9a-f]{32})"
    r"\.([a-z]{1,8})\.(0|[1-9][0-9]{0,18})\.(0|-?[1-9][0-9]{0,19})"
)
_SHARD = re.compile(r"data/([0-9a-f]{32})/(?:[0-9]+\.[0-9]+|nonce\.[0-9a-f]{32})")
_HEAD = re.compile(r"index/([0-9a-f]{32})\.([1-9][0-9]{0,17})")
_PART = re.compile(r"pages/([0-9a-f]{32})/(0|[1-9][0-9]*)")
_CODE = re.compile(r"codes/([0-9a-f]{32})")
_DESCRIPTOR = re.compile(r"pool/[0-9]{8}\.[0-9a-f]{32}")
_CLAIM = POOL + "claim."
_MARKER = re.compile(r"pool/node\.([0-9a-f]{32})\.([0-9a-f]{32})")
_READY = re.compile(r"pool/ready\.([0-9a-f]{32})")


class Entry(NamedTuple):
    """The last part of a manifest's key. Entries sort as their versions do: highest wins."""

    stamp: int
    write_id: str
    generation: int
    version_id: str
    kind: str
    size: int
    mtime_ns: int
    type: FileType = "file"

    def __str__(self) -> str:
        order = f"{self.stamp:016x}-{self.write_id}-{self.generation:08x}-{self.version_id}"
        return f"{order}.{_TYPE_LETTERS[self.type]}{self.kind}.{self.size}.{self.mtime_ns}"

    @property
    def write(self) -> tuple[int, str]:
        """Identifies the write. A recode makes another version of the same one."""
        return self.stamp, self.write_id

    @property
    def order(self) -> tuple[int, str, int]:
        """A relocation keeps this, and is the same version under a higher id."""
        return self.stamp, self.write_id, self.generation

    @property
    def effective_ns(self) -> int:
        """When it took effect. A delete that keeps the stamp of what it deleted has its mtime."""
        keeps_stamp = self.generation == MOVED and not self.live
        return max(self.stamp, self.mtime_ns) if keeps_stamp else self.stamp

    @property
    def live(self) -> bool:
        return self.kind != TOMBSTONE

    @property
    def is_canary(self) -> bool:
        """gc tests a node's listings with a tombstone that outranks nothing."""
        return not (self.stamp or self.live)


class IndexName(NamedTuple):
    """What the key of an index's head says. A merge's output sorts after its inputs."""

    id: str
    rows: int

    @property
    def key(self) -> str:
        return f"{INDEX}{self.id}.{self.rows}"


class Identity(NamedTuple):
    """What one listing of `pool/` tells of a node."""

    pools: dict[str, list[str]]
    """The node ids that it has a marker for, by pool id."""
    ready: frozenset[str]
    """The node ids under which it has been filled."""
    descriptors: list[str]
    """Descriptor keys, oldest first."""
    claimed: list[str]
    """The keys of the descriptors that have been claimed."""


def parse_entry(text: str) -> Entry | None:
    if not (match := _ENTRY.fullmatch(text)):
        return None
    stamp, write_id, generation, version_id, word, size, mtime = match.groups()
    kind, file_type = _TYPED_KINDS.get(word) or (sys.intern(word), "file")
    order = int(stamp, 16), write_id, int(generation, 16)
    return Entry(*order, version_id, kind, int(size), int(mtime), file_type)


@lru_cache(1024)  # every lookup parses the same few
def parse_head_key(key: str) -> IndexName | None:
    match = _HEAD.fullmatch(key)
    return IndexName(match[1], int(match[2])) if match else None


def parse_identity(keys: Iterable[str]) -> Identity:
    pools: dict[str, list[str]] = {}
    ready, descriptors, claimed = set(), [], []
    for key in sorted(keys):
        if marker := _MARKER.fullmatch(key):
            pools.setdefault(marker[1], []).append(marker[2])
        elif filled := _READY.fullmatch(key):
            ready.add(filled[1])
        elif _DESCRIPTOR.fullmatch(key):
            descriptors.append(key)
        elif claim := claimed_key(key):
            claimed.append(claim)
    return Identity(pools, frozenset(ready), descriptors, claimed)


def timed_id(now_ns: int, random: bytes) -> str:
    """An id that begins with its creation time, from 8 random bytes."""
    return f"{now_ns:016x}{random.hex()}"


def relocated_id(version_id: str, random: bytes) -> str:
    """A slightly higher id, from 5 random bytes. It keeps the time, and so the version's age."""
    return f"{int(version_id, 16) + 1 + int.from_bytes(random):032x}"


def is_relocation(version_id: str, earlier: str) -> bool:
    """Whether it is the `earlier` id, or came from it by up to 256 relocations."""
    return 0 <= int(version_id, 16) - int(earlier, 16) <= 2**48


def created_ns(identifier: str) -> int:
    return int(identifier[:16], 16)


def descriptor_key(epoch: int, descriptor_id: str) -> str:
    return f"{POOL}{epoch:08d}.{descriptor_id}"


def epoch_of(key: str) -> int:
    return int(key[len(POOL) :].partition(".")[0])


def claim_key(key: str) -> str:
    """Says that a change is about to write the descriptor with this key."""
    return _CLAIM + key.removeprefix(POOL)


def claimed_key(claim: str) -> str | None:
    key = POOL + claim.removeprefix(_CLAIM)
    return key if _DESCRIPTOR.fullmatch(key) else None


def marker_key(pool_id: str, node_id: str) -> str:
    return f"{POOL}node.{pool_id}.{node_id}"


def ready_key(node_id: str) -> str:
    return f"{POOL}ready.{node_id}"


def shards_prefix(version_id: str) -> str:
    return f"{DATA}{version_id}/"


def shard_key(version_id: str, segment: int, shard: int) -> str:
    return f"{DATA}{version_id}/{segment}.{shard}"


def version_of_shard(key: str) -> str | None:
    match = _SHARD.fullmatch(key)
    return match[1] if match else None


def nonce_key(pack_id: str, nonce: str) -> str:
    """It lies among a relocated pack's shards, which keep the nonce of the pack's first id."""
    return f"{DATA}{pack_id}/nonce.{nonce}"


def nonce_of(key: str) -> str | None:
    """None for a shard."""
    return key.partition("/nonce.")[2] or None


def segment_of_shard(key: str) -> int:
    return int(key.rpartition("/")[2].partition(".")[0])


def part_key(index_id: str, part: int) -> str:
    return f"{PAGES}{index_id}/{part}"


def index_of_part(key: str) -> str | None:
    match = _PART.fullmatch(key)
    return match[1] if match else None


def fingerprint_of(key: str) -> str | None:
    match = _CODE.fullmatch(key)
    return match[1] if match else None
