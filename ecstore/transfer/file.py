"""Copies or moves one file."""

import errno
import os
import stat
import warnings
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.coding.encoder import byte_view
from ecstore.format.records import Attributes, Manifest, Metadata
from ecstore.maintenance.history import open_kept
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path, require_file, with_current
from ecstore.store.write import copying
from ecstore.store.write.batch import Batch
from ecstore.store.write.preconditions import unchanged
from ecstore.transfer import restore, streams
from ecstore.transfer.local import attributes, links, metadata
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.moved import why_it_stays
from ecstore.transfer.resume import FileJournal
from ecstore.transfer.stored import relabeled
from ecstore.transfer.transaction import Transaction, uploading
from ecstore.util import long_paths
from ecstore.util.files import make_folders
from ecstore.util.threads import blocking

_SMALL = 512 * 1024  # too little to count against the memory budget


async def upload(
    source: Any,
    pool: Pool,
    path: str,
    callback: Any = DEFAULT_CALLBACK,
    mode: str = "overwrite",
    code: str | None = None,
    transaction: Transaction | None = None,
    *,
    seen: OnDisk | None = None,
    extra: Attributes | None = None,
    live: bool = False,
    journal: FileJournal | None = None,
    progress: streams.Progress | None = None,
    batch: Batch | None = None,
) -> OnDisk | None:
    """`source` is a local path, or a binary file object of any length.

    A file that was `seen` earlier must still be that one, and keeps its time, its permissions and
    any `extra` attributes. If it is `live` it may change, and is stored up to the size that it had.
    Returns how such a file looked after the read.
    """
    progress = progress or _reporter(callback)
    async with uploading(pool, path, mode, code, transaction, journal, batch) as write:
        if hasattr(source, "read"):
            await streams.send(pool, source, write.writer, None, progress)
            return None

        def begin(found: os.stat_result) -> int | None:
            size = found.st_size if stat.S_ISREG(found.st_mode) else None
            if seen:  # by the time from before the read, a sync sees that a live file changed
                size = seen.size
                write.metadata = Metadata(seen.mtime_ns, stat.S_IMODE(found.st_mode), "file", extra)
            callback.set_size(size)
            return size

        if write.batch and not live and (small := await streams.read_small(source, seen, _SMALL)):
            begin(small[1])
            await progress(len(small[0]))
            await write.writer.finish(small[0])
            return seen
        try:
            async with streams.steady_file(source, seen, live=live) as (file, found):
                size = begin(found)
                limit = size if live else None
                await streams.send(pool, file, write.writer, size, progress, limit=limit)
                return OnDisk.of(await blocking(os.fstat, file.fileno())) if live else seen
        except OSError as error:
            if journal and error.errno == errno.ESTALE:
                await journal.forget()
            raise


async def pipe(
    value: Any,
    pool: Pool,
    path: str,
    mode: str,
    code: str | None,
    transaction: Transaction | None,
    batch: Batch | None = None,
) -> None:
    view = byte_view(value)
    async with uploading(pool, path, mode, code, transaction, batch=batch) as write:
        if isinstance(value, bytes):
            await write.writer.finish(view)
        else:
            async with pool.memory.buffers.hold(min(len(view), write.writer.segment_size)):
                await write.writer.write(view)
                await write.writer.finish()


async def upload_link(
    source: str,
    pool: Pool,
    path: str,
    wanted: Metadata,
    code: str | None,
    batch: Batch | None,
    mode: str = "overwrite",
) -> None:
    target = await blocking(links.read_link, source)
    async with uploading(pool, path, mode, code, batch=batch) as write:
        write.metadata = wanted
        await write.writer.finish(memoryview(target))


async def archive(
    source: str,
    pool: Pool,
    path: str,
    callback: Any,
    mode: str,
    code: str | None,
    keep: Keep,
    link_group: str | None,
    batch: Batch | None,
) -> None:
    """Store a file or a link with its metadata."""
    status = await blocking(long_paths.status, source)
    wanted = await blocking(lambda: metadata.read(source, status, keep, link_group=link_group))
    if wanted.type == "link":
        await upload_link(source, pool, path, wanted, code, batch, mode)
    else:
        seen, extra = OnDisk.of(status), wanted.attributes
        await upload(source, pool, path, callback, mode, code, seen=seen, extra=extra, batch=batch)


