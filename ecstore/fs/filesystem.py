"""The fsspec filesystem for `ecstore://pool/path`."""

import errno
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.compression import compr
from fsspec.core import get_compression

from ecstore.client.options import check_keywords, parse_on_drop
from ecstore.fs import listing
from ecstore.fs.admin import Admin
from ecstore.fs.async_files import AsyncReadFile, AsyncWriteFile
from ecstore.fs.bulk import Bulk
from ecstore.fs.changes import Changes
from ecstore.fs.drops import OpenWrite
from ecstore.fs.files import CompressedFile, ReadFile, WriteFile
from ecstore.fs.listing import Info
from ecstore.fs.mapping import Mapper
from ecstore.maintenance import history
from ecstore.store.pool import Pool
from ecstore.store.read.known import open_known, read_range
from ecstore.store.read.reader import Reader, require_file
from ecstore.store.write import copying
from ecstore.transfer import file as one_file
from ecstore.transfer import guards, removal
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import RecentPools
from ecstore.transfer.transaction import Transaction, open_upload
from ecstore.util.loop import hop, on_io_loop, run
from ecstore.util.shutdown import imports_restored


class ECStoreFileSystem(Admin, Bulk, Changes):
    """Files striped across the nodes of erasure-coded pools. A path's first part is its pool.

    Options, all plain JSON values:
        home: The folder of pool definitions. Default: `$ECSTORE_HOME`, or the platform's.
        pools: Definitions by name, used before those in `home`: each a list of nodes, or the
            keys of a definition file.
        auto_repair: Repair in the background the shards that reads find damaged.
        allow_stale: Read even when too few nodes answer to vote. The result may be out of date.
        write_margin: How many more losses a write must survive when it is made.
        connect_timeout, request_timeout: Seconds to connect, and that a request may not move for.
        straggler_timeout: Seconds that a write waits for a silent node it can do without.
        memory_budget: Bytes in flight, as a number or as text such as "512M".
        on_drop: For a file that is dropped unclosed. "new" stores it if that replaces nothing,
            and else discards it with a warning; "store"; "discard".
        listings_expiry_time: Seconds for which reads may reuse a lookup or a listing, and so miss
            the changes of other clients. Default: 0.
        at: Show the pools as they were at this time, read-only: an ISO date or time, or a
            duration such as "3d" for that long before the filesystem is made.
    """

    transaction_type = Transaction

    # Looking

    @on_io_loop
    async def _info(self, path: str, *, version_id: str | None = None, **kwargs: Any) -> Info:
        check_keywords(kwargs)
        if version_id is not None:
            entry = await history.find_version(*self._locate_file(path), version_id)
            if entry.type == "link":
                kept = await history.open_kept(*self._locate_file(path), entry.version_id)
                return await listing.full_info(kept)
            return listing.file_info(self._strip_protocol(path), entry)
        return await listing.info(self._client, self._strip_protocol(path))

    @on_io_loop
    async def _exists(self, path: str, **kwargs: Any) -> bool:
        if kwargs or not (full_path := self._strip_protocol(path)):
            return bool(await super()._exists(path, **kwargs))
        return await listing.exists(self._client, full_path)

    @on_io_loop
    async def _ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[Any]:
        check_keywords(kwargs)
        found = await listing.ls(self._client, self._strip_protocol(path), detail)
        return found if detail else [entry["name"] for entry in found]

    @on_io_loop
    async def _find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **kwargs: Any,
    ) -> Any:
        check_keywords(kwargs)
        if maxdepth is None and not (withdirs or detail):
            return await listing.find_paths(self._client, self._strip_protocol(path))
        found = await listing.find(self._client, self._strip_protocol(path), maxdepth, withdirs)
        return found if detail else list(found)

    async def _walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **kwargs: Any,
    ) -> AsyncIterator[Any]:
        """Unlike fsspec's, this raises by default when a directory cannot be listed."""
        check_keywords(kwargs)
        if maxdepth is not None and maxdepth < 1:
            raise ValueError("maxdepth must be at least 1")
        on_error = on_error or listing.raise_unless_absent
        # fsspec's calls itself for each level, which fails in a deep tree. So it gets only one.
        pending: list[tuple[str, int, Any]] = [(path, 1, None)]
        while pending:
            folder, depth, listed = pending.pop()
            if listed:
                yield listed
                continue
            async for step in super()._walk(folder, 1, on_error=on_error, **kwargs):
                if topdown:
                    yield step  # the caller may prune its directories
                else:
                    pending.append((folder, depth, step))
                if depth != maxdepth:
                    pending += [(f"{step[0]}/{d}", depth + 1, None) for d in reversed(step[1])]

    @on_io_loop
    async def _isfile(self, path: str) -> bool:
        entry = await RecentPools(self._client).entry(self._strip_protocol(path))
        return entry is not None and entry.type == "file"

    @on_io_loop
    async def _isdir(self, path: str) -> bool:
        return await RecentPools(self._client).is_directory(self._strip_protocol(path))

    async def _du(
        self,
        path: str,
        total: bool = True,
        maxdepth: int | None = None,
        withdirs: bool = False,
        **kwargs: Any,
    ) -> Any:
        check_keywords(kwargs)
        found = await self._find(path, maxdepth, withdirs, detail=True)
        sizes = {name: entry["size"] for name, entry in found.items()}
        return sum(sizes.values()) if total else sizes

    def modified(self, path: str) -> datetime:
        """A directory is as new as its newest file."""
        seconds = run(self._modified(path))
        return datetime.fromtimestamp(seconds, UTC)

    async def _modified(self, path: str) -> float:
        return await listing.modified(self._client, self._strip_protocol(path))

    def created(self, path: str) -> datetime:
        """Every write makes a new file, so this is `modified`."""
        return self.modified(path)

    # Reading and writing

    @on_io_loop
    async def _cat_file(
        self,
        path: str,
        start: int | None = None,
        end: int | None = None,
        *,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> bytes:
        check_keywords(kwargs)
        if version_id is None:
            return await read_range(*self._locate_file(path), start, end)
        return await self._with_version(path, version_id, lambda reader: reader.read(start, end))

    @on_io_loop
    async def _pipe_file(
        self,
        path: str,
        value: Any,
        mode: str = "overwrite",
        *,
        code: str | None = None,
        **kwargs: Any,
    ) -> None:
        check_keywords(kwargs)
        await one_file.pipe(value, *self._locate_file(path), mode, code, Transaction.current(self))

    @on_io_loop
    async def _put_file(
        self,
        lpath: Any,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        *,
        code: str | None = None,
        **kwargs: Any,
    ) -> None:
        """`lpath` may also be a binary file object, such as a pipe."""
        check_keywords(kwargs)
        pool, path = self._locate_file(rpath)
        if not hasattr(lpath, "read") and await Disk().is_directory(lpath := Disk().strip(lpath)):
            return  # fsspec passes directories too, which need no making
        await one_file.upload(lpath, pool, path, callback, mode, code, Transaction.current(self))

    @on_io_loop
    async def _get_file(
        self,
        rpath: str,
        lpath: Any,
        callback: Any = DEFAULT_CALLBACK,
        *,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        """`lpath` may also be a binary file object, such as a pipe."""
        check_keywords(kwargs)
        pool, path = self._locate_file(rpath)
        if not hasattr(lpath, "write"):
            lpath = Disk().strip(lpath)
            await guards.keep_out_of_nodes(self._client, [lpath], may_hold=True)
        await one_file.download(pool, path, lpath, callback, version_id)

    @imports_restored()
    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """Modes r, w, x and a, binary or text.

        A write takes `code=` and `on_drop=`, and a read `version_id=`.
        """
        if "b" not in mode:  # the base class wraps what this returns for the binary mode
            return super().open(path, mode, block_size, cache_options, compression, **kwargs)
        path = self._strip_protocol(path)
        compression = get_compression(path, compression)
        file = self._open(path, mode, block_size, cache_options=cache_options, **kwargs)
        if compression is None:
            return file
        if isinstance(file, WriteFile):
            return CompressedFile(file, compr[compression])
        return compr[compression](file, mode="r")

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool | None = None,
        cache_options: Any = None,
        *,
        cache_type: str | None = None,
        **kwargs: Any,
    ) -> ReadFile | WriteFile:
        opened = run(self._begin(path, mode, autocommit=autocommit, **kwargs))
        if isinstance(opened, OpenWrite):
            return WriteFile(self, mode, opened)
        return ReadFile(
            self, opened, block_size=block_size, cache_type=cache_type, cache_options=cache_options
        )

    async def open_async(
        self, path: str, mode: str = "rb", *, code: str | None = None, **kwargs: Any
    ) -> AsyncReadFile | AsyncWriteFile:
        if kwargs.get("compression"):
            raise ValueError("open_async does not compress")
        opened = await hop(self._begin(path, mode, code=code, **kwargs))
        if isinstance(opened, OpenWrite):
            return AsyncWriteFile(self, mode, opened)
        return AsyncReadFile(self, opened)

    async def _begin(
        self,
        path: str,
        mode: str,
        *,
        autocommit: bool | None = None,
        code: str | None = None,
        on_drop: str | None = None,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> Reader | OpenWrite:
        """What an open file works on."""
        check_keywords(kwargs)
        policy = self._options.on_drop if on_drop is None else parse_on_drop(on_drop)
        if mode not in ("rb", "wb", "xb", "ab"):
            raise ValueError(f"the mode must be 'rb', 'wb', 'xb' or 'ab', not {mode!r}")
        if version_id is not None:
            if mode != "rb":
                raise ValueError("a version never changes, so 'version_id' is only for reading")
            return require_file(await history.open_kept(*self._locate_file(path), version_id))
        if mode == "rb":
            return require_file(await self._open_reader(path))
        transaction = None if autocommit else Transaction.current(self)
        upload = await open_upload(*self._locate_file(path), mode[0], code, transaction)
        if transaction:
            transaction.add(upload)
            return OpenWrite(upload, False, policy)
        if autocommit is False:  # once it is dropped, nothing can commit it
            return OpenWrite(upload, False, "discard")
        return OpenWrite(upload, True, policy)

    async def _open_reader(self, path: str) -> Reader:
        """Only an open pays to tell a directory from nothing: zarr's many misses use `cat_file`."""
        try:
            return await open_known(*self._locate_file(path))
        except FileNotFoundError:
            if await self._isdir(path):
                full_path = self._strip_protocol(path)
                raise IsADirectoryError(errno.EISDIR, "Is a directory", full_path) from None
            raise

    def get_mapper(
        self,
        root: str = "",
        check: bool = False,
        create: bool = False,
        missing_exceptions: Any = None,
    ) -> Mapper:
        return Mapper(root, self, check, create, missing_exceptions)

    # Changing

    @on_io_loop
    async def _rm_file(self, path: str, **kwargs: Any) -> None:
        check_keywords(kwargs)
        await removal.remove_file(self._client, self._strip_protocol(path))

    @on_io_loop
    async def _cp_file(
        self,
        path1: str,
        path2: str,
        *,
        code: str | None = None,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        check_keywords(kwargs)
        await one_file.copy(*self._ends(path1, path2, code), version_id)

    @on_io_loop
    async def _mv_file(
        self, path1: str, path2: str, *, code: str | None = None, **kwargs: Any
    ) -> None:
        check_keywords(kwargs)
        await copying.move(*self._ends(path1, path2, code))

    def _ends(self, source: str, target: str, code: str | None) -> tuple[Pool, str, copying.Target]:
        pool, path = self._locate_file(source)
        return pool, path, copying.Target(*self._locate_file(target), code)

    def touch(self, path: str, truncate: bool = True, **kwargs: Any) -> None:
        if not truncate:  # an old answer could call the file missing, and have it emptied
            self.invalidate_cache(path)
        super().touch(path, truncate, **kwargs)

    def rmdir(self, path: str) -> None:
        """Only a folder that has a record can be empty. Any other goes with its last file."""
        if "/" in self._strip_protocol(path):
            run(self._rmdir(path))

    @on_io_loop
    async def _rmdir(self, path: str) -> None:
        await removal.remove_empty_folder(self._client, self._strip_protocol(path))

    # Transactions

    @property
    def transaction(self) -> Transaction:
        return Transaction.current(self) or Transaction(self)

    def start_transaction(self) -> Transaction:
        return Transaction(self).__enter__()

    def end_transaction(self) -> None:
        self.transaction.complete()
