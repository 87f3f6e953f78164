"""The rows of an index: their order, and the pages that hold them."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from pydantic import Field

from ecstore.format import keys, names
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.keys import Entry
from ecstore.format.records import (
    MAX_VALUES,
    Attributes,
    CorruptRecordError,
    Count,
    Digest,
    Manifest,
    Metadata,
    Mode,
    Pack,
    Striping,
    data_id_of,
)
from ecstore.format.tables import Table

MAX_PAGE_ROWS = 4096
MAX_PAGE_BYTES = 4 * 2**20

_Limited = Field(max_length=MAX_PAGE_ROWS, fail_fast=True)
_Row = tuple[str, Digest | None, Mode | None, Count | None, Count, Attributes | None]
_Fields = tuple[
    Annotated[list[Pack], _Limited],
    Annotated[list[Striping], _Limited],
    Annotated[list[_Row], _Limited],
]
_PAGE: Table[_Fields] = Table(_Fields, "an index's page", MAX_PAGE_BYTES, MAX_VALUES)


class Span(NamedTuple):
    """The sort keys from `low` up to, but not including, `high`."""

    low: str
    high: str


class Row(NamedTuple):
    """One version of a path, as a manifest is."""

    key: str
    entry: Entry
    digest: str | None = None
    mode: int | None = None
    place: Pack | Striping | None = None
    offset: int = 0
    """Where its bytes begin in its pack."""
    attributes: Attributes | None = None

    @property
    def data_id(self) -> str:
        return data_id_of(self.entry, self.place)

    @property
    def metadata(self) -> Metadata:
        return Metadata(self.entry.mtime_ns, self.mode, self.entry.type, self.attributes)

    def manifest(self, pool_id: str) -> Manifest:
        pack = self.place if isinstance(self.place, Pack) else None
        return Manifest(
            format=2,
            pool_id=pool_id,
            escaped_path=names.escape(path_of(self.key)),
            entry_name=str(self.entry),
            digest=self.digest,
            mode=self.mode,
            striping=self.place.striping if isinstance(self.place, Pack) else self.place,
            attributes=self.attributes,
            pack=pack,
            offset=self.offset,
        )


def sort_key(path: str) -> str:
    """Orders paths by directory and then by name, with each directory's whole tree in one run."""
    directory, _, name = path.rpartition("/")
    return f"{_directory_key(directory)}\0{name}"


def path_of(key: str) -> str:
    return key.replace("\0\0", "\0")[1:].replace("\0", "/")


def span_of(path: str) -> Span:
    key = sort_key(path)
    return Span(key, key + "\0")


def span_under(directory: str) -> Span:
    key = _directory_key(directory)
    return Span(key, key[:-1] + "\1")


def span_of_files(directory: str) -> Span:
    """A directory's own files, which come before all of its subdirectories."""
    key = _directory_key(directory)
    return Span(key + "\0", key + "\1")


def encode_page(rows: Sequence[Row]) -> bytes:
    packs: list[Pack] = []
    stripings: list[Striping] = []
    numbers: dict[str, int] = {}
    fields: list[_Row] = []
    for _, entry, digest, mode, place, offset, attributes in rows:
        number = None
        if isinstance(place, Pack):
            if (number := numbers.setdefault(place.id, len(packs))) == len(packs):
                packs.append(place)
        elif place:
            number = len(stripings)
            stripings.append(place)
        fields.append((str(entry), digest, mode, number, offset, attributes))
    return _PAGE.encode((packs, stripings, fields), (path_of(row.key) for row in rows))


def decode_page(stored: bytes | memoryview) -> tuple[list[Row], int]:
    """The rows, and the page's size without compression."""
    (packs, stripings, fields), paths, size = _PAGE.decode(stored, MAX_PAGE_ROWS)
    if len(fields) != len(paths):
        raise CorruptRecordError("it does not have a name for each row")
    places: dict[str, Sequence[Pack | Striping]] = {keys.PACKED: packs, keys.STRIPED: stripings}
    rows: list[Row] = []
    for path, (text, digest, mode, number, offset, attributes) in zip(paths, fields, strict=True):
        if not (names.is_storable(path) and (entry := keys.parse_entry(text))):
            raise CorruptRecordError("a row's path or entry is malformed")
        among = places.get(entry.kind, ())
        if number is not None and number >= len(among):
            raise CorruptRecordError("a row refers to shards that its page does not describe")
        place = None if number is None else among[number]
        row = Row(sort_key(path), entry, digest, mode, place, offset, attributes)
        if not _is_consistent(row) or (entry.live and not names.suits(path, entry.type)):
            raise CorruptRecordError("a row contradicts its entry")
        if rows and row[:2] <= rows[-1][:2]:
            raise CorruptRecordError("its rows are out of order")
        rows.append(row)
    return rows, size


def _is_consistent(row: Row) -> bool:
    entry, place = row.entry, row.place
    if isinstance(place, Pack):
        return row.offset + entry.size + DIGEST_SIZE * place.striping.secret <= place.size
    if place:
        return entry.size < 2**63 and bool(entry.size or place.secret) and not row.offset
    # A later kind of version needs a later format of head, since a merge would lose its place.
    return entry.kind in (keys.INLINE, keys.TOMBSTONE) and not (entry.size or row.offset)


def _directory_key(directory: str) -> str:
    """No name holds a NUL, so it sorts below them all."""
    return f"/{directory}/".replace("/", "\0") if directory else "\0"
