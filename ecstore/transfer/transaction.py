"""Transactions that cover `pipe` and `put` too, and only the thread or task that began them."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Self

from ecstore.store.pool import Pool
from ecstore.store.read.reader import is_a_link
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change
from ecstore.store.write.upload import Upload
from ecstore.store.write.writer import Journal, Writer
from ecstore.util.forks import Origin
from ecstore.util.loop import hop, run

_MODES = {"overwrite": "w", "create": "x", "append": "a"}

_active: ContextVar[tuple["Transaction", ...]] = ContextVar("transactions", default=())


class Transaction:
    """Publishes its writes when it ends well: a pool's all at once or, in format 1, one by one."""

    def __init__(self, fs: object) -> None:
        self.fs = fs
        self._uploads: list[Upload] = []
        self._by_path: dict[str, list[Upload]] = {}
        self._batches: dict[Pool, Batch] = {}
        self._open_in: Origin | None = None
        """The process that it is open in. A forked child inherits it, but would never end it."""

    @property
    def _open(self) -> bool:
        return self._open_in is not None and self._open_in.is_here

    @classmethod
    def current(cls, fs: object) -> "Transaction | None":
        # A task can outlive the transaction in whose context it was made.
        return next((each for each in _active.get() if each.fs is fs and each._open), None)

    async def batch_for(self, pool: Pool) -> Batch | None:
        await pool.members.connect()
        if pool not in self._batches and self._open and pool.members.descriptor.writes_format_2:
            self._batches[pool] = Batch(pool, atomic=True)
        return self._batches.get(pool)

    def add(self, upload: Upload) -> None:
        self._uploads.append(upload)
        self._by_path.setdefault(upload.full_path, []).append(upload)

    def last_write(self, full_path: str) -> Upload | None:
        """What the path will hold once the transaction has ended, if it writes there."""
        return next((u for u in reversed(self._by_path.get(full_path, [])) if not u.ended), None)

    def start(self) -> None:
        if self.current(self.fs):
            raise RuntimeError("a transaction is already open here, and they do not nest")
        _active.set((*(each for each in _active.get() if each._open), self))
        self._open_in = Origin()

    def complete(self, commit: bool = True) -> None:
        run(self._complete(commit))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        self.complete(error_type is None)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, error_type: object, *details: object) -> None:
        await hop(self._complete(error_type is None))

    async def _complete(self, commit: bool) -> None:
        uploads, self._uploads, self._by_path, self._open_in = self._uploads, [], {}, None
        batches, self._batches = self._batches.values(), {}
        try:
            if commit:
                await _publish([upload for upload in uploads if not upload.ended])
        finally:
            for upload in uploads:
                await upload.abort()
            for batch in batches:
                await batch.abort()


async def _publish(uploads: list[Upload]) -> None:
    changes: dict[Batch, list[Change]] = {}
    for upload in uploads:
        if upload.batch:
            changes.setdefault(upload.batch, []).append(upload.change())
    for upload in uploads:  # loose ones first, which matters if the pool was upgraded meanwhile
        if not upload.batch:
            await upload.publish()
    for batch, its_changes in changes.items():
        await batch.commit(its_changes)


async def open_upload(
    pool: Pool,
    path: str,
    mode: str,
    code: str | None,
    transaction: Transaction | None,
    batch: Batch | None = None,
) -> Upload:
    earlier = transaction.last_write(pool.catalog.full_path(path)) if transaction else None
    batch = await transaction.batch_for(pool) if transaction else batch
    upload = await Upload.open(pool, path, mode, code, earlier, batch)
    if upload.metadata.type == "link":  # which an append would lengthen
        await upload.abort()
        raise is_a_link(upload.full_path)
    return upload


@asynccontextmanager
async def uploading(
    pool: Pool,
    path: str,
    mode: str,
    code: str | None,
    transaction: Transaction | None = None,
    journal: Journal | None = None,
    batch: Batch | None = None,
) -> AsyncIterator[Upload]:
    """Publish if the block, which must finish the writer, ends well. `mode` is as for `pipe`.

    A transaction or a batch publishes it later. One that has a journal joins neither.
    """
    if mode not in _MODES:
        raise ValueError(f"mode must be one of {', '.join(_MODES)}, not {mode!r}")
    if transaction and not transaction._open:  # it ended before this file's turn
        transaction = None
    if journal:  # only for an overwrite outside a transaction
        upload = Upload(pool, path, Writer(pool, path, await pool.codes.choose(code), journal))
    else:
        upload = await open_upload(pool, path, _MODES[mode], code, transaction, batch)
    if not transaction:
        upload.expect_publish()
    try:
        yield upload
        await upload.stage()
    except BaseException:
        await upload.abort()
        raise
    if not transaction:
        await upload.publish()
    elif transaction._open:
        transaction.add(upload)
    else:
        await upload.abort()
        problem = "The file was not stored: its transaction ended while it was written"
        raise OSError(errno.EIO, problem, upload.full_path)
