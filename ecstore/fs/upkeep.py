"""The filesystem's maintenance methods. Each `name` blocks, and `_name` is its async twin."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.fs.bridge import on_io_loop, run
from ecstore.fs.client import Client
from ecstore.fs.listing import file_info
from ecstore.maintenance import drill, gc, history, recode, replace, scrub, status
from ecstore.maintenance.reports import (
    DrillReport,
    GcReport,
    HealthReport,
    PoolStatus,
    RecodeReport,
    SyncReport,
    Version,
)
from ecstore.maintenance.runner import runner_for
from ecstore.maintenance.scrub import Pass
from ecstore.nodes.link import Link
from ecstore.store.pool import Pool
from ecstore.store.reader import open_path
from ecstore.store.transfer import blocking
from ecstore.units import parse_size

Folder = str | os.PathLike[str]


class Upkeep:
    _strip_protocol: Any

    @property
    def _client(self) -> Client:
        raise NotImplementedError

    def _locate(self, path: str) -> tuple[Pool, str]:
        return self._client.locate(self._strip_protocol(path))

    def _locate_file(self, path: str) -> tuple[Pool, str]:
        return self._client.locate_file(self._strip_protocol(path))

    def _whole_pool(self, name: str) -> Pool:
        pool, path = self._locate(name)
        if path:
            raise ValueError(f"this works on a whole pool: give {pool.name!r}, not {name!r}")
        return pool

    def sync(self, source: Folder, target: Folder, **options: Any) -> SyncReport:
        """Make the contents of `target` match those of `source`.

        Each is `ecstore://POOL/PATH` or a local path. A file that fails raises nothing: it is in
        the report's `errors`.

        Options:
            delete: Delete the files that the source does not have, if all else went well.
            dry_run: Only report.
            checksum: Compare contents even where size and time agree.
            exclude: Patterns of names to leave alone, on both sides.
            limit_rate: File bytes a second, as a number or as text such as "50M".
            code: The spec to store with.
            scheduler: The address of a Dask cluster to run on.
            callback: An fsspec callback, which counts bytes.
        """
        return run(self._sync(source, target, **options))

    @on_io_loop
    async def _sync(
        self,
        source: Folder,
        target: Folder,
        *,
        delete: bool = False,
        dry_run: bool = False,
        checksum: bool = False,
        exclude: str | Iterable[str] = (),
        limit_rate: int | str | None = None,
        code: str | None = None,
        scheduler: str | None = None,
        callback: Any = DEFAULT_CALLBACK,
    ) -> SyncReport:
        from ecstore.maintenance.sync import ends, pace
        from ecstore.maintenance.sync.run import Options, sync

        client = self._client
        options = Options(
            delete=delete,
            dry_run=dry_run,
            checksum=checksum,
            exclude=[exclude] if isinstance(exclude, str) else list(exclude),
            limit_rate=pace.parse_rate(limit_rate),
            code=code,
            scheduler=scheduler,
            callback=callback,
            home=client.home,
            known_pools=list(map(client.definition, client.definitions())),
        )
        return await sync(
            ends.parse(source, self._locate), ends.parse(target, self._locate), options
        )

    def scrub(self, path: str, deep: bool = False, scheduler: str | None = None) -> HealthReport:
        """Check every file under a path from listings or, if `deep`, by reading every block."""
        return run(self._scrub(path, deep, scheduler))

    @on_io_loop
    async def _scrub(
        self, path: str, deep: bool = False, scheduler: str | None = None
    ) -> HealthReport:
        async with runner_for(scheduler) as runner:
            how = Pass(deep=deep, allow_stale=self._client.settings.allow_stale, runner=runner)
            return await scrub.scrub(*self._locate(path), how)

    def repair(
        self, path: str, deep: bool = False, dry_run: bool = False, scheduler: str | None = None
    ) -> HealthReport:
        """Scrub, then rebuild what is damaged, the most endangered first."""
        return run(self._repair(path, deep, dry_run, scheduler))

    @on_io_loop
    async def _repair(
        self, path: str, deep: bool = False, dry_run: bool = False, scheduler: str | None = None
    ) -> HealthReport:
        async with runner_for(scheduler) as runner:
            how = Pass(deep=deep, mend=not dry_run, runner=runner)
            return await scrub.scrub(*self._locate(path), how)

    def drill(self, path: str, **limits: Any) -> DrillReport:
        """Read the files under a path with each tolerated loss masked, and change nothing.

        `max_files`, `max_bytes` and `max_sets` bound the work, and `seed` chooses the samples.
        """
        return run(self._drill(path, **limits))

    @on_io_loop
    async def _drill(self, path: str, **limits: Any) -> DrillReport:
        if "max_bytes" in limits:
            limits["max_bytes"] = parse_size(limits["max_bytes"])
        return await drill.drill(*self._locate(path), drill.Limits(**limits))

    def wait_for_repairs(self) -> None:
        """Block until the repairs that reads have queued are done."""
        run(self._wait_for_repairs())

    @on_io_loop
    async def _wait_for_repairs(self) -> None:
        await self._client.healer.wait()

    def gc(self, pool: str, dry_run: bool = False) -> GcReport:
        """Remove superseded versions, spent tombstones and orphans. Every node must answer."""
        return run(self._gc(pool, dry_run))

    @on_io_loop
    async def _gc(self, pool: str, dry_run: bool = False) -> GcReport:
        return await gc.collect(self._whole_pool(pool), dry_run=dry_run)

    def recode(
        self, path: str, code: str, drop_secrecy: bool = False, scheduler: str | None = None
    ) -> RecodeReport:
        """Store the files under a path with another code. Secret ones stay so by default."""
        return run(self._recode(path, code, drop_secrecy, scheduler))

    @on_io_loop
    async def _recode(
        self, path: str, code: str, drop_secrecy: bool = False, scheduler: str | None = None
    ) -> RecodeReport:
        async with runner_for(scheduler) as runner:
            pool, path = self._locate(path)
            return await recode.recode(pool, path, code, drop_secrecy=drop_secrecy, runner=runner)

    def replace_node(self, pool: str, old: str, new: str) -> HealthReport:
        """Put `new` in the slot of `old`, and fill it. If that is cut short, call it again."""
        return run(self._replace_node(pool, old, new))

    @on_io_loop
    async def _replace_node(self, pool: str, old: str, new: str) -> HealthReport:
        how = Pass(allow_stale=self._client.settings.allow_stale)
        report, definition = await replace.replace_node(self._whole_pool(pool), old, new, how)
        await blocking(self._client.redefine, definition)
        return report

    def versions(self, path: str) -> list[Version]:
        """The versions that are kept of a path, newest first."""
        return run(self._versions(path))

    @on_io_loop
    async def _versions(self, path: str) -> list[Version]:
        return await history.versions(*self._locate_file(path))

    def restore(self, path: str, version: str | None = None) -> Version:
        """Make a kept version current again: the one named, or else the one before the last."""
        return run(self._restore(path, version))

    @on_io_loop
    async def _restore(self, path: str, version: str | None = None) -> Version:
        return await history.restore(*self._locate_file(path), version)

    def status(self, pool: str) -> PoolStatus:
        """Each node's state, what the pool survives, and what to run next."""
        return run(self._status(pool))

    @on_io_loop
    async def _status(self, pool: str) -> PoolStatus:
        return await status.status(self._whole_pool(pool))

    def describe(self, path: str) -> dict[str, Any]:
        """A file's `info`, with its code, BLAKE3 digest, permissions, segments and nodes."""
        return run(self._describe(path))

    @on_io_loop
    async def _describe(self, path: str) -> dict[str, Any]:
        reader = await open_path(*self._locate_file(path))
        striped, roster = reader.striped, reader.pool.roster
        return file_info(reader.path, reader.entry) | {
            "blake3": await reader.digest(),
            "permissions": reader.manifest.mode,
            "code": striped.code.spec if striped else None,
            "segments": striped.segments if striped else 0,
            "nodes": list(map(roster.name_of, striped.striping.slots if striped else roster.links)),
        }

    def stats(self) -> dict[str, Any]:
        """This filesystem's counts in this process, as plain values. It makes no request."""
        return run(self._stats())

    @on_io_loop
    async def _stats(self) -> dict[str, Any]:
        pools, healer = self._client.pools.values(), self._client.healer
        return {
            "nodes": {
                k.name: _node_stats(pool, k) for pool in pools for k in pool.roster.links.values()
            },
            "hedges": sum(pool.roster.hedging.hedges for pool in pools),
            "degraded_reads": sum(pool.degraded_reads for pool in pools),
            "repairs": {
                "queued": healer.queued,
                "done": healer.repaired,
                "failed": healer.failed,
                "dropped": healer.dropped,
            },
        }


def _node_stats(pool: Pool, link: Link) -> dict[str, Any]:
    small = link.latency.small
    latency = {"p50": small.quantile(0.5), "p90": small.quantile(0.9), "p99": small.quantile(0.99)}
    return {"pool": pool.name, **asdict(link.traffic), "latency": latency}
