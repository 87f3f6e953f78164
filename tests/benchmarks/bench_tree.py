"""`ecstore sync` of Python's standard library, beside restic. Both run as commands."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import sysconfig
import time
import warnings
from collections import defaultdict

import ecstore
from ecstore.testing.servers import S3Server, node_url
from tests.benchmarks.results import Result
from tests.benchmarks.scratch import scratch
from tests.support.lines import Line

ROUND_TRIP = 0.02
ROUNDS = 3
MOST_REQUESTS = {"up": 150, "again": 60, "down": 100}


def copy_library(target):
    built = shutil.ignore_patterns(
        "site-packages", "dist-packages", "__pycache__", "config-*", "*.so"
    )
    shutil.copytree(sysconfig.get_path("stdlib"), target, symlinks=True, ignore=built)


def timed(*command):
    environment = os.environ | {"RESTIC_PASSWORD": "dummy"}
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=environment, check=True, capture_output=True)
    return time.perf_counter() - started, done.stdout


def one_round(library, folder, nodes, repository):
    """For each step: our seconds, restic's, and our requests."""
    pool = folder.name
    with warnings.catch_warnings(action="ignore"):  # the buckets share one server
        ecstore.create_pool(pool, nodes)
    restic = "restic", "--repo", repository, "--cache-dir", folder / "cache"
    timed(*restic, "init")
    up, backup = (library, f"ecstore://{pool}/lib"), ("backup", library)
    down, restore = (up[1], folder / "ours"), ("restore", "latest", "--target", folder / "theirs")
    for step, ends, theirs in ("up", up, backup), ("again", up, backup), ("down", down, restore):
        seconds, output = timed(sys.executable, "-m", "ecstore", "sync", "--json", *ends)
        yield step, (seconds, timed(*restic, *theirs)[0], json.loads(output)["requests"])


def measure(library, root, kind, places):
    """`places` gives the nodes and the repository for a round's folder."""
    rounds = defaultdict(list)
    for number in range(ROUNDS):
        folder = root / f"{kind}{number}"
        folder.mkdir()
        for step, figures in one_round(library, folder, *places(folder)):
            rounds[step].append(figures)
    return {
        step: list(map(statistics.median, zip(*each, strict=True))) for step, each in rounds.items()
    }


def against_restic(where, step, ours, theirs):
    work, limit = f"`sync` of the standard library, {step}, {where}", None if step == "again" else 2
    return Result(work, "restic", f"{ours:.2f} s", f"{theirs:.2f} s", ours / theirs, limit, True)


def within(work, count, most):
    return Result(work, "the limit", f"{count:,.0f}", f"{most:,}", count / most, 1, at_most=True)


def results(scale):
    if shutil.which("restic") is None:
        raise SystemExit("the group 'tree' needs restic; install it, as with 'apt install restic'")
    with scratch() as root:
        copy_library(library := root / "library")
        with S3Server("rclone", root / "server") as server, Line(10_000, ROUND_TRIP) as line:
            endpoint = line.to(server.endpoint)

            def on_s3(folder):
                nodes = [node_url(endpoint, "shared", f"{folder.name}/{i}") for i in range(6)]
                return nodes, f"s3:{endpoint}/shared/{folder.name}/restic"

            for step, (ours, theirs, requests) in measure(library, root, "far", on_s3).items():
                yield against_restic("S3 20 ms away", step, ours, theirs)
                yield within(f"its requests, {step}", requests, MOST_REQUESTS[step])

        def on_disk(folder):
            return [folder / "nodes" / str(i) for i in range(6)], folder / "restic"

        for step, (ours, theirs, _) in measure(library, root, "near", on_disk).items():
            yield against_restic("directories", step, ours, theirs)
        stored = list((root / "near0" / "nodes").rglob("*"))
        used = sum(path.lstat().st_blocks * 512 for path in stored)
        data = sum(path.lstat().st_size for path in library.rglob("*") if not path.is_dir())
        sizes = (f"{size / 1e6:.1f} MB" for size in (used, data))
        yield Result("its room on directories", "the data", *sizes, used / data, 1.6, at_most=True)
        yield within("its inodes on directories", len(stored), 300)
