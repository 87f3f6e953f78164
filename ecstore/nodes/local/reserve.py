"""Room that a directory node sets aside, so that a delete can be recorded on a full disk."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import suppress

from ecstore.nodes.keys import temp_name
from ecstore.nodes.local import disk

FOLDER = ".reserve/"

_MAX_PIECES = 16
_DISK_BYTES_PER_PIECE = 128 * 1024
_PIECE_BYTES = (4096, 2**20)
_ROOMY_PIECE_BYTES = 16 * 1024  # all of them then hold an index of thousands of tombstones
_ROOMY_PIECE_SHARE = 2**10
_PIECE_SHARE = 2**24  # larger disks have larger clusters, and need more room for their own records


class Reserve:
    """Numbered files, each of which can become a key.

    A piece is written over in place. That takes no new inode or block, so it works although
    another program grabs whatever is freed. Piece 0 is taken first and made last.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self._folder = root + FOLDER
        self._filling = threading.Lock()

    def fill(self) -> None:
        """Make the missing pieces, as far as there is room. With none missing it costs a `stat`."""
        if os.path.exists(self._folder + "0"):
            return
        with self._filling, suppress(OSError):
            total = shutil.disk_usage(self._root).total
            count = max(2, min(_MAX_PIECES, total // _DISK_BYTES_PER_PIECE))
            roomy = min(_ROOMY_PIECE_BYTES, total // _ROOMY_PIECE_SHARE)
            size = max(_PIECE_BYTES[0], roomy, min(_PIECE_BYTES[1], total // _PIECE_SHARE))
            with suppress(FileExistsError):
                disk.make_folder(self._folder)
            for number in reversed(range(count)):
                if not os.path.exists(piece := f"{self._folder}{number}"):
                    self._make(piece, size)

    def pieces(self) -> Iterator[str]:
        """Take one piece after another, each as a temp file that the caller must use or remove."""
        for number in range(_MAX_PIECES):
            taken = self._root + temp_name()
            try:
                os.rename(f"{self._folder}{number}", taken)
            except FileNotFoundError:
                continue
            except OSError:  # with no room even for its name, only its blocks can help
                with suppress(OSError):
                    os.unlink(f"{self._folder}{number}")
                continue
            yield taken

    def _make(self, piece: str, size: int) -> None:
        temp = self._root + temp_name()  # or it could be taken while it is still being written
        try:
            disk.write_filler(temp, size)
            os.replace(temp, piece)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temp)
