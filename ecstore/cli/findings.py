"""What scrub, repair and drill all say of files that are unreadable or weakly coded."""

import shlex
from collections.abc import Collection

from ecstore.cli.arguments import SCHEME
from ecstore.cli.output import counted, say, say_some
from ecstore.maintenance.reports import DrillReport, HealthReport

REMEDIES = {
    "archived": "restore the archived shards with the provider's tools, then run this again",
    "refused": "find out why reads are refused (permissions, a download cap), then run this again",
    "throttled": "run this again when the nodes are less busy",
    "offline": "run this again when every node answers, and none is still being filled",
    "newer-format": "upgrade ecstore, then run this again",
}
"""By obstacle: what keeps a file from being read, and is no damage."""


def say_unreadable(report: HealthReport | DrillReport) -> None:
    for path in report.lost:
        if path in report.obstacles:
            obstacles = ", ".join(report.obstacles[path])
            say(f"blocked   {SCHEME}{path}: cannot be read for now ({obstacles})")
        else:
            say(f"LOST      {SCHEME}{path}")
    for path, problem in report.errors.items():
        say(f"failed    {SCHEME}{path}: {problem}")


def say_damaged_indexes(report: HealthReport) -> None:
    for each in report.damaged_indexes:
        rows = counted(each.rows, "row")
        what = f"its page of {rows} from {each.first} to {each.last}" if each.first else "its head"
        word = "blocked" if each.obstacles else "DAMAGED"
        state = "cannot be read for now" if each.obstacles else "has no whole copy"
        if not each.hides_files:
            effect = "too few nodes hold the index for it to count"
        else:
            effect = f"no file{' in those bounds' if each.first else ''} can be read or checked"
        say(f"{word}   index {each.index}: {what} {state}; {effect}")


def count_unreadable(report: HealthReport | DrillReport) -> str:
    lost = f"{len(report.lost) - len(report.unavailable):,} lost"
    return f"{len(report.unavailable):,} unavailable, {lost}" if report.unavailable else lost


def say_weak(report: HealthReport | DrillReport, path: str) -> None:
    if report.weak:
        say_some("weak", report.weak)
        say(
            f"Stored under a code that survives less than the pool's: "
            f"{counted(len(report.weak), 'file')}. To change that: "
            f"ecstore recode {shlex.quote(SCHEME + path)} --code SPEC"
        )


def remedy_for(obstacles: Collection[str]) -> str | None:
    """What to do about the first of these that is an obstacle."""
    return next((step for obstacle, step in REMEDIES.items() if obstacle in obstacles), None)
