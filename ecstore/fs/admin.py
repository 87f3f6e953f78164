"""The filesystem's maintenance methods. Each `name` blocks, and `_name` is its async twin.

Each imports its work when it is called, since most programs only read and write.
"""

import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.client.options import AT_NEEDS_POOL, parse_at
from ecstore.errors import UsageError
from ecstore.fs.base import Base
from ecstore.fs.listing import Info, file_info, full_info
from ecstore.maintenance.drill.sampling import Limits
from ecstore.maintenance.reports import (
    DrillReport,
    GcReport,
    HealthReport,
    PoolStatus,
    RecodeReport,
    RestoreReport,
    SyncReport,
    Version,
)
from ecstore.maintenance.runner import runner_for
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.pool import Pool
from ecstore.store.read.reader import open_path
from ecstore.transfer.local.metadata import Keep
from ecstore.util.loop import blocking_twin, on_io_loop
from ecstore.util.times import When
from ecstore.util.units import parse_size

Folder = str | os.PathLike[str]


class Admin(Base):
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
        live: bool = False,
        sparse: bool = False,
        max_delete: int | None = None,
        skip_links: bool = False,
        owner: bool = False,
        xattrs: bool = False,
        at: When | None = None,
    ) -> SyncReport:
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
            live: Store files that grow or change while they are read, up to the size they had.
            sparse: Restore blocks of zeros as holes.
            max_delete: If more files than this would be deleted, delete none.
            skip_links: Leave symbolic links alone, on both sides.
            owner: Store or restore owners and groups, and restore set-id bits.
            xattrs: Store extended attributes, or restore those outside `user.` too.
            at: Take the source, which must be in a pool, as it was at this time.
        """
        from ecstore.transfer import rate_limit
        from ecstore.transfer.sync import ends
        from ecstore.transfer.sync.run import sync
        from ecstore.transfer.sync.update import Options

        client = self._client
        options = Options(
            delete=delete,
            dry_run=dry_run,
            checksum=checksum,
            live=live,
            keep=Keep(owner, xattrs, sparse),
            skip_links=skip_links,
            max_delete=max_delete,
            exclude=[exclude] if isinstance(exclude, str) else list(exclude),
            pace=rate_limit.Pace(rate_limit.parse_rate(limit_rate)),
            code=code,
            scheduler=scheduler,
            callback=callback,
            home=client.home,
            known_pools=client.definitions(),
        )
        origin = ends.parse(source, lambda url: client.as_of(at).locate(self._strip_protocol(url)))
        if at is not None and not origin.pool:
            raise UsageError(AT_NEEDS_POOL)
        return await sync(origin, ends.parse(target, self._locate), options)

    sync = blocking_twin(_sync)

    @on_io_loop
    async def _scrub(
        self, path: str, *, deep: bool = False, scheduler: str | None = None
    ) -> HealthReport:
        """Check every file under a path from listings or, if `deep`, by reading every block."""
        from ecstore.maintenance.repair.scrub import ScrubOptions, scrub

        async with runner_for(scheduler) as runner:
            how = ScrubOptions(
                deep=deep, allow_stale=self._client.settings.allow_stale, runner=runner
            )
            return await scrub(*self._locate(path), how)

    scrub = blocking_twin(_scrub)

    @on_io_loop
    async def _repair(
        self,
        path: str,
        *,
        deep: bool = False,
        dry_run: bool = False,
        scheduler: str | None = None,
        give_up: str | None = None,
    ) -> HealthReport:
        """Scrub, then rebuild what is damaged, the most endangered first.

        `give_up` names a damaged index, whose unreadable rows the pool is then to do without.
        """
        from ecstore.maintenance.repair.give_up import give_up_index
        from ecstore.maintenance.repair.scrub import ScrubOptions, scrub

        async with runner_for(scheduler) as runner:
            how = ScrubOptions(deep=deep, repair=not dry_run, runner=runner)
            if give_up is not None:
                return await give_up_index(self._whole_pool(path), give_up, how)
            return await scrub(*self._locate(path), how)

    repair = blocking_twin(_repair)

    @on_io_loop
    async def _drill(
        self,
        path: str,
        *,
        max_files: int = Limits.max_files,
        max_bytes: int | str = Limits.max_bytes,
        max_sets: int = Limits.max_sets,
        seed: int = Limits.seed,
    ) -> DrillReport:
        """Read the files under a path with each tolerated loss masked, and change nothing.

        `max_files`, `max_bytes` and `max_sets` bound the work, and `seed` chooses the samples.
        """
        from ecstore.maintenance.drill.run import drill

        limits = Limits(max_files, parse_size(max_bytes), max_sets, seed)
        return await drill(*self._locate(path), limits)

    drill = blocking_twin(_drill)

    @on_io_loop
    async def _wait_for_repairs(self) -> None:
        """Block until the repairs that reads have queued are done."""
        await self._client.repairer.wait()

    wait_for_repairs = blocking_twin(_wait_for_repairs)

    @on_io_loop
    async def _gc(self, pool: str, *, dry_run: bool = False, purge: bool = False) -> GcReport:
        """Remove superseded versions, spent tombstones and orphans. Every voter must answer.

        `purge` rewrites every pack that has dead bytes, and not only those that are mostly dead.
        """
        from ecstore.maintenance.gc.collector import collect

        return await collect(self._whole_pool(pool), dry_run=dry_run, purge=purge)

    gc = blocking_twin(_gc)

    @on_io_loop
    async def _recode(
        self,
        path: str,
        code: str,
        *,
        drop_secrecy: bool = False,
        dry_run: bool = False,
        scheduler: str | None = None,
    ) -> RecodeReport:
        """Store the files under a path with another code. Secret ones stay so by default."""
        from ecstore.maintenance.recode import recode

        async with runner_for(scheduler) as runner:
            pool, path = self._locate(path)
            return await recode(
                pool, path, code, drop_secrecy=drop_secrecy, dry_run=dry_run, runner=runner
            )

    recode = blocking_twin(_recode)

    @on_io_loop
    async def _versions(self, path: str) -> list[Version]:
        """The versions that are kept of a path, newest first."""
        from ecstore.maintenance.history import versions

        return await versions(*self._locate_file(path))

    versions = blocking_twin(_versions)

    @on_io_loop
    async def _deleted(self, path: str) -> list[Info]:
        """The files at any depth under a path that are deleted and can be restored.

        Each is the `info` of its last version, with the time at which it was `deleted`.
        """
        from ecstore.maintenance.history import deleted

        pool, path = self._locate(path)
        return [
            file_info(pool.catalog.full_path(name), kept.entry)
            | {"deleted": kept.last_change_ns / 1e9}
            for name, kept in sorted((await deleted(pool, path)).items())
            if kept.entry.type != "folder"
        ]

    deleted = blocking_twin(_deleted)

    @on_io_loop
    async def _restore(
        self,
        path: str,
        *,
        version: str | None = None,
        recursive: bool = False,
        at: When | None = None,
        dry_run: bool = False,
    ) -> Version | RestoreReport:
        """Make a kept version current again: the one named, or else the one before the last.

        Options:
            recursive: Bring back every deleted file under the path, and return a report. A file
                that fails raises nothing: it is in the report's `errors`.
            at: Bring back what was current at this time, whether deleted or replaced since.
            dry_run: Only report.
        """
        from ecstore.maintenance.history import restore
        from ecstore.maintenance.restore_tree import restore_tree

        if version is not None and (recursive or at is not None):
            raise UsageError("a version's id names one version of one file; leave out -r and --at")
        at_ns = None if at is None else parse_at(at, self._client.runtime.now_ns())
        if recursive:
            return await restore_tree(*self._locate(path), at_ns, dry_run=dry_run)
        return await restore(*self._locate_file(path), version, at_ns, dry_run=dry_run)

    restore = blocking_twin(_restore)

    @on_io_loop
    async def _status(self, pool: str) -> PoolStatus:
        """Each node's state, what the pool survives, and what to run next."""
        from ecstore.maintenance.status import status

        return await status(self._whole_pool(pool))

    status = blocking_twin(_status)

    @on_io_loop
    async def _describe(self, path: str) -> dict[str, Any]:
        """A file's `info`, with its code, BLAKE3 digest, permissions, segments and nodes."""
        reader = await open_path(*self._locate_file(path))
        striped, members = reader.striped, reader.pool.members
        return await full_info(reader) | {
            "blake3": await reader.digest(),
            "permissions": reader.manifest.mode,
            "code": striped.code.spec if striped else None,
            "segments": striped.segments if striped else 0,
            "nodes": list(
                map(
                    members.name_of,
                    striped.striping.slots if striped else sorted(members.voter_ids),
                )
            ),
        }

    describe = blocking_twin(_describe)

    @on_io_loop
    async def _stats(self) -> dict[str, Any]:
        """This filesystem's counts in this process, as plain values. It makes no request."""
        pools, repairer = self._client.pools.values(), self._client.repairer
        return {
            "nodes": {
                k.name: _node_stats(pool, k) for pool in pools for k in pool.members.nodes.values()
            },
            "hedges": sum(pool.members.hedging.hedges for pool in pools),
            "degraded_reads": sum(pool.degraded_reads for pool in pools),
            "repairs": {
                "queued": repairer.queued,
                "done": repairer.repaired,
                "failed": repairer.failed,
                "dropped": repairer.dropped,
            },
        }

    stats = blocking_twin(_stats)


def _node_stats(pool: Pool, node: NodeClient) -> dict[str, Any]:
    small = node.latency.small
    latency = {"p50": small.quantile(0.5), "p90": small.quantile(0.9), "p99": small.quantile(0.99)}
    total = node.traffic.bytes_read + node.traffic.bytes_written
    return {"pool": pool.name, **asdict(node.traffic), "bytes": total, "latency": latency}
