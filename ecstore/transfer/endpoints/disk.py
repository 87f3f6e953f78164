"""The local disk as an endpoint."""

import errno
import glob
import math
import os
import re
import stat

from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import glob_translate

from ecstore.transfer.endpoints.base import Endpoint, Listing, Stream
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import Seen, join, walk
from ecstore.util import long_paths
from ecstore.util.local_names import to_local, to_stored
from ecstore.util.threads import blocking

_REFUSALS = {
    "link": (errno.EINVAL, "Not moved: it is a symbolic link, which cp -a or sync can store"),
    "broken link": (errno.EINVAL, "Not stored: it is a broken link"),
    "special": (errno.EINVAL, "Not stored: it is a special file"),
    "loop": (errno.ELOOP, "Not stored: it links back to its own parent"),
}


class Disk(Endpoint):
    """Takes paths as fsspec does. To `archive`, it lists links as such, and folders' records."""

    def __init__(self, *, follow_links: bool = True, archive: bool = False) -> None:
        self._follow_links = follow_links and not archive
        self._archive = archive

    async def look(self, path: str, depth: int | None) -> Listing:
        return await blocking(self._look, path, depth)

    async def glob(self, pattern: str, maxdepth: int | None) -> Listing:
        def look_at_each() -> Listing:
            found = Listing()
            for match in self.matches(pattern, maxdepth):
                found.add(self._look(match, 0))
            return found

        return await blocking(look_at_each)

    async def is_directory(self, path: str) -> bool:
        return await blocking(long_paths.is_directory, path)

    def matches(self, pattern: str, maxdepth: int | None) -> list[str]:
        if "**" not in pattern:
            return list(LocalFileSystem().glob(pattern, maxdepth))
        # fsspec's walk calls itself for each level, and passes over paths that are too long.
        root = re.split(r"[*?[]", pattern)[0].rpartition("/")[0] + "/"
        levels = pattern[len(root) : pattern.index("**")].count("/") + (maxdepth or math.inf)
        rule, found = re.compile(glob_translate(pattern)), []

        def visit(seen: Seen) -> bool:
            if rule.match(path := root + seen.name):
                found.append(path.rstrip("/") or "/")
            return not seen.name or seen.name.count("/") + 1 < levels

        walk(root, visit, follow_links=False)
        return sorted(found)

    def strip(self, path: str) -> str:
        return str(LocalFileSystem._strip_protocol(path))

    def stored_name(self, name: str) -> str:
        return to_stored(name)

    def own_name(self, name: str) -> str:
        return to_local(name)

    def _look(self, root: str, depth: int | None) -> Listing:
        found = Listing()
        try:
            long_paths.status(root)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.EINVAL):  # the second is Windows's, for a `*`
                return found
            raise

        def visit(seen: Seen) -> bool:
            path = join(root, seen.name)
            if seen.kind == "folder":
                found.folders.add(path)
                if self._archive:
                    found.records[path] = OnDisk.of(seen.status)
            elif seen.kind == "file" or (self._archive and stat.S_ISLNK(seen.status.st_mode)):
                found.files[path] = OnDisk.of(seen.status)
            elif seen.kind == "special" and self._follow_links and not seen.name:
                found.files[path] = Stream()  # a pipe or device that was named is read, as by cp
            else:
                found.refused.append(OSError(*_REFUSALS[seen.kind], path))
            return depth is None or depth > (seen.name.count("/") + 1 if seen.name else 0)

        walked = walk(root, visit, follow_links=self._follow_links)
        if not self._archive:
            found.empty_folders += [join(root, name) for name in walked.empty_folders]
        found.refused += walked.failures.values()
        found.refused += (
            OSError(errno.ENOENT, "Not stored: it vanished", join(root, name))
            for name in walked.vanished
        )
        return found


class ShellDisk(Disk):
    """Takes paths as a shell does. fsspec would expand `~`, and resolve `..` without links."""

    def strip(self, path: str) -> str:
        return path.replace(os.sep, "/").rstrip("/") or "/"

    def matches(self, pattern: str, maxdepth: int | None) -> list[str]:
        return list(map(self.strip, glob.glob(pattern)))