async def move_in(
    source: str, pool: Pool, path: str, callback: Any, code: str | None, batch: Batch | None
) -> None:
    """Store a file with its time and permissions, and delete it unless it has changed."""

    async def remove() -> None:
        try:
            await blocking(attributes.remove, source, seen)
        except OSError as error:
            raise why_it_stays(error, source) from None

    seen = OnDisk.of(await blocking(long_paths.status, source))
    await upload(source, pool, path, callback, code=code, seen=seen, batch=batch)
    await (batch.after(path, remove) if batch else remove())


async def download(
    pool: Pool,
    path: str,
    target: Any,
    callback: Any,
    version_id: str | None,
    *,
    keep: Keep | None = None,
    take_links: bool = False,
    follow: bool = True,
    listed: Reader | None = None,
    unsynced: set[str] | None = None,
) -> Reader:
    """`target` is a local path, which is replaced whole or not at all, or a binary file object.

    If it is a link, that is replaced unless it is to `follow` it. Returns what was saved.
    """
    first = listed or await (
        open_path(pool, path) if version_id is None else open_kept(pool, path, version_id)
    )

    def begin(reader: Reader) -> streams.Progress:
        callback.set_size(reader.size)
        callback.absolute_update(0)
        return _reporter(callback)

    async def replace(reader: Reader) -> Reader:
        place = real or target
        if take_links and reader.entry.type == "link":
            place = target
            await blocking(make_folders, os.path.dirname(target))
        else:
            require_file(reader)
        for warning in await restore.save(reader, place, keep, begin(reader), unsynced):
            warnings.warn(warning, stacklevel=1)
        return reader

    if hasattr(target, "write"):
        await streams.receive(require_file(first), target, begin(first))
    elif real := await blocking(_replaceable, target, follow and first.entry.type != "link"):
        return await (replace(first) if version_id else with_current(pool, path, replace, first))
    elif keep is not None:
        raise OSError(errno.EINVAL, "Is not a regular file, so the source stays", target)
    else:
        require_file(first)
        with await blocking(long_paths.open_file, target, "wb") as file:
            await streams.receive(first, file, begin(first))
    return first


async def copy(
    pool: Pool,
    path: str,
    target: copying.Target,
    version_id: str | None,
    root: str | None = None,
    batch: Batch | None = None,
    listed: Reader | None = None,
) -> None:
    """With the `root` of an archive copy in the target's pool, it keeps its time and hard links."""

    async def copy_one(reader: Reader) -> None:
        await target.pool.members.connect()
        wanted = for_copy(reader, target.pool, root)
        source = await relabeled(reader, wanted)
        await copying.copy_in_batch(source, target, batch, mtime_ns=wanted.mtime_ns)

    if version_id is None:
        await with_current(pool, path, copy_one, listed)
    else:
        await copy_one(await open_kept(pool, path, version_id))


def for_copy(reader: Reader, pool: Pool, root: str | None) -> Metadata:
    """The metadata of a copy in `pool`. See `copy` for the `root`."""
    wanted = reader.manifest.metadata
    if root is None:
        wanted = wanted._replace(mtime_ns=None)
    if not pool.members.descriptor.writes_format_2:
        return wanted._replace(attributes=None)
    group = wanted.attributes.link_group if wanted.attributes else None
    # A copy is no hard link to its source.
    if group and (root is None or pool.members is reader.pool.members):
        group = None if root is None else links.group_id(f"{root}/{group}")
        return metadata.changed(wanted, link_group=group)
    return wanted


async def set_stored_attributes(reader: Reader, mtime_ns: int | None, mode: int | None) -> Manifest:
    """Replace a version by a copy with another time and mode. `ESTALE` if it is not current."""
    source = await relabeled(reader, reader.manifest.metadata._replace(mode=mode))
    return await copying.copy_version(
        source,
        copying.Target(reader.pool, reader.manifest.path),
        mtime_ns=mtime_ns,
        precondition=unchanged(reader.path, reader.entry.write),
    )


def _replaceable(target: str, follow: bool) -> str | None:
    """The path to replace. None for a device or a pipe, which must not be renamed over."""
    found = long_paths.find(target, follow_links=follow)
    if found and not (stat.S_ISREG(found.st_mode) or stat.S_ISLNK(found.st_mode)):
        return None
    return os.path.realpath(target) if follow else os.path.join(os.curdir, target)


def _reporter(callback: Any) -> streams.Progress:
    async def report(count: int) -> None:
        callback.relative_update(count)

    return report
