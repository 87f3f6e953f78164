"""The calls that publish by indexes, each checked against the model."""

import asyncio
import errno
import pickle
from dataclasses import dataclass
from functools import partial

from ecstore.errors import StorageError
from ecstore.format import keys
from ecstore.format.records import NO_METADATA
from ecstore.store.namespace import tree
from ecstore.store.write import deleting, merging, settling
from ecstore.store.write.batch import FEWEST_FILES, Batch
from ecstore.store.write.changes import Change
from ecstore.store.write.preconditions import must_be_new
from tests.simulator.calls import call
from tests.simulator.clock import Violation, require
from tests.simulator.world import LARGEST_PACKED

DELETE = "delete"


@dataclass
class Step:
    """One change of a batch: a write of that many bytes, of any number, or a `DELETE`."""

    path: str
    size: int | str | None = None
    spec: str | None = None
    exclusive: bool = False
    pause: float = 0
    """Seconds to wait before it."""
    floors: dict | None = None
    """What had been acknowledged when it began."""

    def __repr__(self):
        return f"{self.path:.5}={self.size}{'x' * self.exclusive}"


async def _begin(this, batch, step):
    """Returns a finished writer, unless the step is a delete."""
    await asyncio.sleep(step.pause)
    step.floors = this.model.snapshot()
    if step.size == DELETE:
        return None
    step.size = this.new_content(step.size, LARGEST_PACKED, 0.2)
    writer = batch.writer(step.path, await this.pool.codes.choose(step.spec))
    try:
        await writer.finish(this.model.contents[step.size])
    except BaseException:
        await writer.abort()
        raise
    return writer


def _precondition(this, step):
    return must_be_new(this.pool, step.path) if step.exclusive else None


async def _add(this, batch, step):
    if writer := await _begin(this, batch, step):
        await batch.add_written(writer, NO_METADATA, _precondition(this, step))
    else:
        await batch.add_delete(step.path)


async def _acknowledge(this, step):
    model, size = this.model, None if step.size == DELETE else step.size
    made = [change for path, change in this.made if path == step.path and change.size == size]
    require(made, f"lost: {this.name} went on without publishing {step}")
    model.check_outranks(step.path, made[-1], step.floors)
    if step.exclusive:
        model.check(step.path, None, step.floors)
        this.world.count("exclusive row")
    model.acknowledge(step.path, made[-1])


def _check_failure(this, path, error):
    if isinstance(error, FileNotFoundError):
        this.rely_on_absence(path)
    elif isinstance(error, FileExistsError):
        this.found_something(path)
    elif isinstance(error, StorageError):
        this.check_error(error, [path])
    elif error.errno == errno.ECANCELED and "one for each shard" in str(error):
        pass  # a node was removed while the pack was open, and its code no longer fits
    elif error.errno != errno.ESTALE:
        raise error
    this.world.count(f"change in a batch: {type(error).__name__}")


def _check_failures(this, batch):
    for path, error in batch.failures.items():
        _check_failure(this, path, error)
    return batch.failures


@call
async def write_batch(this, *steps):
    """Returns the failures. A format 1 pool gives no batch, and nothing is done."""
    if (batch := await Batch.for_files(this.pool, FEWEST_FILES)) is None:
        return None
    async with batch:
        for step in steps:
            await _add(this, batch, step)
            await batch.after(step.path, partial(_acknowledge, this, step))
    return _check_failures(this, batch)


@call
async def transact(this, *steps):
    """Returns whether it was committed. No two steps have one path."""
    if await Batch.for_files(this.pool, FEWEST_FILES) is None:
        return False
    batch, changes = Batch(this.pool, publishes=False), []
    try:
        for step in steps:
            writer = await _begin(this, batch, step)
            change = writer and await batch.stage(writer, NO_METADATA)
            changes.append(change or Change(step.path, keys.TOMBSTONE))
            changes[-1].precondition = _precondition(this, step)
        await batch.commit(changes)
    except (FileExistsError, FileNotFoundError) as error:
        require(not this.made, "half a transaction: it was refused, and yet published")
        _check_failure(this, error.filename.removeprefix("vault/"), error)
        return False
    finally:
        await batch.abort()
    for step in steps:
        await _acknowledge(this, step)
    return True


@call
async def hand_over(this, *steps):
    """As a Dask worker: store packs, and leave their rows in `world.parcels`."""
    if await Batch.for_files(this.pool, FEWEST_FILES) is None:
        return
    batch = Batch(this.pool, publishes=False)
    try:
        for step in steps:
            await _add(this, batch, step)
        parcel = pickle.dumps(await batch.hand_over())
    finally:
        await batch.abort()
    failed = _check_failures(this, batch)
    this.world.parcels.append((parcel, [step for step in steps if step.path not in failed]))


@call
async def take_over(this):
    if (batch := await Batch.for_files(this.pool, FEWEST_FILES)) is None or not this.world.parcels:
        return None
    parcel, steps = this.world.parcels.pop()
    async with batch:
        await batch.take_over(pickle.loads(parcel))
        for step in steps:
            await batch.after(step.path, partial(_acknowledge, this, step))
    this.world.counts["row handed over"] += len(this.made)
    return _check_failures(this, batch)


@call
async def remove_tree(this, directory):
    """As `rm -r`: delete what a settled listing shows, and rely on the absence of the rest."""
    model, pool = this.model, this.pool
    known = [path for path in model.changes if tree.is_under(path, directory)]
    this.seen = await settling.settle_tree(pool, directory, to_remove=True)
    for path in known:
        if path not in this.seen:
            this.rely_on_absence(path)
    for path, entry in this.seen.items():
        this.found(path, entry.size)
    steps = [Step(path, DELETE, floors=this.floors) for path in this.seen]
    if (batch := await Batch.for_files(pool, FEWEST_FILES)) is None:
        for step in steps:
            await _remove_loose(this, step)
        return None
    async with batch:
        for step in steps:
            await batch.add_delete(step.path, this.seen[step.path])
            await batch.after(step.path, partial(_acknowledge, this, step))
    return _check_failures(this, batch)


async def _remove_loose(this, step):
    try:
        await deleting.remove_version(this.pool, step.path, this.seen[step.path])
    except OSError as error:
        _check_failure(this, step.path, error)
    else:
        await _acknowledge(this, step)


@call
async def look_up_many(this, *paths):
    found, _ = await this.pool.catalog.lookup_many(paths)
    if sorted(found) != sorted(paths):
        raise Violation("false absence: a lookup of many paths answers for others")
    for path, name in found.items():
        this.found(path, name.live and name.live.size)


@call
async def merge_all(this):
    """What a writer does once enough indexes have gathered."""
    deadline = this.pool.catalog.rows_deadline("")
    listed = await this.pool.catalog.vote_on_indexes("")
    inputs = {name: listed[name] for tier in merging.by_tier(this.pool, listed) for name in tier}
    return await merging.merge(this.pool, inputs, deadline)
