"""`sync` to and from six buckets that share one line, 40 ms away."""

import shutil
import time
import warnings

import ecstore
from ecstore.testing.servers import S3Server, node_url
from tests.benchmarks.results import Result
from tests.benchmarks.scratch import MIB, random_bytes, scratch
from tests.support.lines import Line
from tests.support.pools import new_fs

ROUND_TRIP = 0.04
OVERHEAD = 1.5
# By Mbit/s: the number of files and the size of each. Going up takes half a minute or less.
WORK = {
    3: [(1, 8 * MIB), (8, MIB)],
    50: [(1, 128 * MIB), (32, 4 * MIB)],
    500: [(1, 1024 * MIB), (32, 32 * MIB)],
}


def transfer(fs, source, target, direction, needed, work):
    before, started = direction.carried, time.perf_counter()
    report = fs.sync(source, target)
    seconds, carried = time.perf_counter() - started, direction.carried - before
    assert report.copied and not report.errors, report
    rates = (f"{rate * 8 / 1e6:.3g} Mbit/s" for rate in (needed / seconds, direction.rate))
    yield Result(work, "the line", *rates, needed / seconds / direction.rate, 0.9)
    sizes = (f"{size / MIB:.1f} MiB" for size in (carried, needed))
    yield Result(f"{work}, bytes", "its shards", *sizes, carried / needed, 1.05, at_most=True)


def round_trip(root, server, mbit, count, size):
    name = f"m{mbit}x{count}"
    (source := root / "source").mkdir()
    for index in range(count):
        (source / str(index)).write_bytes(random_bytes(size))
    with Line(mbit, ROUND_TRIP) as line:
        urls = [node_url(line.to(server.endpoint), "shared", f"{name}/{i}") for i in range(6)]
        ecstore.create_pool(name, urls)
        work = f"{count} x {size / MIB:,g} MiB at {mbit} Mbit/s"
        pool, total = f"ecstore://{name}/d", count * size
        clients = new_fs(), new_fs()
        for fs in clients:
            fs.status(name)
        yield from transfer(clients[0], source, pool, line.up, total * OVERHEAD, f"up, {work}")
        yield from transfer(clients[1], pool, root / "back", line.down, total, f"down, {work}")
        fs.rm(pool, recursive=True)
    for folder in source, root / "back":
        shutil.rmtree(folder)


def results(scale):
    strict = warnings.catch_warnings(action="error", category=ecstore.DegradedWriteWarning)
    with strict, scratch() as root, S3Server("rclone", root / "server") as server:
        for mbit, trees in WORK.items():
            for count, size in trees:
                yield from round_trip(root, server, mbit, count, int(size * scale))
