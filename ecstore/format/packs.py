"""The list of its files that ends a pack. Only salvage needs it: readers go by the rows."""

from typing import Annotated, NamedTuple

from pydantic import Field

from ecstore.format import keys, names
from ecstore.format.records import MAX_PACK_FILES, CorruptRecordError, Count, Mode
from ecstore.format.tables import Table

LENGTH_SIZE = 8
MAX_LIST_BYTES = 8 * 2**20

_Fields = Annotated[
    list[tuple[Count, Count, int, Mode | None, keys.FileType]],
    Field(max_length=MAX_PACK_FILES, fail_fast=True),
]
_LIST: Table[_Fields] = Table(_Fields, "a pack's list", MAX_LIST_BYTES, 6 * MAX_PACK_FILES)


class PackedFile(NamedTuple):
    path: str
    offset: int
    size: int
    mtime_ns: int
    mode: int | None
    type: keys.FileType


def make_ending(files: list[PackedFile], others: int, unit: int) -> bytes:
    """What follows the files. With the `others`, the payload's other bytes, it is whole units."""
    stored = _LIST.encode([file[1:] for file in files], (file.path for file in files))
    ending = stored + len(stored).to_bytes(LENGTH_SIZE, "little")
    return bytes(-(others + len(ending)) % unit) + ending


def list_start(pack_size: int, last: bytes) -> int:
    """Where the list begins, from the pack's last `LENGTH_SIZE` bytes."""
    length = int.from_bytes(last, "little")
    if len(last) != LENGTH_SIZE or not 0 < length <= min(pack_size - LENGTH_SIZE, MAX_LIST_BYTES):
        raise CorruptRecordError("the length of its list is out of range")
    return pack_size - LENGTH_SIZE - length


def parse_list(stored: bytes, start: int) -> list[PackedFile]:
    fields, paths, _ = _LIST.decode(stored, MAX_PACK_FILES)
    if len(fields) != len(paths):
        raise CorruptRecordError("its list does not have a name for each file")
    files = [PackedFile(path, *each) for path, each in zip(paths, fields, strict=True)]
    for file in files:
        named = names.is_storable(file.path) and names.suits(file.path, file.type)
        if file.offset + file.size > start or not named:
            raise CorruptRecordError("its list names a file that cannot be in it")
    return files
