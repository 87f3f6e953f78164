"""Manifests, descriptors and stored codes, each in an envelope with its own checksum."""

import errno
import json
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from blake3 import blake3
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from ecstore.format import keys, names

FORMATS = (1, 2)
MAX_SLOTS = 1024
MAX_INLINE_BYTES = 16 * 1024
MAX_SEGMENT_BYTES = 256 * 2**20
MAX_SEGMENT_BLOCKS = 2**18
MAX_PACK_BYTES = 256 * 2**20
MAX_PACK_FILES = 2**16
MAX_VALUES = 2**17
MAX_EPOCH = 10**8 - 1
GRACE_SECONDS = 7 * 86400

# Without `fail_fast`, a list of wrong values costs a kilobyte of errors for each.
_PerSlot = Field(min_length=1, max_length=MAX_SLOTS, fail_fast=True)

Id = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Mode = Annotated[int, Field(ge=0, le=0o7777)]
Weight = Annotated[float, Field(ge=1e-6, le=1e18)]
SlotIds = Annotated[tuple[Count, ...], _PerSlot]
Text = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]+$")]


class CorruptRecordError(ValueError):
    """This copy of a record is damaged. Another node's may be whole."""


class UnsupportedFormatError(OSError):
    """A whole record needs something that this release does not have."""

    def __init__(self, needed: str) -> None:
        self.needed = needed
        super().__init__(errno.ENOTSUP, f"this pool uses {needed}; upgrade ecstore to use it")

    def __reduce__(self) -> tuple[type[Self], tuple[str]]:
        return type(self), (self.needed,)


class Model(BaseModel):
    """Fields that a later release adds are kept, so that repair copies them with the rest."""

    model_config = ConfigDict(frozen=True, extra="allow", strict=True, defer_build=True)


class Features(Model):
    """What a client must know in order to read, to write and to collect. None is defined yet."""

    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()
    gc: tuple[str, ...] = ()

    def require(self, action: Literal["read", "write", "gc"]) -> None:
        if unknown := getattr(self, action):
            raise UnsupportedFormatError(f"the {action} feature {unknown[0]!r}")


class Record(Model):
    """Stored as a checksum line, a line of JSON, and then the attachment's raw bytes."""

    MAX_BYTES: ClassVar[int] = 2**20

    format: int = 1
    """The lowest that has all which the record uses."""
    features: Features = Features()
    attachment: bytes = Field(default=b"", exclude=True, repr=False)

    def encode(self) -> bytes:
        header, kind = self.model_dump_json(exclude_none=True).encode(), type(self).__name__.lower()
        body = b"%s\n%s" % (header, self.attachment)
        stored = b"%s\n%s" % (_checksum(body), body)
        if len(stored) > self.MAX_BYTES:  # no reader would take it
            raise ValueError(f"a {kind} cannot be larger than {self.MAX_BYTES >> 20} MiB")
        if has_more_values(header, MAX_VALUES):
            raise ValueError(f"a {kind} cannot hold more than {MAX_VALUES:,} values")
        return stored

    @classmethod
    def decode(cls, stored: bytes | bytearray | memoryview) -> Self:
        checksum, _, body = bytes(stored).partition(b"\n")
        if checksum != _checksum(body):
            raise CorruptRecordError("its checksum does not match")
        header, _, attachment = body.partition(b"\n")
        if len(header) > Record.MAX_BYTES or has_more_values(header, MAX_VALUES):
            raise CorruptRecordError("its JSON is too large")
        try:
            record = cls.model_validate_json(header)
        except ValidationError as error:
            raise malformed(error, header) from None
        if record.format not in FORMATS or record.features.read:
            _refuse_newer(header)
        return record.model_copy(update={"attachment": attachment})


class Striping(Model):
    """How a version's bytes were cut into shards, and where those went."""

    code: Id
    secret: bool
    nonce: Id
    segment_size: Annotated[int, Field(ge=1, le=MAX_SEGMENT_BYTES)]
    block_size: Annotated[int, Field(ge=1, le=2**20)]
    checksum: Literal["xxh3-64"] = "xxh3-64"
    slots: SlotIds
    rotation: Count
    epoch: Count
    """The descriptor under which the shards were first placed, to tell who may have seen them."""
    data_id: Id | None = None
    """What a relocated row's own shards lie under. Its version id has too old a time for that."""

    def slot_of(self, segment: int, shard: int) -> int:
        return self.slots[(shard + segment * self.rotation) % len(self.slots)]


