"""Puts stored files, links and folders on a disk, and never through a link below the root."""

import errno
import os
import signal
import stat
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import IO

from ecstore.errors import reason
from ecstore.format.records import Metadata
from ecstore.store.read.reader import Reader
from ecstore.transfer import streams
from ecstore.transfer.local import links, metadata, rooted
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.stored import link_target
from ecstore.util import long_paths
from ecstore.util.files import replace_at_once, replacing
from ecstore.util.threads import blocking


async def save(
    reader: Reader,
    path: str,
    keep: Keep | None,
    progress: streams.Progress,
    unsynced: set[str] | None = None,
) -> list[str]:
    """Replace what is at `path`, with the version's metadata unless `keep` is None. Warns.

    The folder of a packed file may be added to `unsynced`, for the caller to sync once for all.
    """
    wanted = reader.manifest.metadata
    if wanted.type == "link":
        target = await link_target(reader)
        await progress(reader.size)
        return await blocking(
            links.put_link, path, target, None if keep is None else wanted, keep or Keep()
        )
    # A program that SIGTERM ends at once has no chance to remove a partial file.
    unnamed = keep is None and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    private = keep is not None and wanted.mode is not None
    sparse = keep is not None and keep.sparse

    def fill(pieces: list[memoryview], file: IO[bytes]) -> list[str]:
        for piece in pieces:
            streams.write(file, piece, sparse)
        return [] if keep is None else metadata.apply(file.name, wanted, keep)

    if unsynced is not None and reader.manifest.pack and reader.held is not None:
        pieces = [piece async for piece in reader.stream()]
        await progress(reader.size)
        warnings = await replace_at_once(path, partial(fill, pieces), private, unnamed)
        unsynced.add(os.path.dirname(path))
        return warnings
    async with replacing(path, private=private, unnamed=unnamed) as file:
        await streams.receive(reader, file, progress, sparse)
        return [] if keep is None else await blocking(metadata.apply, file.name, wanted, keep)


class Tree:
    """What must come before or after a restore's files: its folders and hard links. Blocks.

    Names are relative to a root, as a pool spells them.
    """

    def __init__(self, keep: Keep | None, *, dry_run: bool = False) -> None:
        self.warnings: list[str] = []
        self._keep = keep
        self._dry_run = dry_run
        self._real = rooted.Folders()
        self._folders: list[tuple[str, str, Metadata]] = []
        self._groups: dict[str, list[tuple[str, str, Metadata]]] = {}

    def make_folder(self, root: str, name: str, wanted: Metadata) -> bool:
        """Have it exist and take files. Returns whether it was missing or unlike `wanted`."""
        keep, created = self._keep, False
        try:
            path, status = self._real.look(root, name)
        except OSError:
            if self._dry_run:
                return True
            # From the start, it shows no more of its files to others than it will in the end.
            mode = 0o777 if keep is None or wanted.mode is None else wanted.mode & 0o777 | 0o700
            self._real.make(root, name, mode)
            (path, status), created = self._real.look(root, name), True
        if keep is None:
            return created
        unlike = created or metadata.differs(path, status, wanted, keep)
        if not self._dry_run:
            self._folders.append((root, name, wanted))
            if wanted.mode is not None:
                rooted.unlock(path, status)
        return unlike

    def add_file(self, root: str, name: str, wanted: Metadata) -> None:
        if self._keep is not None and wanted.attributes and wanted.attributes.link_group:
            self._groups.setdefault(wanted.attributes.link_group, []).append((root, name, wanted))

    def join_hard_links(self) -> list[str]:
        """Returns the names that were joined to another."""
        return [name for group in self._groups.values() for name in self._join(group)]

    def finish_folders(self) -> dict[str, OSError]:
        """Set their metadata, the deepest first. Returns the failures by name."""
        failures, keep, real = {}, self._keep or Keep(), rooted.Folders()
        for root, name, wanted in sorted(self._folders, key=lambda each: each[:2], reverse=True):
            try:
                path, status = real.look(root, name)
                if metadata.differs(path, status, wanted, keep):
                    self._warn(metadata.apply(path, wanted, keep))
            except OSError as error:
                failures[name] = error
        return failures

    def _join(self, group: list[tuple[str, str, Metadata]]) -> Iterable[str]:
        """One of the names may have been written since, so only equal files are joined."""
        found = []
        for root, name, wanted in sorted(group, key=lambda each: each[:2]):
            with suppress(OSError):  # what has gone needs no link
                found.append((name, wanted, *rooted.look(root, name, wanted.type)))
        if len({(status.st_dev, status.st_ino) for *_, status in found}) < 2:
            return
        firsts: dict[tuple[object, ...], tuple[str, OnDisk]] = {}
        for name, wanted, path, status in found:
            try:
                seen = OnDisk.of(status)
                looks = repr(wanted), seen.device, stat.S_IMODE(status.st_mode)
                first, file = firsts.setdefault((*looks, links.digest(path, status)), (path, seen))
                if file.inode != seen.inode:
                    if not self._dry_run:
                        _require_unchanged(first, file)
                        _require_unchanged(path, seen)
                        links.put_hard_link(path, first)
                    yield name
            except OSError as error:
                self._warn([f"some hard links were restored as copies: {reason(error)}"])

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += [text for text in warnings if text not in self.warnings]


def _require_unchanged(path: str, seen: OnDisk) -> None:
    if OnDisk.of(long_paths.status(path)) != seen:
        raise OSError(errno.ESTALE, "It was written meanwhile", os.path.basename(path))
