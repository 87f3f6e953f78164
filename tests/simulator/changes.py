"""The commands that change a pool, as checked calls. `replace_node` is in `calls`."""

from ecstore.maintenance.membership import add, config, move, remove
from ecstore.maintenance.relocation import rebalance as balancing
from ecstore.maintenance.relocation.relocator import RelocationOptions
from tests.simulator.calls import call
from tests.simulator.clock import require


def _check_losses(this, lost):
    for path in set(lost) - this.doomed_paths():
        require(False, f"lost: {this.name} says so of {path:.20}: {lost[path]}")


@call
async def add_node(this, disk, weight=None):
    await add.add_nodes(this.pool, [disk.url + (f"?weight={weight}" if weight else "")])
    this.world.definition = this.pool.current_definition()


@call
async def remove_node(this, disk):
    report = await remove.remove_node(this.pool, disk.url, RelocationOptions())
    _check_losses(this, report.lost)
    this.world.count(f"{'dead' if disk.wiped else 'live'} node removed")
    this.world.counts["drain that moved shards"] += bool(report.bytes_moved)
    this.world.definition = this.pool.current_definition()


@call
async def move_node(this, disk, old):
    """Record, or record again, the address that `World.move` has given it."""
    world = this.world
    new = disk.url
    report, world.definition = await move.move_node(this.pool, old, new)
    if not report.warnings and disk.url == new:
        world.moving.pop(disk, None)


@call
async def rebalance(this):
    report = await balancing.rebalance(this.pool, RelocationOptions())
    _check_losses(this, report.lost)
    this.world.counts["rebalance that moved shards"] += bool(report.bytes_moved)
    return report


@call
async def set_code(this, spec):
    await config.configure(this.pool, spec, None)


@call
async def set_retention(this, seconds):
    await config.configure(this.pool, None, seconds)