class Pack(Model):
    """Many small files, which are striped as one version is."""

    id: Id
    size: Annotated[int, Field(ge=1, le=MAX_PACK_BYTES)]
    files: Annotated[int, Field(ge=1, le=MAX_PACK_FILES)]
    digest: Digest | None = None
    striping: Striping


class Attributes(Model):
    """What a version may keep of a file on a disk, besides its time and mode."""

    uid: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    gid: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    user: Text | None = None
    group: Text | None = None
    xattrs: dict[str, str] | None = None
    """Names are escaped as the parts of a path are, and values are in base 64."""
    link_group: Id | None = None
    """Shared by the names that were hard links to one file."""
    mount_point: bool | None = None
    """Set on a folder that was the top of a mounted disk."""


class Metadata(NamedTuple):
    """All that a writer says of a version, but its bytes."""

    mtime_ns: int | None = None
    """None is the time of publishing."""
    mode: int | None = None
    type: keys.FileType = "file"
    attributes: Attributes | None = None


NO_METADATA = Metadata()


_parse_entry = lru_cache(256)(keys.parse_entry)  # a manifest is asked for it many times in one call


class Manifest(Record):
    """One version of a path. An inline version's content is the attachment."""

    pool_id: Id
    escaped_path: str
    entry_name: str
    digest: Digest | None = None
    mode: Mode | None = None
    striping: Striping | None = None
    attributes: Attributes | None = None
    pack: Pack | None = Field(default=None, exclude=True)
    offset: int = Field(default=0, exclude=True)
    """Only a row gives these two. The striping is then its pack's."""

    @property
    def path(self) -> str:
        return names.unescape(self.escaped_path)

    @property
    def entry(self) -> keys.Entry:
        if entry := _parse_entry(self.entry_name):
            return entry
        raise ValueError(f"{self.entry_name!r} is not an entry")

    @property
    def data_id(self) -> str:
        """The id that its shards lie under."""
        return data_id_of(self.entry, self.pack or self.striping)

    @property
    def metadata(self) -> Metadata:
        entry = self.entry
        return Metadata(entry.mtime_ns, self.mode, entry.type, self.attributes)

    @property
    def key(self) -> str:
        return names.folder_of(self.path) + self.entry_name

    def check(self, pool_id: str, key: str) -> Self:
        """Refuse a manifest that is whole but misplaced, or that contradicts its own key."""
        try:
            own_key, entry = self.key, self.entry
        except ValueError as error:
            raise CorruptRecordError(f"it is malformed: {error}") from None
        if (self.pool_id, own_key) != (pool_id, key):
            raise CorruptRecordError("it belongs to another version")
        inline_size = entry.size if entry.kind == keys.INLINE else 0
        striped = self.striping is not None
        if len(self.attachment) != inline_size or striped != (entry.kind == keys.STRIPED):
            raise CorruptRecordError("it contradicts its key")
        if self.pack or self.offset or entry.kind == keys.PACKED:
            raise CorruptRecordError("only a row can point into a pack")
        if self.striping and self.striping.data_id:
            raise CorruptRecordError("only a row can have its shards under another id")
        if entry.size >= 2**63 or (self.striping and not entry.size and not self.striping.secret):
            raise CorruptRecordError("its size is out of range")
        if entry.type == "folder" and entry.size:
            raise CorruptRecordError("a folder has no content")
        if entry.live and not names.suits(self.path, entry.type):
            raise CorruptRecordError("its type contradicts its path")
        return self


class PastDomain(Model):
    """A domain that held a slot's shards before `until_epoch`, and may have kept them."""

    domain: Text
    until_epoch: Count


