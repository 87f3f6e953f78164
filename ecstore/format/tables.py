"""The compressed form that an index's pages, its list of them and a pack's list of files share."""

import zlib
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from ecstore.format.records import CorruptRecordError, has_more_values, malformed

T = TypeVar("T")

_LEVEL = 1  # ids and digests do not compress, and the higher levels gain little on the rest


class Table(Generic[T]):
    """A line of JSON and then texts joined by NUL, since JSON cannot hold every name."""

    def __init__(self, shape: Any, what: str, max_bytes: int, max_values: int) -> None:
        self._shape = shape
        self._what = what
        self._max_bytes = max_bytes
        self._max_values = max_values
        self._built: TypeAdapter[T] | None = None

    @property
    def _adapter(self) -> TypeAdapter[T]:
        self._built = self._built or TypeAdapter(self._shape, config=ConfigDict(strict=True))
        return self._built

    def encode(self, fields: T, texts: Iterable[str]) -> bytes:
        line = self._adapter.dump_json(fields, exclude_none=True)
        plain = b"%s\n%s" % (line, "\0".join(texts).encode("utf-8", "surrogatepass"))
        if len(plain) > self._max_bytes:  # no reader would take it
            raise ValueError(f"{self._what} cannot be larger than {self._max_bytes >> 20} MiB")
        if has_more_values(line, self._max_values):
            raise ValueError(f"{self._what} cannot hold more than {self._max_values:,} values")
        return zlib.compress(plain, _LEVEL)

    def decode(self, stored: bytes | memoryview, most_texts: int) -> tuple[T, list[str], int]:
        """The fields, the texts, and the size of both without compression."""
        inflater = zlib.decompressobj()
        try:
            plain = inflater.decompress(stored, self._max_bytes + 1)
        except zlib.error:
            raise CorruptRecordError("it cannot be decompressed") from None
        if len(plain) > self._max_bytes:
            raise CorruptRecordError(f"it expands to more than {self._max_bytes >> 20} MiB")
        if not inflater.eof or inflater.unused_data:
            raise CorruptRecordError("it is cut short, or has bytes left over")
        line, _, joined = plain.partition(b"\n")
        if joined.count(b"\0") >= most_texts:
            raise CorruptRecordError("it holds too many names")
        if has_more_values(line, self._max_values):
            raise CorruptRecordError("it holds too many values")
        try:
            texts = [text.decode("utf-8", "surrogatepass") for text in joined.split(b"\0")]
            return self._adapter.validate_json(line), texts, len(plain)
        except UnicodeDecodeError:
            raise CorruptRecordError("a name in it is not UTF-8") from None
        except ValidationError as error:
            raise malformed(error, line) from None
