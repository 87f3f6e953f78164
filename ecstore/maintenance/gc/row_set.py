"""Remembers which rows were chosen, in 16 bytes each, where a row itself takes about 700."""

from collections import defaultdict
from collections.abc import Iterable

from blake3 import blake3

from ecstore.format.rows import Row

_SIZE = 16


def identity(row: Row) -> bytes:
    return blake3(f"{row.key}/{row.entry}".encode(errors="surrogatepass")).digest(_SIZE)


class RowSet:
    def __init__(self, joined: Iterable[bytearray] = ()) -> None:
        """It begins with these runs of identities."""
        self._buckets: dict[int, bytearray] = defaultdict(bytearray)
        for run in joined:
            for start in range(0, len(run), _SIZE):
                self._add(run[start : start + _SIZE])

    def add(self, row: Row) -> None:
        self._add(identity(row))

    def __contains__(self, row: Row) -> bool:
        if not self._buckets:
            return False
        wanted = identity(row)
        return wanted in self._buckets.get(_bucket(wanted), b"")

    def _add(self, found: bytes | bytearray) -> None:
        self._buckets[_bucket(found)] += found


def _bucket(found: bytes | bytearray) -> int:
    return found[0] << 5 | found[1] >> 3
