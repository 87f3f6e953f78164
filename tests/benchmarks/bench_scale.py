"""The cost of one file among many, against that among a tenth as many: loose, and then packed."""

import subprocess
import sys
import time
from functools import partial

from ecstore.store.write.batch import FEWEST_FILES
from tests.benchmarks.results import Result, cost
from tests.benchmarks.scratch import MIB, local_pool, scratch
from tests.benchmarks.timing import compare
from tests.support.pools import new_fs

TURNS = 10
FILES_PER_FOLDER = 1000
MOST_MEMORY = 512 * MIB

PACKED_CALLS = {
    "put": "fs.put(source, 'vault/put', recursive=True)",
    "find": "fs.find('vault')",
    "scrub": "fs.scrub('vault')",
    "gc": "fs.gc('vault')",
    "sync": "assert not fs.sync(source, 'ecstore://vault/synced').errors",
}
# A child's `ru_maxrss` begins at its parent's size, and `VmHWM` does not.
MEASURED = """
import re, sys, time, fsspec
fs, source, started = fsspec.filesystem("ecstore"), sys.argv[1], time.perf_counter()
{call}
print(time.perf_counter() - started)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def client(root):
    _, nodes = local_pool(root)
    return new_fs(pools={"vault": list(map(str, nodes))})


def put_share(fs, count, turn):
    """The seconds that it takes to put one turn's share of `count` files."""
    paths, loose = [f"vault/d/{index}" for index in range(turn, count, TURNS)], FEWEST_FILES - 1
    started = time.perf_counter()
    for start in range(0, len(paths), loose):
        fs.pipe(dict.fromkeys(paths[start : start + loose], b"x" * 100))
    return time.perf_counter() - started


def packed_costs(count):
    """By call, the seconds and the peak memory of a process that makes it."""
    with scratch() as root:
        local_pool(root)
        for index in range(count):
            folder = root / "source" / str(index // FILES_PER_FOLDER)
            if index % FILES_PER_FOLDER == 0:
                folder.mkdir(parents=True)
            (folder / f"file-{index}").write_bytes(b"x" * 100)
        costs = {}
        for name, call in PACKED_CALLS.items():
            command = sys.executable, "-c", MEASURED.format(call=call), root / "source"
            seconds, kib = subprocess.check_output(command).split()
            costs[name] = float(seconds), int(kib) * 1024
        return costs


def packed_results(scale):
    few, many = int(100_000 * scale), int(1_000_000 * scale)
    small, large = packed_costs(few), packed_costs(many)
    for name, (seconds, memory) in large.items():
        work = f"{name}, per packed file, with {many:,}"
        yield cost(work, f"with {few:,}", seconds / many, small[name][0] / few, 1.3)
        shown = (f"{size // MIB} MiB" for size in (memory, MOST_MEMORY))
        yield Result("its memory", "the limit", *shown, memory / MOST_MEMORY, 1, at_most=True)


def results(scale):
    yield from packed_results(scale)
    few, many = int(10_000 * scale), int(100_000 * scale)
    peer = f"with {few:,}"
    with scratch() as first:
        small = client(first)
        with scratch() as second:
            large = client(second)
            turns = [(put_share(large, many, i), put_share(small, few, i)) for i in range(TURNS)]
            ours, theirs = map(sum, zip(*turns, strict=True))
            yield cost(f"put, per object, with {many:,}", peer, ours / many, theirs / few, 1.3)
            for name in ("find", "scrub"):
                calls = (partial(getattr(fs, name), "vault") for fs in (large, small))
                ours, theirs, _ = compare(*calls, rounds=3)
                yield cost(
                    f"{name}, per object, with {many:,}", peer, ours / many, theirs / few, 1.3
                )
