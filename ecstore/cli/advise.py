"""The command that picks a code. It needs no pool."""

import shlex
import textwrap
from typing import Annotated

import typer

from ecstore.cli.arguments import Json
from ecstore.cli.output import counted, say, say_json, say_table, size
from ecstore.coding import advice
from ecstore.coding.code import Code
from ecstore.coding.needs import Needs, Prices
from ecstore.errors import UsageError
from ecstore.format.framing import Framing
from ecstore.format.records import MAX_SLOTS, Slot
from ecstore.nodes.base import Node
from ecstore.store.draft import write_margin
from ecstore.store.placement import survival
from ecstore.store.settings import Settings
from ecstore.store.writer import segment_size_for
from ecstore.units import parse_size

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
        int | None, typer.Option(min=2, max=MAX_SLOTS, metavar="N", help="The nodes in the pool.")
    ] = None,
    domains: Annotated[
        int | None,
        typer.Option(
            min=2, max=MAX_SLOTS, metavar="D", help="Equal sets of nodes that fail together."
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
    store = _PlannedStore(needs)
    found = advice.advise(needs, store, rank_by)
    urls = [slot.url for slot in store.slots]
    command = shlex.join(["ecstore", "init", "vault", *urls, "--code", found.options[0].spec])
    if as_json:
        say_json(found.model_dump() | {"command": command})
        return
    _show(found, needs, rank_by)
    say("Next, with your own directories or buckets for the nodes:")
    say(f"  {command}")


class _PlannedStore:
    """Answers the advisor with the store's own rules, at their default settings."""

    def __init__(self, needs: Needs) -> None:
        self._settings = Settings()
        self.inline_size = self._settings.inline_size
        self.slots = []
        for index in range(needs.nodes):
            domain = f"site{index % needs.domains + 1}"
            url = f"node{index + 1}" + (f"?domain={domain}" if needs.unit == "domain" else "")
            self.slots.append(
                Slot(id=index, node_id=f"{index:032x}", url=url, domain=domain, since_epoch=1)
            )

    def segment_size(self, code: Code) -> int:
        return segment_size_for(code, self._settings)

    def request_bytes(self, code: Code, width: int) -> int:
        grid = Framing(code.alpha, width, self._settings.block_size)
        return grid.block_size if grid.rows_per_block > 1 else Node.request_price

    def domains_survived(self, code: Code) -> int:
        return survival(code, self.slots).domains

    def write_margin(self, code: Code) -> int:
        return write_margin(code, self._settings)


def _show(found: advice.Advice, needs: Needs, ranking: advice.Ranking) -> None:
    if found.inline:
        _paragraph(
            f"Files of up to {size(Settings.inline_size)} are copied whole to every node, so yours "
            f"take {needs.nodes} times their size with any code. The code is for the larger ones."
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
        option.survives,
        option.writable_without,
        *(f"{figure:.1f}" for figure in figures),
        f"{option.yearly_cost:,.2f}",
    ]


def _paragraph(text: str, bullet: str = "") -> None:
    for line in textwrap.wrap(text, 96, initial_indent=bullet, subsequent_indent=" " * len(bullet)):
        say(line)
