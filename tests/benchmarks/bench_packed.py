"""The time and memory for each of many packed files, against a tenth as many."""

import subprocess
import sys

from tests.benchmarks.results import Result, cost
from tests.benchmarks.scratch import MIB, local_pool, scratch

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
fs, source, started = fsspec.filesystem("ecstore"), sys.argv[1], time.process_time()
{call}
print(time.process_time() - started)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def packed_costs(count):
    """By call, the seconds of CPU and the peak memory of a process that makes it."""
    with scratch() as root:
        local_pool(root)
        for index in range(count):
            folder = root / "source" / str(index // FILES_PER_FOLDER)
            if index % FILES_PER_FOLDER == 0:
                folder.mkdir(parents=True)
            (folder / f"file-{index}").write_bytes(b"x" * 100)
        for name, call in PACKED_CALLS.items():
            command = sys.executable, "-c", MEASURED.format(call=call), root / "source"
            seconds, kib = subprocess.check_output(command).split()
            yield name, (float(seconds), int(kib) * 1024)


def results(scale):
    few, many = int(100_000 * scale), int(1_000_000 * scale)
    small = dict(packed_costs(few))
    for name, (seconds, memory) in packed_costs(many):
        work = f"{name}, CPU per packed file, with {many:,}"
        yield cost(work, f"with {few:,}", seconds / many, small[name][0] / few, 1.3)
        shown = (f"{size // MIB} MiB" for size in (memory, MOST_MEMORY))
        yield Result("its memory", "the limit", *shown, memory / MOST_MEMORY, 1, at_most=True)
