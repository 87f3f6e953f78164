"""An index: a head that lists its pages, and the parts that hold them if they are many."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, ClassVar, NamedTuple

from blake3 import blake3
from pydantic import Field

from ecstore.format import names
from ecstore.format import rows as row_format
from ecstore.format.keys import Entry, IndexName
from ecstore.format.records import CorruptRecordError, Count, Id, Model, Pack, Record
from ecstore.format.rows import MAX_PAGE_BYTES, MAX_PAGE_ROWS, Row, Span
from ecstore.format.tables import Table

PAGE_BYTES = 128 * 1024
MAX_PAGES = 2**17
MAX_PART_BYTES = 16 * 2**20

_ROW_BYTES = 200  # about what a row takes before compression, without its path
_PART_BYTES = 4 * 2**20

_Fields = Annotated[
    list[
        tuple[
            Count | None,
            Annotated[int, Field(ge=1, le=MAX_PAGE_BYTES)],
            Annotated[int, Field(ge=1, le=MAX_PAGE_ROWS)],
            Id,
        ]
    ],
    Field(min_length=1, max_length=MAX_PAGES, fail_fast=True),
]
_CONTENTS: Table[_Fields] = Table(_Fields, "an index's list of pages", 16 * 2**20, 5 * MAX_PAGES)


class Head(Record):
    """The attachment is the list of pages, and then the pages themselves if they are in no part."""

    MAX_BYTES: ClassVar[int] = 16 * 2**20

    pool_id: Id
    id: Id
    rows: Count
    list_size: Count


class PagePlace(NamedTuple):
    part: int | None
    """None if it is in the head."""
    start: int
    size: int
    rows: int
    checksum: str
    first: str
    last: str
    """The sort keys of its first and last rows."""

    def matches(self, stored: bytes | memoryview) -> bool:
        return _checksum(stored) == self.checksum

    def decode(self, stored: bytes | memoryview) -> tuple[list[Row], int]:
        if not self.matches(stored):
            raise CorruptRecordError("its checksum does not match")
        rows, size = row_format.decode_page(stored)
        if (len(rows), rows[0].key, rows[-1].key) != (self.rows, self.first, self.last):
            raise CorruptRecordError("it is not what its head says")
        return rows, size


class Index:
    """A head, parsed. Raises `CorruptRecordError` if that contradicts itself."""

    def __init__(self, head: Head) -> None:
        self.head = head
        self.name = IndexName(head.id, head.rows)
        self.pages: list[PagePlace] = []
        self.part_sizes: list[int] = []
        fields, bounds, _ = _CONTENTS.decode(head.attachment[: head.list_size], 2 * MAX_PAGES)
        for number, path in enumerate(bounds):  # in place, since they may take 64 MiB
            if not names.is_storable(path):
                raise CorruptRecordError("a bound of its pages is not a path")
            bounds[number] = row_format.sort_key(path)
        if len(bounds) != 2 * len(fields) or any(low > high for low, high in pairwise(bounds)):
            raise CorruptRecordError("the bounds of its pages are missing or out of order")
        in_head, sizes = head.list_size, self.part_sizes
        for (part, size, rows, checksum), first, last in zip(
            fields, bounds[::2], bounds[1::2], strict=True
        ):
            if part is None:
                start, in_head = in_head, in_head + size
            elif part in (len(sizes) - 1, len(sizes)):
                sizes += [0] * (part == len(sizes))
                start, sizes[part] = sizes[part], sizes[part] + size
            else:
                raise CorruptRecordError("its parts are out of order")
            self.pages.append(PagePlace(part, start, size, rows, checksum, first, last))
        if in_head != len(head.attachment) or sum(page.rows for page in self.pages) != head.rows:
            raise CorruptRecordError("it contradicts its list of pages")
        if max(sizes, default=0) > MAX_PART_BYTES:
            raise CorruptRecordError(f"a part of it is over {MAX_PART_BYTES >> 20} MiB")
        self.first, self.last = bounds[0], bounds[-1]
        self._firsts, self._lasts = bounds[::2], bounds[1::2]

    @property
    def size(self) -> int:
        return len(self.head.attachment) + sum(self.part_sizes)

    def pages_in(self, span: Span) -> range:
        """The numbers of the pages that may hold a key of the span."""
        return range(bisect_left(self._lasts, span.low), bisect_left(self._firsts, span.high))


class IndexBuilder:
    """Takes rows in order, and gives each part as soon as it is full.

    It raises `ValueError` for what a reader would refuse, since that would hide other rows too.
    """

    def __init__(self, pool_id: str, index_id: str, page_bytes: int = PAGE_BYTES) -> None:
        self.rows = 0
        self._pool_id, self._id = pool_id, index_id
        self._page_bytes = page_bytes
        self._page: list[Row] = []
        self._packs: set[str] = set()
        self._last: tuple[str, Entry] | None = None
        self._room = page_bytes
        self._part = bytearray()
        self._parts = 0
        self._fields: _Fields = []
        self._bounds: list[str] = []

    def add(self, rows: Iterable[Row]) -> list[bytes]:
        parts = []
        for row in rows:
            if self._last and row[:2] <= self._last:
                raise ValueError("the rows of an index must ascend")
            self._last = row[:2]
            self._page.append(row)
            self._room -= _ROW_BYTES + len(row.key) + _json_size(row.attributes)
            if not isinstance(row.place, Pack):
                self._room -= _json_size(row.place)
            elif row.place.id not in self._packs:
                self._packs.add(row.place.id)
                self._room -= _json_size(row.place)
            if self._room <= 0 or len(self._page) == MAX_PAGE_ROWS:
                self._end_page()
                if len(self._part) >= _PART_BYTES:
                    parts.append(bytes(self._part))
                    self._part, self._parts = bytearray(), self._parts + 1
        return parts

    def finish(self) -> tuple[list[bytes], Head]:
        """The last part, if there is one, and the head."""
        if self._page:
            self._end_page()
        if not self.rows:
            raise ValueError("an index must have a row")
        if len(self._fields) > MAX_PAGES:
            raise ValueError(f"an index cannot have more than {MAX_PAGES:,} pages")
        rest, fields = bytes(self._part), self._fields
        # Every client reads every head whole, so it takes only a little.
        in_head = not self._parts and len(rest) <= self._page_bytes // 2
        if in_head:
            fields = [(None, *each[1:]) for each in fields]
        contents = _CONTENTS.encode(fields, self._bounds)
        head = Head(
            format=2,
            pool_id=self._pool_id,
            id=self._id,
            rows=self.rows,
            list_size=len(contents),
            attachment=contents + rest if in_head else contents,
        )
        return [rest] if rest and not in_head else [], head

    def _end_page(self) -> None:
        rows, self._page, self._room = self._page, [], self._page_bytes
        stored = row_format.encode_page(rows)
        try:
            row_format.decode_page(stored)
        except CorruptRecordError as error:
            raise ValueError(f"a page could not be read back: {error}") from None
        self._packs.clear()
        self.rows += len(rows)
        self._part += stored
        self._fields.append((self._parts, len(stored), len(rows), _checksum(stored)))
        self._bounds += row_format.path_of(rows[0].key), row_format.path_of(rows[-1].key)


def _json_size(model: Model | None) -> int:
    return len(model.model_dump_json(exclude_none=True)) if model else 0


def _checksum(page: bytes | memoryview) -> str:
    return blake3(page).hexdigest(16)
