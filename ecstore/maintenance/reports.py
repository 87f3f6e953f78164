"""What the maintenance calls return. Fields may be added in later releases, but none removed."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from ecstore.nodes.client.node_client import Traffic

FINE, FAILED, DAMAGED, UNREADABLE = 0, 1, 3, 4

FaultKind = Literal[
    "offline",
    "refused",
    "throttled",
    "archived",
    "missing",
    "wrong-size",
    "corrupt",
    "inconsistent",
    "wrong-digest",
    "manifest-missing",
    "manifest-corrupt",
    "tombstone-missing",
    "record-missing",
    "record-corrupt",
    "index-missing",
    "index-corrupt",
    "pack-list-corrupt",
]


class Report(BaseModel):
    model_config = ConfigDict(defer_build=True)


class Fault(Report):
    path: str
    node: str | None
    shard: int | None = None
    segment: int | None = None
    kind: FaultKind
    version: str | None = None
    """Set for a kept version, which is not the path's current one."""
    pack: str | None = None
    """Set for a pack, whose faults are given once, under the path of one of its files."""
    index: str | None = None
    """Set for an index, whose faults are given under the pool's name."""


class DamagedIndex(Report):
    """A page or a head of an index, of which no node gives a whole copy."""

    index: str
    first: str | None
    last: str | None
    """The page's bounds, in the order of directory and then name. A head has none."""
    rows: int
    hides_files: bool
    """Then no path in those bounds can be read or was checked. False if it is on too few nodes."""
    obstacles: list[str]
    """What keeps some copy from being read. With none, every copy is damaged."""


class Work(Report):
    bytes_read: int = 0
    bytes_written: int = 0
    requests: int = 0

    def charge(self, traffic: Traffic) -> None:
        self.bytes_read, self.bytes_written = traffic.bytes_read, traffic.bytes_written
        self.requests = traffic.requests


class HealthReport(Work):
    """From `scrub`, `repair` and `replace_node`. After a repair, it tells what is left."""

    objects: int = 0
    degraded: list[str] = []
    lost: list[str] = []
    unavailable: list[str] = []
    """Those of `lost` that cannot be read now, but are not shown to be damaged beyond repair."""
    obstacles: dict[str, list[str]] = {}
    """What stands in the way of each of those, such as "offline" or "archived"."""
    superseded: list[str] = []
    """Left out, since they were replaced or deleted meanwhile."""
    weak: list[str] = []
    """Stored under a code that survives less than the pool's. That is no damage."""
    repaired: list[str] = []
    damage: list[Fault] = []
    """Every fault that was found, repaired or not."""
    unrepaired: int = 0
    """How many of those faults remain."""
    damaged_indexes: list[DamagedIndex] = []
    salvaged: list[str] = []
    warnings: list[str] = []
    """These two tell what came of giving up an index."""
    errors: dict[str, str] = {}
    """Why a path could not be checked or repaired."""
    offline: dict[str, str] = {}
    rs_bytes_read: int = 0
    rs_requests: int = 0
    """What plain Reed-Solomon with the same k would have read to rebuild the same shards."""
    rebuild_bytes_read: int = 0
    rebuild_requests: int = 0
    """What was read to rebuild them."""

    @property
    def exit_status(self) -> int:
        if self.lost or any(each.hides_files for each in self.damaged_indexes):
            return UNREADABLE
        damaged = self.unrepaired or self.errors or self.offline or self.damaged_indexes
        return DAMAGED if damaged else FINE


Masking = Literal["none", "nodes", "domains"]


class DrillRow(Report):
    """The reads of one code's files with that many nodes or domains masked."""

    code: str
    masking: Masking
    masked: int
    sets: int
    possible_sets: int
    reads: int
    failed: int
    median_seconds: float | None = None
    max_seconds: float | None = None
    mean_bytes: float | None = None
    mean_requests: float | None = None
    """These four are for one read of one file, among those that worked."""


class DrillFailure(Report):
    path: str
    masked: list[str]
    problem: str


class DrillReport(Work):
    seed: int
    objects: int = 0
    drilled: int = 0
    unsampled: int = 0
    read_in_part: list[str] = []
    changed: list[str] = []
    """Left out, since they were replaced or deleted meanwhile."""
    rows: list[DrillRow] = []
    failures: list[DrillFailure] = []
    at_risk: list[str] = []
    """Readable now, but not after some loss that they should survive."""
    damaged: list[str] = []
    lost: list[str] = []
    errors: dict[str, str] = {}
    """Why each of those cannot be read."""
    offline: dict[str, str] = {}
    unavailable: list[str] = []
    obstacles: dict[str, list[str]] = {}
    weak: list[str] = []
    """These three are as in `HealthReport`."""

    @property
    def exit_status(self) -> int:
        if self.lost:
            return UNREADABLE
        return DAMAGED if self.at_risk or self.damaged or self.offline else FINE


class GcReport(Work):
    dry_run: bool = False
    versions: int = 0
    tombstones: int = 0
    orphans: int = 0
    bytes_freed: int = 0
    skipped: dict[str, str] = {}
    """Why old versions of a path stay although they are due."""
    foreign: dict[str, list[str]] = {}
    """By node, the files that are not ecstore's. They are left alone."""
    packs: int = 0
    """Those that were removed, the repacked ones included."""
    repacked: int = 0
    indexes: int = 0
    """Those that were merged, or rewritten without their dead rows."""
    postponed: list[str] = []
    """What is due but could not be done, and why."""


