"""The command that picks a code. It needs no pool."""

import shlex
import textwrap
from typing import Annotated

import typer

from ecstore.cli.arguments import Json
from ecstore.cli.output import counted, say, say_json, say_table, size
from ecstore.coding.advisor import advice
from ecstore.coding.advisor.needs import Needs, Prices
from ecstore.errors import UsageError
from ecstore.maintenance.advisor_pool import PlannedPool
from ecstore.util.units import parse_size

_COLUMNS = (
    "OVERHEAD: bytes stored for each byte. SURVIVES: {unit}s lost. WRITES: {unit}s that may be "
    "down while writes go on. REPAIR: bytes read for each byte rebuilt, and REQUESTS for each "
    "shard. DEGRADED: blocks read for one block of a lost shard."
)


def advise(
    tolerate: Annotated[
        int, typer.Option(min=1, metavar="F", help="The nodes, or domains, that may be lost.")
    ],
    nodes: Annotated[
        int | None,
        typer.Option(min=2, max=PlannedPool.most_nodes, metavar="N", help="The nodes in the pool."),
    ] = None,
    domains: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=PlannedPool.most_nodes,
            metavar="D",
            help="Equal sets of nodes that fail together.",
        ),
    ] = None,
    secure: Annotated[
        int, typer.Option(min=0, metavar="L", help="The nodes, or domains, to keep the data from.")
    ] = 0,
    object_size: Annotated[str, typer.Option(metavar="SIZE", help="The usual file.")] = "100M",
    rank_by: Annotated[
        advice.Ranking, typer.Option(help="What comes first.")
    ] = advice.Ranking.COST,
    storage_price: Annotated[float, typer.Option(help="Of a GB for a month.")] = Prices.storage,
    egress_price: Annotated[float, typer.Option(help="Of reading a GB.")] = Prices.egress,
    get_price: Annotated[float, typer.Option(help="Of a million reads.")] = Prices.get,
    put_price: Annotated[float, typer.Option(help="Of a million writes.")] = Prices.put,
    failure_rate: Annotated[
        float, typer.Option(help="The share of nodes, or domains, lost in a year.")
    ] = Needs.failure_rate,
    repair_days: Annotated[
        float, typer.Option(help="From a loss until it is repaired.")
    ] = Needs.repair_days,
    as_json: Json = False,
) -> None:
    """Rank the codes that fit a pool, and print the command for the best.

    Example: ecstore advise --nodes 14 --tolerate 4
    """
    if not (count := nodes or domains):
        raise UsageError("give --nodes, --domains or both")
    try:
        prices = Prices(storage_price, egress_price, get_price, put_price)
        usual = parse_size(object_size)
        needs = Needs(
            count, domains or count, tolerate, secure, usual, failure_rate, repair_days, prices
        )
    except ValueError as error:
        raise UsageError(str(error)) from None
    pool = PlannedPool(needs)
    found = advice.advise(needs, pool, rank_by)
    urls = [slot.url for slot in pool.slots]
    command = shlex.join(["ecstore", "init", "vault", *urls, "--code", found.options[0].spec])
    if as_json:
        say_json(found.model_dump() | {"command": command})
        return
    _show(found, needs, rank_by)
    say("Next, with your own directories or buckets for the nodes:")
    say(f"  {command}")


def _show(found: advice.Advice, needs: Needs, ranking: advice.Ranking) -> None:
    if found.inline:
        _paragraph(
            f"Files of up to {size(PlannedPool.inline_size)} are copied whole to every voter, "
            "with any code. The code is for the larger ones."
        )
        say()
    say(
        f"Codes for {counted(needs.nodes, 'node')} and files of {size(found.object_size)}, "
        f"best first by {ranking}"
    )
    heads = "CODE OVERHEAD SURVIVES WRITES REPAIR REQUESTS DEGRADED NINES COST"
    say_table([heads.split(), *map(_row, found.options)], "  ")
    say()
    _paragraph(_COLUMNS.format(unit=needs.unit))
    say()
    say("Assumptions")
    for assumption in found.assumptions:
        _paragraph(assumption, "  - ")
    say()


def _row(option: advice.Option) -> list[object]:
    figures = option.repair_bytes, option.repair_requests, option.degraded_blocks, option.nines
    return [
        option.spec,
        f"{option.overhead:.2f}",
        option.survives_domains,
        option.writable_without,
        *(f"{figure:.1f}" for figure in figures),
        f"{option.yearly_cost:,.2f}",
    ]


def _paragraph(text: str, bullet: str = "") -> None:
    for line in textwrap.wrap(text, 96, initial_indent=bullet, subsequent_indent=" " * len(bullet)):
        say(line)
