"""Checks the two ends of a sync before anything is listed."""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterable
from pathlib import Path

from ecstore.errors import UsageError
from ecstore.store.definition import Definition
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.store.same_pool import same_pool
from ecstore.transfer.endpoints.base import not_found
from ecstore.transfer.guards import not_a_directory
from ecstore.transfer.node_guard import Guarded, keep_out, node_folders
from ecstore.transfer.resume import journal_folder
from ecstore.transfer.sync.inventory import Root
from ecstore.util import long_paths
from ecstore.util.local_names import to_stored
from ecstore.util.threads import blocking


def parse(folder: str | os.PathLike[str], locate: Callable[[str], tuple[Pool, str]]) -> Root:
    text = os.fspath(folder)
    if text.startswith("ecstore://"):
        return Root(*locate(text))
    if not text or re.match(r"ecstore:|[a-zA-Z][\w+.-]+://", text):
        raise UsageError("each side of a sync is a local path or ecstore://POOL/PATH")
    return Root(None, text)


async def resolve(source: Root, target: Root) -> tuple[Root, Root, str | None]:
    """Both as folders, local ones by real path. If the source is a file, its name comes third."""
    if not (source.pool or target.pool):
        raise UsageError("neither side is in a pool; write one of them as ecstore://POOL/PATH")
    if target.pool:
        target.pool.require_present(target.root)
    source, source_is_file = await _resolve(source, must_exist=True)
    target, target_is_file = await _resolve(target, must_exist=False)
    if target_is_file:
        raise OSError(errno.ENOTDIR, "Is a file, but sync fills a folder", str(target))
    if target.pool and (above := await tree.file_above(target.pool.catalog, target.root)):
        raise not_a_directory(str(Root(target.pool, above)))
    only = None
    if source_is_file:
        folder, slash, only = source.root.replace(os.sep, "/").rpartition("/")
        source, only = Root(source.pool, folder or slash), only if source.pool else to_stored(only)
    if source.pool and target.pool and await same_pool(source.pool, target.pool):
        target = Root(source.pool.as_of(None), target.root)
        if source.root == target.root and source.pool.catalog.past:
            return source, target, only  # it takes a folder back in time
        nested = tree.is_under(source.root, target.root) or tree.is_under(target.root, source.root)
        if source.root == target.root or (nested and only is None):
            raise ValueError(f"{source} and {target} overlap; neither may be inside the other")
    return source, target, only


def guarded_folders(root: str, pools: Iterable[Definition], home: Path | None) -> Guarded:
    """The folders that a sync of `root` must go round. It must not be in one."""
    found = {os.path.realpath(journal_folder(home)): "ecstore's journal folder"} | node_folders(
        pools
    )
    keep_out(root, found, may_hold=True)
    return found


async def _resolve(end: Root, *, must_exist: bool) -> tuple[Root, bool]:
    """Also says whether it is a file."""
    if end.pool is None:
        return await blocking(_resolve_on_disk, end.root, must_exist)
    await end.pool.members.connect()
    catalog = end.pool.catalog
    if not end.root or await tree.is_directory(catalog, end.root):
        return end, False
    is_file = (await catalog.lookup(end.root)).live is not None
    if must_exist and not is_file:
        raise not_found(str(end))
    return end, is_file


def _resolve_on_disk(root: str, must_exist: bool) -> tuple[Root, bool]:
    if not (must_exist or long_paths.find(root)):
        return Root(None, os.path.realpath(root)), False
    if stat.S_ISDIR(long_paths.status(root, follow_links=True).st_mode):
        return Root(None, os.path.realpath(root)), False
    folder, name = os.path.split(root)
    return Root(None, os.path.join(os.path.realpath(folder), name)), True
