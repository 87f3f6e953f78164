"""Single writes and reads, 16 at a time, against version 0.1.0 as released."""

import json
import statistics
import subprocess
from contextlib import ExitStack
from pathlib import Path

from ecstore.testing.servers import Cluster
from tests.benchmarks.results import Result
from tests.benchmarks.scratch import KIB, MIB, scratch
from tests.support.releases import REPOSITORY, Release, old_release

PROGRAM = Path(__file__).with_name("small_calls.py")
ROUNDS = 7
FILES = [("4 KiB", 4 * KIB, 96), ("1 MiB", MIB, 48)]


def rounds_in_turn(root, size, count, nodes_of):
    """Each release's rounds, today's first. Each has a process and a pool of its own."""
    with ExitStack() as stack:
        clients = []
        for name, release in (f"new-{size}", Release(REPOSITORY)), (f"old-{size}", old_release()):
            process = subprocess.Popen(
                release.command(PROGRAM, size, count, *nodes_of(name)),
                env=release.environment() | {"ECSTORE_HOME": str(root / f"{name}-home")},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            clients.append((stack.enter_context(process), []))
        for number in range(ROUNDS + 1):
            for process, rounds in reversed(clients) if number % 2 else clients:
                print(file=process.stdin, flush=True)
                rounds.append(json.loads(process.stdout.readline()))
    return [rounds[1:] for _, rounds in clients]  # the first pays for imports and connections


def rows(root, place, nodes_of, clock, target, scale):
    for name, size, most in FILES:
        count = max(1, int(most * scale))
        both = rounds_in_turn(root, size, count, nodes_of)
        for call in "write", "read":
            ours, theirs = ([each[call][clock] / count for each in rounds] for rounds in both)
            ratio = statistics.median(old / new for new, old in zip(ours, theirs, strict=True))
            shown = (f"{1 / statistics.median(seconds):.0f}/s" for seconds in (ours, theirs))
            yield Result(f"{call} {name}, 16 at a time, {place}", "0.1.0", *shown, ratio, target)


def results(scale):
    with scratch() as root:
        folders = lambda pool: [root / pool / str(index) for index in range(6)]  # noqa: E731
        yield from rows(root, "directories", folders, "seconds", 2, scale)
    with scratch() as root, Cluster(6, root / "servers") as cluster:
        buckets = lambda pool: cluster.urls("shared", pool)  # noqa: E731
        yield from rows(root, "S3, by client CPU", buckets, "cpu", 2.5, scale)
