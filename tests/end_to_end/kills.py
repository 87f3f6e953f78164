"""Kills real writers and repairers with SIGKILL, and checks that nothing acknowledged is lost.

Run as `python -m tests.end_to_end.kills COUNT`.
"""

import collections
import itertools
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.support.pools import Disks, flip, noise

PATHS = [f"vault/d/{index}" for index in range(4)]
CODES = [None, "clay:k=4,m=2"]


def content(serial):
    return noise((100, 70_000, 600_000)[serial % 3], serial)


def write_forever(fs, first, report):
    """Reports each change before it begins, and again once it is acknowledged."""
    for serial in itertools.count(first):
        path = PATHS[serial * 7 // 2 % len(PATHS)]
        delete = serial % 5 == 0 and fs.exists(path)
        report(f"begin {path} {-1 if delete else serial}")
        if delete:
            fs.rm_file(path)
        else:
            fs.pipe_file(path, content(serial), code=CODES[serial % 2])
        report(f"done {path} {-1 if delete else serial}")


def repair_forever(fs, first, report):
    while True:
        report("repairing")
        fs.repair("vault", deep=True)
        fs.gc("vault")


def kill_at_work(disks, work, first, seconds):
    """Returns the child's reports."""
    read_end, write_end = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            work(disks.client(), first, lambda line: os.write(write_end, f"{line}\n".encode()))
        except BaseException:
            traceback.print_exc()
        os._exit(1)
    os.close(write_end)
    with open(read_end) as reports:
        started = reports.readline()
        time.sleep(seconds)
        os.kill(pid, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
        return [line.split() for line in (started, *reports)]


def harm(disks, chance):
    """Damages one node, so that a repairer has work to be killed in."""
    for shard in sorted(chance.choice(disks.nodes).glob("data/*/[0-9]*")):
        if chance.random() < 0.5:
            flip(shard, 0)
        else:
            shard.unlink()


def check(disks, possible):
    found = disks.client().cat(PATHS, on_error="omit")
    for path, serials in possible.items():
        expected = [None if serial < 0 else content(serial) for serial in serials]
        assert found.get(path) in expected, f"{path} is none of {serials}"


def run(root, kills, seed=0):
    chance, disks = random.Random(seed), Disks(root)
    possible = {path: [-1] for path in PATHS}
    counts = collections.Counter()
    for turn in range(kills):
        repairer = turn % 3 == 2
        if repairer:
            harm(disks, chance)
        work = repair_forever if repairer else write_forever
        for kind, *change in kill_at_work(disks, work, turn * 1001, chance.uniform(0, 0.5)):
            counts[kind] += 1
            if change:
                path, serial = change
                possible[path] = [*(possible[path] if kind == "begin" else ()), int(serial)]
        check(disks, possible)
        if repairer:
            assert disks.client().repair("vault", deep=True).exit_status == 0
            check(disks, possible)
    return counts


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ECSTORE_HOME"] = str(Path(folder, "home"))
        totals = run(folder, int(sys.argv[1]))
    cut_short = totals["begin"] - totals["done"]
    print(f"{sys.argv[1]} kills: {totals['done']} acknowledged, {cut_short} cut short, none lost")
