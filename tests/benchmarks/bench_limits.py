"""Peak memory of the real command, fed through a pipe, with one slow node."""

import subprocess
import sys

from tests.benchmarks.results import Result
from tests.benchmarks.scratch import GIB, MIB, local_pool, random_bytes, scratch

CODES = ["rs:k=4,m=2", "clay:k=10,m=4", "lrc:k=10,l=2,g=2", "clay:k=10,m=4+secure:nodes=1"]
LIMIT_MIB = 512

# One shard in ten takes the node longer than a writer will wait, and the others are merely slow.
SLOW_COMMAND = """
import itertools, time
from ecstore.cli import main
from ecstore.nodes.local import disk

write_file, turns = disk.write_file, itertools.count(1)

def slowly(path, chunks):
    if "/node0/data/" in path:
        time.sleep(0.3 if next(turns) % 10 else 8)
    write_file(path, chunks)

disk.write_file = slowly
main()
"""


def peak_mib(size):
    piece = random_bytes(8 * MIB)
    command = [sys.executable, "-c", SLOW_COMMAND, "cp", "-", "ecstore://vault/a"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        for _ in range(size // len(piece)):
            child.stdin.write(piece)
        # Unlike the maximum in rusage, this does not start from the size of the parent.
        with open(f"/proc/{child.pid}/status") as status:
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
        _, errors = child.communicate()
    if child.returncode:
        raise RuntimeError(errors.decode())
    return peak // 1024


def results(scale):
    size = int(10 * GIB * scale)
    for code in CODES:
        with scratch() as root:
            local_pool(root, code)
            peak = peak_mib(size)
        work = f"memory, {size / GIB:g} GiB piped, {code}"
        yield Result(
            work, "the limit", f"{peak} MiB", f"{LIMIT_MIB} MiB", peak / LIMIT_MIB, 1, True
        )
