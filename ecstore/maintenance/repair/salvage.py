"""Stores under `lost+found/` the packed files whose rows are lost, before gc can take them."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from blake3 import blake3

from ecstore.coding.code import Code
from ecstore.errors import DataLossError, UnavailableError
from ecstore.format import keys, packs
from ecstore.format.framing import DIGEST_SIZE
from ecstore.format.packs import PackedFile
from ecstore.format.records import CorruptRecordError, Metadata, Pack
from ecstore.format.rows import Row, sort_key
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.repair.packs import read_bytes
from ecstore.maintenance.repair.pool_records import stored_codes
from ecstore.maintenance.repair.unnamed_packs import guesses
from ecstore.store.data.layout import Striped, load_striped
from ecstore.store.data.shards import list_proven_shards
from ecstore.store.namespace.inventory import Inventory
from ecstore.store.namespace.rows import Holders
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Change, Publisher

FOLDER = "lost+found"

_FILES_PER_INDEX = 16384


class _NewNames(Publisher):
    """No lookup can be made while a head is damaged, and these paths need none: they are new."""

    async def _look_up(self, paths: set[str]) -> tuple[dict[str, PathVersions], Holders]:
        return {path: PathVersions(path=path) for path in paths}, {}


class Salvage:
    def __init__(self, pool: Pool, was_lost: Callable[[str], bool], *, dry_run: bool) -> None:
        """`was_lost` says whether a sort key is in the bounds of the rows that are lost."""
        self.paths: list[str] = []
        self.failed: list[str] = []
        """The files that a pack's list names, and that cannot be read."""
        self.unknown: list[str] = []
        """The ids of shards that nothing leads to, or of packs whose lists cannot be read."""
        self._pool = pool
        self._was_lost = was_lost
        self._dry_run = dry_run
        self._batch = Batch(pool, publishes=False)
        self._changes: list[Change] = []
        self._named: set[str] = set()
        self._packs: dict[str, Pack] = {}
        self._rows: Counter[str] = Counter()
        self._offsets: dict[str, set[int]] = {}
        """By pack, of the files in those bounds that still have a row."""

    async def run(self, inventory: Inventory) -> None:
        pool = self._pool
        await self._find_named(inventory)
        shards, silent = await list_proven_shards(pool, pool.members.nodes)
        if silent:
            answers = {pool.members.name_of(slot): why for slot, why in silent.items()}
            raise UnavailableError("not every node listed its shards", pool.name, answers)
        codes = await self._codes(inventory)
        try:
            for pack in self._packs.values():
                if self._rows[pack.id] < pack.files:
                    await self._save(pack.id, [pack])
            for data_id in sorted(shards.keys() - self._named):
                await self._save(data_id, list(guesses(pool, data_id, shards[data_id], codes)))
            await self._publish()
        finally:
            await self._batch.abort()

    async def _find_named(self, inventory: Inventory) -> None:
        Gaps(inventory)
        async for chunk in inventory.names():
            for name in chunk:
                self._named.update(entry.version_id for entry in name.loose)
                for row in name.rows.values():
                    if isinstance(place := row.place, Pack):
                        self._packs[place.id] = place
                        self._rows[place.id] += 1
                        if self._was_lost(row.key):
                            self._offsets.setdefault(place.id, set()).add(row.offset)
                    elif place:
                        self._named.add(place.data_id or row.entry.version_id)
        self._named.update(self._packs)

    async def _codes(self, inventory: Inventory) -> list[Code]:
        codes = []
        for fingerprint in await stored_codes(self._pool, list(inventory.slots)):
            with suppress(DataLossError):
                codes.append(await self._pool.codes.load(fingerprint, self._pool.name))
        return codes

    async def _save(self, pack_id: str, guessed: Sequence[Pack]) -> None:
        """An obstacle is raised, since the files may be whole behind it."""
        for pack in guessed:
            try:
                striped, files = await self._open(pack)
            except (DataLossError, CorruptRecordError):
                continue
            known = self._offsets.get(pack_id, ())
            files = [f for f in files if f.offset not in known and self._was_lost(sort_key(f.path))]
            return await self._save_files(striped, files) if files else None
        return self.unknown.append(pack_id)

    async def _open(self, pack: Pack) -> tuple[Striped, list[PackedFile]]:
        pool, entry = self._pool, keys.Entry(0, "0" * 16, 0, pack.id, keys.PACKED, 0, 0)
        row = Row(sort_key(f"{FOLDER}/{pack.id}"), entry, place=pack)
        striped = await load_striped(pool, pool.catalog.manifest_of(row))
        if striped is None or pack.size < packs.LENGTH_SIZE:
            raise CorruptRecordError("it is too short to end with a list")
        end = pack.size - packs.LENGTH_SIZE
        read = partial(read_bytes, pool, striped, path=pool.name)
        start = packs.list_start(pack.size, bytes(await read(end, packs.LENGTH_SIZE)))
        return striped, packs.parse_list(bytes(await read(start, end - start)), start)

    async def _save_files(self, striped: Striped, files: list[PackedFile]) -> None:
        """With the pack's own code, so that a secret stays one."""
        pool, digest_size = self._pool, DIGEST_SIZE * striped.striping.secret
        read = partial(read_bytes, pool, striped, path=pool.name)
        whole = None
        with suppress(DataLossError):  # some of its files may be whole all the same
            whole = await read(0, striped.size)
        for file in files:
            size, path = file.size + digest_size, f"{FOLDER}/{striped.id}/{file.path}"
            try:
                stored = whole[file.offset :][:size] if whole else await read(file.offset, size)
                if digest_size and blake3(stored[: file.size]).digest() != stored[file.size :]:
                    raise DataLossError("its content does not match its digest", path)
            except DataLossError:
                self.failed.append(pool.catalog.full_path(file.path))
                continue
            self.paths.append(pool.catalog.full_path(path))
            if not self._dry_run:
                async with self._batch.writer(path, striped.code) as writer:
                    await writer.finish(stored[: file.size])
                    metadata = Metadata(file.mtime_ns, file.mode, file.type)
                    self._changes.append(await self._batch.stage(writer, metadata))
        if len(self._changes) >= _FILES_PER_INDEX:
            await self._publish()

    async def _publish(self) -> None:
        changes, self._changes = self._changes, []
        if changes:
            await self._batch.packer.flush()
            await _NewNames(self._pool).publish(changes, atomic=True)
