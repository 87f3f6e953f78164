"""The filesystem's maintenance methods. Each `name` blocks, and `_name` is its async twin."""

from dataclasses import asdict
from typing import Any

from ecstore.fs.bridge import on_io_loop, run
from ecstore.fs.client import Client
from ecstore.fs.listing import file_info
from ecstore.maintenance import gc, history, recode, replace, scrub, status
from ecstore.maintenance.reports import GcReport, HealthReport, PoolStatus, RecodeReport, Version
from ecstore.maintenance.scrub import Pass
from ecstore.nodes.link import Link
from ecstore.store.pool import Pool
from ecstore.store.reader import open_path
from ecstore.store.transfer import blocking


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

    def scrub(self, path: str, deep: bool = False) -> HealthReport:
        """Check every file under a path from listings or, if `deep`, by reading every block."""
        return run(self._scrub(path, deep))

    @on_io_loop
    async def _scrub(self, path: str, deep: bool = False) -> HealthReport:
        how = Pass(deep=deep, allow_stale=self._client.settings.allow_stale)
        return await scrub.scrub(*self._locate(path), how)

    def repair(self, path: str, deep: bool = False, dry_run: bool = False) -> HealthReport:
        """Scrub, then rebuild what is damaged, the most endangered first."""
        return run(self._repair(path, deep, dry_run))

    @on_io_loop
    async def _repair(self, path: str, deep: bool = False, dry_run: bool = False) -> HealthReport:
        return await scrub.scrub(*self._locate(path), Pass(deep=deep, mend=not dry_run))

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

    def recode(self, path: str, code: str, drop_secrecy: bool = False) -> RecodeReport:
        """Store the files under a path with another code. Secret ones stay so by default."""
        return run(self._recode(path, code, drop_secrecy))

    @on_io_loop
    async def _recode(self, path: str, code: str, drop_secrecy: bool = False) -> RecodeReport:
        return await recode.recode(*self._locate(path), code, drop_secrecy=drop_secrecy)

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