class RecodeReport(Work):
    dry_run: bool = False
    objects: int = 0
    recoded: list[str] = []
    unchanged: int = 0
    errors: dict[str, str] = {}
    warnings: list[str] = []

    @property
    def exit_status(self) -> int:
        return FAILED if self.errors else FINE


class ChangeReport(Report):
    """From `add_node`, `remove_node`, `move_node` and `config`. A dry run tells what would be."""

    pool: str
    dry_run: bool = False
    changes: list[str] = []
    code: str
    keep_versions_seconds: int
    nodes: list[str]
    voters: list[str]
    """These four describe the pool afterwards."""
    bytes_moved: int = 0
    lost: dict[str, str] = {}
    """The files whose shards could not be moved off a node that was removed, and why."""
    warnings: list[str] = []

    @property
    def exit_status(self) -> int:
        return UNREADABLE if self.lost else FINE


class NodeShare(Report):
    name: str
    weight: float
    bytes_before: int
    bytes_after: int
    target_bytes: int
    """What it should hold, by the weights, the domains and the codes' widths."""


class RelocationReport(Work):
    """From `rebalance`, and from draining. In a dry run, it tells what would be done."""

    dry_run: bool = False
    versions: int = 0
    packs: int = 0
    bytes_moved: int = 0
    """Of the shards that were sent to nodes."""
    least_bytes: int = 0
    """The least that could have been sent for the same result."""
    bytes_copied: int = 0
    """Of the shards that stayed, and were copied on their nodes."""
    nodes: list[NodeShare] = []
    errors: dict[str, str] = {}
    """Why a path was not moved, unless it is lost."""
    unavailable: list[str] = []
    """Those of `errors` that cannot be read now."""
    lost: dict[str, str] = {}
    warnings: list[str] = []

    @property
    def exit_status(self) -> int:
        if self.lost:
            return UNREADABLE
        return FAILED if self.errors else FINE


class SyncReport(Work):
    """Names are relative to the two folders. In a dry run, it tells what would be done."""

    dry_run: bool = False
    copied: list[str] = []
    updated: list[str] = []
    """Their content was right, and only their time or permissions were set."""
    deleted: list[str] = []
    folders_updated: list[str] = []
    """Made, or given another time or mode. The other fields count only files and links."""
    folders_deleted: list[str] = []
    unchanged: int = 0
    bytes_copied: int = 0
    bytes_resumed: int = 0
    """How many of those an earlier run had already stored."""
    skipped: dict[str, str] = {}
    """What was left alone without that being a failure, and why."""
    errors: dict[str, str] = {}
    """The name "." stands for the whole run."""
    warnings: list[str] = []

    @property
    def exit_status(self) -> int:
        return FAILED if self.errors else FINE


class RestoreReport(Work):
    """In a dry run, it tells what would be done."""

    dry_run: bool = False
    restored: list[str] = []
    folders_restored: list[str] = []
    """The other fields count only files and links."""
    unchanged: int = 0
    bytes_restored: int = 0
    skipped: dict[str, str] = {}
    errors: dict[str, str] = {}

    @property
    def exit_status(self) -> int:
        return FAILED if self.errors else FINE


class Version(Report):
    version: str
    size: int
    mtime: float
    written: float
    deleted: bool
    current: bool


WriteState = Literal["ok", "full", "read-only", "no-delete", "failing"]


class NodeStatus(Report):
    slot: int
    name: str
    url: str
    domain: str
    state: Literal["online", "filling", "offline"]
    voter: bool = True
    """Whether it holds the pool's names. Every node holds shards."""
    change: Literal["joining", "leaving"] | None = None
    problem: str | None = None
    latency_seconds: float | None = None
    free_bytes: int | None = None
    total_bytes: int | None = None
    write_state: WriteState | None = None
    """What came of writing and deleting a probe. None for a node that is offline."""
    weight: float = 1.0
    shard_bytes: int | None = None
    """None if it is offline, or holds too many shards to count them quickly."""
    share: float | None = None
    target_share: float | None = None
    """Of all shards' bytes, from 0 to 1: what it has, and what its weight asks for."""


class PoolStatus(Report):
    pool: str
    code: str | None = None
    overhead: float | None = None
    survives_nodes: int | None = None
    survives_domains: int | None = None
    """These two count from a pool with every node online and nothing to repair."""
    keep_versions_seconds: int | None = None
    format: int | None = None
    upgrading: bool = False
    """Whether an upgrade has begun and is not finished."""
    unfinished: dict[str, str] = {}
    """The changes that are under way or were cut short, each with the command that finishes it."""
    readable: bool
    writable: bool
    nodes: list[NodeStatus]
    advice: list[str] = []
    warnings: list[str] = []
    """The nodes' caveats, and from `create_pool` the nodes that share a disk."""

    @property
    def exit_status(self) -> int:
        if not self.readable:
            return UNREADABLE
        well = (node.state == "online" and node.write_state in ("ok", None) for node in self.nodes)
        return FINE if all(well) else DAMAGED