class Slot(Model):
    id: Count
    node_id: Id
    url: Text
    domain: Text
    since_epoch: Count
    past: Annotated[tuple[PastDomain, ...], Field(fail_fast=True)] = ()
    weight: Weight = 1.0
    """Its share of new data, against the other slots' weights."""
    leaving: bool = False
    """It is being drained: nothing new is placed on it."""
    joining: bool = False
    """Set beside `leaving` in the first of the two descriptors that add it."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unsaid = {"weight": 1, "leaving": False, "joining": False}  # which format 1 does not have
        return {k: v for k, v in serialize(self).items() if k not in unsaid or v != unsaid[k]}


class Descriptor(Record):
    """A pool's membership and settings. Of several, the one with the highest key holds."""

    pool_id: Id
    epoch: Annotated[int, Field(ge=1, le=MAX_EPOCH)]
    id: Id
    name_encoding: Literal["escaped-1"] = "escaped-1"
    code: Id
    spec: Text
    tolerance: Count
    slots: Annotated[tuple[Slot, ...], _PerSlot]
    keep_seconds: Count = 0
    grace_seconds: Annotated[int, Field(ge=1, lt=2**32)] = GRACE_SECONDS
    upgrading: bool | None = None
    """Set in the first of an upgrade's two descriptors, which only stops clients of format 1."""
    voters: SlotIds | None = None
    """The slots that hold the names. None stands for every slot."""
    next_voters: SlotIds | None = None
    """Set in a joint epoch, in which every quorum is needed of both sets."""
    next_slot_id: Count | None = None
    """Ids are never reused: a lower one that is not among the slots is retired."""
    kept_since_ns: Count | None = None
    """Set when the retention changes: versions superseded before this time may be gone."""
    next_keep_seconds: Count | None = None
    """Set in the first of the two descriptors that change the retention."""

    @model_validator(mode="after")
    def _slots_are_distinct(self) -> Self:
        ids, node_ids = {s.id for s in self.slots}, {s.node_id for s in self.slots}
        if not len(ids) == len(node_ids) == len(self.slots):
            raise ValueError("a slot or node is listed twice")
        if not ids.issuperset((self.voters or ()) + (self.next_voters or ())):
            raise ValueError("a voter is not among the slots")
        return self

    @property
    def keep_times(self) -> tuple[int, ...]:
        """In seconds. Versions are kept for the longest, and relied on for the shortest."""
        pending = self.next_keep_seconds
        return (self.keep_seconds,) if pending is None else (self.keep_seconds, pending)

    @property
    def unused_slot_id(self) -> int:
        return max(self.next_slot_id or 0, *(slot.id + 1 for slot in self.slots))

    @property
    def voter_sets(self) -> list[frozenset[int]]:
        """The voters' slot ids, and in a joint epoch those of the next voters too."""
        voters = frozenset(self.voters or (slot.id for slot in self.slots))
        return [voters, frozenset(self.next_voters)] if self.next_voters else [voters]

    @property
    def staying(self) -> tuple[Slot, ...]:
        """The slots that may be given shards."""
        return tuple(slot for slot in self.slots if not slot.leaving)

    def has_retired(self, slot_id: int) -> bool:
        """A version that still names such a slot has only lost the shards that were there."""
        return slot_id < (self.next_slot_id or 0) and all(s.id != slot_id for s in self.slots)

    @property
    def writes_format_2(self) -> bool:
        return self.format >= 2 and not self.upgrading

    @property
    def key(self) -> str:
        return keys.descriptor_key(self.epoch, self.id)


class StoredCode(Record):
    """The attachment is the code's definition. The tolerance spares each reader the search."""

    model_config = ConfigDict(extra="forbid")  # repair writes it anew from the code alone

    MAX_BYTES: ClassVar[int] = 17 * 2**20

    tolerance: Annotated[int, Field(ge=0, le=MAX_SLOTS)]


def has_more_values(text: bytes, most: int) -> bool:
    """Judged without parsing, which takes up to a hundred times the size of the JSON."""
    return len(text) > most and sum(map(text.count, (b",", b"[", b"{"))) > most


def data_id_of(entry: keys.Entry, place: Pack | Striping | None) -> str:
    """The id that a version's shards, or its pack's, lie under."""
    if isinstance(place, Pack):
        return place.id
    return (place and place.data_id) or entry.version_id


def malformed(error: ValidationError, fields: bytes) -> CorruptRecordError:
    """Raises `UnsupportedFormatError` instead, if the JSON is a later release's."""
    if not fields.startswith(b"["):  # a table, whose head would have said so
        _refuse_newer(fields)
    first = error.errors(include_input=False)[0]
    where = ".".join(map(str, first["loc"]))
    return CorruptRecordError(f"it is malformed: {where[:80]!r}: {first['msg']}")


def _checksum(body: bytes) -> bytes:
    return blake3(body).hexdigest(16).encode()


def _refuse_newer(header: bytes) -> None:
    """Name what a later release added, rather than calling its records corrupt."""
    try:
        fields = json.loads(header)
    except (ValueError, RecursionError):
        return
    match fields:
        case {"format": int(number)} if number not in FORMATS:
            raise UnsupportedFormatError(f"format {number}")
        case {"features": {"read": [feature, *_]}}:
            raise UnsupportedFormatError(f"the read feature {feature!r:.80}")
        case {"name_encoding": str(encoding)} if encoding != "escaped-1":
            raise UnsupportedFormatError(f"the name encoding {encoding!r:.80}")
        case {"striping": {"checksum": str(checksum)}} if checksum != "xxh3-64":
            raise UnsupportedFormatError(f"the checksum {checksum!r:.80}")
