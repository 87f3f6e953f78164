"""`rm`: which files it means, and deleting them or only saying so."""

import errno
import glob
from contextlib import suppress

from ecstore.fs import listing
from ecstore.fs.base import Base
from ecstore.transfer.endpoints.base import Contents, Stored, is_pattern
from ecstore.transfer.endpoints.pool import Settled
from ecstore.transfer.select import AT_ONCE, select
from ecstore.util.tasks import map_bounded


class _Unsettled(Stored):
    """Selects what `Settled` does, but writes nothing to the nodes."""

    async def glob(self, pattern: str, maxdepth: int | None) -> Contents:
        if glob.has_magic(pattern.partition("/")[0]):
            return await Settled(self._fs).glob(pattern, maxdepth)  # which refuses it
        return await super().glob(pattern, maxdepth)


class Removal:
    def __init__(
        self, fs: Base, *, recursive: bool, maxdepth: int | None = None, dry_run: bool = False
    ) -> None:
        self.deleted: set[str] = set()
        """So far, also after an error. In a dry run, the files that would be."""
        self._fs = fs
        self._recursive = recursive
        self._maxdepth = maxdepth
        self._dry_run = dry_run

    async def remove(self, named: list[str]) -> None:
        """Every path that exists is removed before a missing one is reported."""
        side = _Unsettled(self._fs) if self._dry_run else Settled(self._fs)
        missing: list[FileNotFoundError] = []
        found: set[str] = set()

        async def expand(each: str) -> list[str]:
            if not (self._recursive or is_pattern(each, wary=True)):
                return [each]
            try:
                chosen = await select(side, each, self._recursive, self._maxdepth, wary=True)
            except FileNotFoundError as error:
                missing.append(error)
                return []
            found.update(chosen.files)
            return chosen.files if self._recursive or chosen.root is None else [each]

        async def remove_file(file: str) -> None:
            try:
                if not self._dry_run:
                    await self._fs._rm_file(file)
                elif file not in found:
                    await self._require_file(file)
                self.deleted.add(file)
            except FileNotFoundError as error:
                if file not in found:  # otherwise someone else was quicker
                    missing.append(error)

        expanded = await map_bounded(expand, named, AT_ONCE)
        await map_bounded(remove_file, sorted({f for files in expanded for f in files}), AT_ONCE)
        if missing:
            raise missing[0]

    async def _require_file(self, path: str) -> None:
        if (await listing.info(self._fs._client, path))["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, "Is a directory; pass recursive=True", path)


async def emptied_pools(fs: Base, named: list[str], *, recursive: bool) -> dict[str, list[int]]:
    """The pools that this `rm` takes whole, by name or by pattern, each with its files' sizes."""
    sweeping: dict[str, list[str]] = {}
    for path in named:
        pool, _, inside = path.partition("/")
        top = inside.partition("/")[0]
        if (recursive and (not top or is_pattern(top, wary=True))) or "**" in top:
            sweeping[pool] = [each for each in named if each.partition("/")[0] == pool]
    emptied = {}
    for pool, paths in sweeping.items():
        trial = Removal(fs, recursive=recursive, dry_run=True)
        if pool not in paths or not recursive:
            for path in paths:
                with suppress(FileNotFoundError, IsADirectoryError):  # the real run says so
                    await trial.remove([path])
        files = await listing.find(fs._client, pool, None, withdirs=False)
        if files and ((recursive and pool in paths) or trial.deleted >= files.keys()):
            emptied[pool] = [file["size"] for file in files.values()]
    return emptied
