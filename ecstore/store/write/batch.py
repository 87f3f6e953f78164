"""Many writes and deletes, gathered into packs and published by indexes."""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from ecstore.coding.code import Code
from ecstore.errors import StorageError
from ecstore.format import keys, names
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest, Metadata, Pack, Striping
from ecstore.store.cluster.placement import check_fit
from ecstore.store.pool import Pool
from ecstore.store.write.changes import Change, Publisher, shards_of
from ecstore.store.write.draft_shards import Receipt
from ecstore.store.write.packing import Packer, Stored
from ecstore.store.write.preconditions import Precondition, unchanged
from ecstore.store.write.publish import Draft, Order, successor_order
from ecstore.store.write.writer import EMPTY_DIGEST, Writer
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded, spawn, stop

FEWEST_FILES = 8
"""Fewer than this are written loose, which costs about as many requests and leaves no index."""

_PUBLISH_SECONDS = 5.0
_ROWS_PER_INDEX = 16384

Action = Callable[[], Awaitable[object]]


class Parcel(NamedTuple):
    """Changes whose shards are stored, on their way to the client that publishes them."""

    shards: list[tuple[str, Pack | Striping | None, Receipt]]
    changes: list[tuple[Change, int | None]]
    failures: dict[str, OSError]


class Batch:
    """Use it in `async with`. It publishes every few seconds, and the rest when the block ends.

    A change that fails stops no other, and is added to `failures`. If the block is cancelled,
    what was not yet published is dropped.
    """

    def __init__(self, pool: Pool, *, publishes: bool = True, atomic: bool = False) -> None:
        """One that never `publishes` by itself is ended by `commit`, `hand_over` or `abort`."""
        self.pool = pool
        self.packer = Packer(pool)
        self.failures: dict[str, OSError] = {}
        """By path. A delete that found no file has a `FileNotFoundError`."""
        self._publisher = Publisher(pool)
        self.is_atomic = atomic
        """Whether it is a transaction's, whose changes are staged and then given to `commit`."""
        self._publishes = publishes and not atomic
        self._fitting: set[str] = set()
        self._pending: list[Change] = []
        self._actions: dict[str, list[Action]] = {}
        """For each path that has a change under way, what waits for it."""
        self._owned: dict[Stored, None] = {}
        self._turn, self._when_full = asyncio.Lock(), asyncio.Lock()
        self._timer: asyncio.Task[None] | None = None

    @classmethod
    async def for_files(cls, pool: Pool, count: int) -> Self | None:
        """None if so many files are better written loose, or must be."""
        pool.require_present()
        if count < FEWEST_FILES:
            return None
        await pool.members.connect()
        return cls(pool) if pool.members.descriptor.writes_format_2 else None

    async def __aenter__(self) -> Self:
        self._timer = spawn(self._publish_regularly())
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        try:
            if error_type is None or issubclass(error_type, Exception):
                await self.flush()
        finally:
            await self.abort()

    def writer(self, path: str, code: Code) -> Writer:
        """One that holds a small file's bytes for a pack."""
        if code.fingerprint not in self._fitting:
            check_fit(code, self.pool.members.descriptor.slots)
            self._fitting.add(code.fingerprint)
        return Writer(self.pool, path, code, holds=self.packer.largest_file)

    async def stage(self, writer: Writer, metadata: Metadata) -> Change:
        """Take over what a finished writer holds or has stored. No row comes of it until `add`."""
        path, size, digest = writer.draft.path, writer.size, writer.digest
        await self._wait_for_earlier(path)
        if striping := writer.take_shards():
            change = Change(
                path, keys.STRIPED, size, metadata, digest, Stored(writer.draft, striping)
            )
        elif size or (writer.code.secrecy and metadata.type != "folder"):
            stored, offset = await self.packer.add(path, writer, metadata)
            change = Change(path, keys.PACKED, size, metadata, digest, stored, offset)
        else:
            return Change(path, keys.INLINE, 0, metadata, digest)
        self._owned |= dict.fromkeys(shards_of([change]))
        return change

    async def add(self, change: Change) -> None:
        """Call it straight after `stage`, since one index must publish all the rows of a pack."""
        if change.stored is None:
            await self._wait_for_earlier(change.path)
        self._note(change)
        await self._publish_if_many()

    async def add_written(
        self,
        writer: Writer,
        metadata: Metadata,
        precondition: Precondition | None = None,
        order: Order | None = None,
    ) -> None:
        change = await self.stage(writer, metadata)
        change.precondition, change.order = precondition, order
        await self.add(change)

    async def manifest_of(self, change: Change) -> Manifest:
        """One by which to read what is staged but unpublished. It is never stored."""
        await self.packer.flush()
        pool, stored = self.pool, change.stored
        if stored and stored.error:
            raise stored.error
        return pool.catalog.manifest_of(
            change.row(change.new_entry(pool, successor_order(pool, None)))
        )

    async def add_folder(self, directory: str, metadata: Metadata) -> None:
        path, metadata = names.record_path(directory), metadata._replace(type="folder")
        await self.add(Change(path, keys.INLINE, 0, metadata, EMPTY_DIGEST))

    async def add_delete(self, path: str, seen: Entry | None = None) -> None:
        """If the file was `seen`, and has been written since, it stays and fails with `ESTALE`."""
        check = seen and unchanged(self.pool.catalog.full_path(path), seen.write, or_gone=True)
        await self.add(Change(path, keys.TOMBSTONE, precondition=check))

    async def after(self, path: str, action: Action) -> None:
        """Run `action` once the path's change is published, or now if none is under way.

        It never runs if that change fails. Its own `OSError` becomes the path's failure.
        """
        if path in self._actions:
            self._actions[path].append(action)
        elif path not in self.failures:
            await action()

    async def flush(self) -> None:
        """Publish all that has been added."""
        await self.packer.flush()
        await self._publish_ready()

    async def commit(self, changes: Sequence[Change]) -> None:
        """Publish these staged changes, in this order: all of them, or none."""
        await self.packer.flush()
        await self._publisher.publish(changes, atomic=True)

    async def abort(self) -> None:
        """Remove the shards that no index may lead to. Harmless after the rest."""
        await stop(filter(None, [self._timer]))
        await self.packer.abort()
        owned, self._owned, self._pending = self._owned, {}, []
        await map_bounded(lambda stored: stored.draft.discard(), owned, NAMES_AT_ONCE)

    async def hand_over(self) -> Parcel:
        """Store the packs, and leave the publishing to whoever calls `take_over`."""
        await self.packer.flush()
        for change in self._pending:
            if change.stored and change.stored.error:
                self._fail(change.path, change.stored.error)
        changes = [change for change in self._pending if change.path not in self.failures]
        numbers = {stored: number for number, stored in enumerate(shards_of(changes))}
        for stored in numbers:
            await stored.draft.store_code()
        for stored in numbers:
            del self._owned[stored]
        return Parcel(
            [(s.draft.version_id, s.place, s.draft.shards.receipt()) for s in numbers],
            [(replace(c, stored=None), numbers[c.stored] if c.stored else None) for c in changes],
            self.failures,
        )

    async def take_over(self, parcel: Parcel) -> list[Change]:
        """Returns its own copies of the changes, which will show what became of each."""
        shards = []
        self.failures |= parcel.failures
        for version_id, place, receipt in parcel.shards:
            shards.append(Stored(Draft(self.pool, "", version_id), place))
            await shards[-1].draft.shards.restore(receipt)
        self._owned |= dict.fromkeys(shards)
        changes = [replace(c, stored=None if n is None else shards[n]) for c, n in parcel.changes]
        for change in changes:
            self._note(change)
        await self._publish_if_many()
        return changes

    def _fail(self, path: str, error: OSError) -> None:
        if isinstance(error, StorageError):  # a pack's or an index's names only the pool
            subject = self.pool.catalog.full_path(path)
            error = type(error)(error.problem, subject, error.answers, error.obstacles)
        self.failures[path] = error

    def _note(self, change: Change) -> None:
        self._pending.append(change)
        self._actions.setdefault(change.path, [])

    async def _wait_for_earlier(self, path: str) -> None:
        """Packs are stored in any order, and a path's changes must not be."""
        if self._publishes and path in self._actions:
            await self.flush()

    async def _publish_if_many(self) -> None:
        if self._publishes and len(self._pending) >= _ROWS_PER_INDEX:
            async with self._when_full:  # or each who waits would send a pack of one file
                if len(self._pending) >= _ROWS_PER_INDEX:
                    await self.flush()

    async def _publish_regularly(self) -> None:
        while True:
            await asyncio.sleep(_PUBLISH_SECONDS)
            self.packer.send_idle(_PUBLISH_SECONDS)
            await self._publish_ready()

    async def _publish_ready(self) -> None:
        async with self._turn:
            if self._timer and self._timer.done():
                self._timer.result()  # the changes that it had taken must not pass for published
            ready = [c for c in self._pending if not c.stored or c.stored.is_ready]
            self._pending = [c for c in self._pending if c.stored and not c.stored.is_ready]
            if ready:
                await self._publish(ready)

    async def _publish(self, changes: list[Change]) -> None:
        try:
            await self._publisher.publish(changes, atomic=False)
        except BaseException as error:
            unknown = OSError(errno.EINTR, "Interrupted, so it may or may not take effect")
            for change in changes:
                change.error = change.error or (error if isinstance(error, OSError) else unknown)
            if not isinstance(error, OSError):
                raise
        finally:
            for change in changes:
                if change.error:
                    self._fail(change.path, change.error)
        for stored in shards_of(changes):
            del self._owned[stored]
            await stored.draft.discard()
        done = {change.path for change in changes} - {change.path for change in self._pending}
        due = [(path, action) for path in sorted(done) for action in self._actions.pop(path, ())]
        await map_bounded(
            self._act, [each for each in due if each[0] not in self.failures], NAMES_AT_ONCE
        )

    async def _act(self, due: tuple[str, Action]) -> None:
        try:
            await due[1]()
        except OSError as error:
            self.failures[due[0]] = error
