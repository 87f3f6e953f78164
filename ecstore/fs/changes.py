"""The filesystem's methods that change a pool. Each that is cut short goes on when called again.

Each imports its work when it is called, since most programs only read and write.
"""

import os
from datetime import timedelta
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK

from ecstore.client.pools import Place, parse_retention
from ecstore.fs.base import Base
from ecstore.maintenance.reports import ChangeReport, HealthReport, PoolStatus, RelocationReport
from ecstore.maintenance.runner import runner_for
from ecstore.nodes.urls import open_node
from ecstore.store.pool import Pool
from ecstore.util.loop import blocking_twin, on_io_loop
from ecstore.util.threads import blocking


class Changes(Base):
    @on_io_loop
    async def _add_node(self, pool: str, *nodes: Place, dry_run: bool = False) -> ChangeReport:
        """Add empty directories or prefixes. With `?weight=2`, one takes twice the usual share.

        A node that the pool has already gets the weight, and stays if it was being removed.
        """
        from ecstore.maintenance.membership.add import add_nodes

        whole = self._whole_pool(pool)
        report = await add_nodes(whole, list(map(_url, nodes)), dry_run=dry_run)
        return await self._redefine(whole, report)

    add_node = blocking_twin(_add_node)

    @on_io_loop
    async def _remove_node(
        self,
        pool: str,
        node: Place,
        *,
        dry_run: bool = False,
        scheduler: str | None = None,
        callback: Any = DEFAULT_CALLBACK,
    ) -> ChangeReport:
        """Move a node's shards to the others, or rebuild them there if it is dead, and retire it.

        It refuses, before it changes anything, if the others could not hold what the pool has.
        `callback` hears of the bytes that are moved.
        """
        from ecstore.maintenance.membership.remove import remove_node
        from ecstore.maintenance.relocation.relocator import RelocationOptions

        whole = self._whole_pool(pool)
        async with runner_for(scheduler) as runner:
            options = RelocationOptions(dry_run, runner, callback)
            report = await remove_node(whole, _url(node), options)
        return await self._redefine(whole, report)

    remove_node = blocking_twin(_remove_node)

    @on_io_loop
    async def _move_node(
        self, pool: str, old: Place, new: Place, *, dry_run: bool = False
    ) -> ChangeReport:
        """Say that the node which was at `old` is now at `new`. No data is moved."""
        from ecstore.maintenance.membership.move import move_node

        whole = self._whole_pool(pool)
        report, definition = await move_node(whole, _url(old), _url(new), dry_run=dry_run)
        if not dry_run:
            await blocking(self._client.redefine, definition)
        return report

    move_node = blocking_twin(_move_node)

    @on_io_loop
    async def _replace_node(
        self,
        pool: str,
        old: Place,
        new: Place,
        *,
        dry_run: bool = False,
        scheduler: str | None = None,
    ) -> HealthReport:
        """Put `new` in the slot of `old`, and fill it.

        It refuses what would leave a file unreadable. A `dry_run` only checks for that.
        """
        from ecstore.maintenance.membership.replace import replace_node
        from ecstore.maintenance.repair.scrub import ScrubOptions

        async with runner_for(scheduler) as runner:
            how = ScrubOptions(allow_stale=self._client.settings.allow_stale, runner=runner)
            report, definition = await replace_node(
                self._whole_pool(pool), _url(old), _url(new), how, dry_run=dry_run
            )
        if not dry_run:
            await blocking(self._client.redefine, definition)
        return report

    replace_node = blocking_twin(_replace_node)

    @on_io_loop
    async def _rebalance(
        self,
        pool: str,
        *,
        dry_run: bool = False,
        scheduler: str | None = None,
        callback: Any = DEFAULT_CALLBACK,
    ) -> RelocationReport:
        """Move shards until each node holds about its share. `callback` hears of their bytes."""
        from ecstore.maintenance.relocation.rebalance import rebalance
        from ecstore.maintenance.relocation.relocator import RelocationOptions

        async with runner_for(scheduler) as runner:
            options = RelocationOptions(dry_run, runner, callback)
            return await rebalance(self._whole_pool(pool), options)

    rebalance = blocking_twin(_rebalance)

    @on_io_loop
    async def _config(
        self,
        pool: str,
        *,
        code: str | None = None,
        keep_versions: str | float | timedelta | None = None,
        dry_run: bool = False,
    ) -> ChangeReport:
        """Set the code of new files, or the time to keep versions ("30d", "off"), and show both."""
        from ecstore.maintenance.membership.config import configure

        whole = self._whole_pool(pool)
        seconds = None if keep_versions is None else parse_retention(keep_versions)
        report = await configure(whole, code, seconds, dry_run=dry_run)
        return await self._redefine(whole, report) if report.changes else report

    config = blocking_twin(_config)

    @on_io_loop
    async def _upgrade(self, pool: str) -> PoolStatus:
        """Take a pool to format 2, which 0.1.0 cannot use."""
        from ecstore.maintenance.membership.upgrade import upgrade
        from ecstore.maintenance.status import status

        await upgrade(self._whole_pool(pool))
        return await status(self._whole_pool(pool))

    upgrade = blocking_twin(_upgrade)

    async def _redefine(self, pool: Pool, report: ChangeReport) -> ChangeReport:
        if not report.dry_run:
            await blocking(self._client.redefine, pool.current_definition())
        return report


def _url(place: Place) -> str:
    """A path object is taken literally, whatever it looks like."""
    return open_node(place).url if isinstance(place, os.PathLike) else place
