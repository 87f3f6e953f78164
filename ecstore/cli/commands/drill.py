"""The command that reads files with nodes masked."""

import shlex
from collections import Counter
from typing import Annotated

import typer

from ecstore.cli import problems
from ecstore.cli.arguments import SCHEME, Json, Url, connect, stored_path
from ecstore.cli.findings import count_unreadable, remedy_for, say_unreadable, say_weak
from ecstore.cli.output import counted, say, say_json, say_some, say_table, size
from ecstore.cli.progress import traffic_shown
from ecstore.errors import DataLossError, StorageError, UsageError
from ecstore.maintenance.drill.sampling import Limits
from ecstore.maintenance.reports import UNREADABLE, DrillReport, DrillRow
from ecstore.util.units import parse_size

_HEADINGS = ("code", "masked", "sets", "reads", "failed", "median", "max", "bytes", "requests")


def drill(
    url: Url,
    max_files: Annotated[
        int, typer.Option(min=1, metavar="N", help="Sample the files if there are more.")
    ] = Limits.max_files,
    max_bytes: Annotated[
        str, typer.Option(metavar="SIZE", help="The content to read for each set, over all files.")
    ] = f"{Limits.max_bytes >> 20}M",
    max_sets: Annotated[
        int, typer.Option(min=1, metavar="N", help="Sample the sets of a size if there are more.")
    ] = Limits.max_sets,
    seed: Annotated[int, typer.Option(metavar="N", help="Chooses the samples.")] = Limits.seed,
    as_json: Json = False,
) -> int:
    """Read files as if nodes were lost, and change nothing.

    Each set of nodes or domains that a file should survive is masked in turn. Exits with 3 if a
    node is down, there is damage or such a read fails, and with 4 if something is unreadable now.

    Example: ecstore drill ecstore://vault/photos
    """
    path, budget = stored_path(url), _budget(max_bytes)
    fs = connect()
    try:
        with traffic_shown(fs, "drill"):
            report = fs.drill(
                path, max_files=max_files, max_bytes=budget, max_sets=max_sets, seed=seed
            )
    except StorageError as error:  # too few nodes to tell what the pool holds
        problems.report(error)
        if as_json:
            offline = problems.offline_nodes(error)
            report = DrillReport(seed=seed, errors={path: error.problem}, offline=offline)
            report.lost = [path]
            if not isinstance(error, DataLossError):
                report.unavailable = [path]
                report.obstacles = {path: sorted(error.obstacles or ["offline"])}
            say_json(report.model_dump())
        return UNREADABLE
    if as_json:
        say_json(report.model_dump())
    else:
        _show(report, path)
    return report.exit_status


def _budget(text: str) -> int:
    try:
        budget = parse_size(text)
    except ValueError as error:
        raise UsageError(f"--max-bytes: {error}") from None
    if not budget:
        raise UsageError("--max-bytes must be more than 0")
    return budget


def _show(report: DrillReport, path: str) -> None:
    if report.rows:
        say_table([_HEADINGS, *map(_cells, report.rows)])
        say("Times, bytes and requests are for one read of one file.")
    _show_findings(report)
    if samples := _samples(report):
        say(f"Sampled with --seed {report.seed}: {'; '.join(samples)}.")
    say(
        f"{report.drilled:,} of {counted(report.objects, 'file')} drilled: "
        f"{len(report.at_risk):,} at risk, {len(report.damaged):,} damaged, "
        f"{count_unreadable(report)}. "
        f"Read {size(report.bytes_read)} in {counted(report.requests, 'request')}."
    )
    say_weak(report, path)
    if report.offline:
        say(f"Next: ecstore status {path.partition('/')[0]}")
    elif step := remedy_for(set().union(*report.obstacles.values())):
        say(f"Next: {step}")
    elif report.exit_status:
        say(f"Next: ecstore repair {shlex.quote(SCHEME + path)} --deep")


def _cells(row: DrillRow) -> list[str]:
    masked = counted(row.masked, row.masking.removesuffix("s")) if row.masked else "nothing"
    sets = f"{row.sets:,}/{row.possible_sets:,}"
    cells = [row.code, masked, sets, f"{row.reads:,}", f"{row.failed:,}"]
    if row.median_seconds is None or row.max_seconds is None:
        return [*cells, "-", "-", "-", "-"]
    times = (f"{seconds * 1000:,.1f} ms" for seconds in (row.median_seconds, row.max_seconds))
    return [*cells, *times, size(row.mean_bytes or 0), f"{row.mean_requests:,.1f}"]


def _show_findings(report: DrillReport) -> None:
    for name, answer in report.offline.items():
        say(f"offline   {name}: {answer}")
    counts = Counter(failure.path for failure in report.failures)
    first = {failure.path: failure.masked for failure in reversed(report.failures)}
    risks = [
        f"{path}: unreadable with {counted(counts[path], 'set')}, such as {', '.join(first[path])}"
        for path in report.at_risk
    ]
    say_some("at risk", risks)
    say_some("damaged", report.damaged)
    say_some(
        "skipped", [f"{path}: replaced or deleted during the drill" for path in report.changed]
    )
    say_unreadable(report)


def _samples(report: DrillReport) -> list[str]:
    samples = []
    if report.unsampled:
        samples.append(f"{counted(report.unsampled, 'file')} not read (--max-files)")
    if report.read_in_part:
        samples.append(
            f"{counted(len(report.read_in_part), 'file')} read in part, and so compared with the "
            "unmasked read instead of the digest (--max-bytes)"
        )
    if any(row.sets < row.possible_sets for row in report.rows):
        samples.append("some sets not tried (--max-sets)")
    return samples
