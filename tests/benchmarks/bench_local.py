"""A 4+2 pool of directories, against plain files on the same disk."""

import itertools
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from tests.benchmarks.results import cost, rate, speed
from tests.benchmarks.scratch import GIB, KIB, MIB, local_pool, random_bytes, scratch, shards_of
from tests.benchmarks.timing import compare
from tests.support.pools import new_fs


def write_synced(path, data):
    with open(path, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


def large_files(root, size):
    fs, nodes = local_pool(root)
    data = random_bytes(size)
    raw, serial = root / "raw", itertools.count()

    def write_raw():
        with ThreadPoolExecutor(12) as threads:
            shards = shards_of(data)
            list(threads.map(lambda shard: write_synced(raw / str(next(serial)), shard[1]), shards))

    def clear():
        shutil.rmtree(raw, ignore_errors=True)
        raw.mkdir()
        fs.rm("vault", recursive=True)
        os.sync()

    name = f"{size / GIB:g} GiB"
    written = compare(lambda: fs.pipe_file("vault/a", data), write_raw, rounds=5, before=clear)
    yield speed(f"write {name}, directories", "1.5 times that as raw files", size, written, 0.7)
    clear()
    fs.pipe_file("vault/a", data)
    write_synced(raw / "whole", data)
    read = compare(lambda: fs.cat_file("vault/a"), (raw / "whole").read_bytes, rounds=15)
    yield speed(f"read {name}, cached", "`open().read()`", size, read, 1.2)
    # A hypervisor may take back memory that lies idle, and huge pages are then slow to get.
    idle = partial(time.sleep, 3)
    read = compare(
        lambda: fs.cat_file("vault/a"), (raw / "whole").read_bytes, rounds=5, before=idle
    )
    yield speed(f"read {name}, cached, after 3 s idle", "`open().read()`", size, read, 1)
    places = [str(root / "gone" / str(i) if i in (1, 4) else node) for i, node in enumerate(nodes)]
    degraded = new_fs(pools={"vault": places})
    if degraded.cat_file("vault/a") != data:
        raise RuntimeError("the data differs")
    read = compare(lambda: degraded.cat_file("vault/a"), lambda: fs.cat_file("vault/a"), rounds=15)
    yield speed(f"read {name}, two nodes gone", "the healthy read", size, read, 0.8)


def small_files(root, size, name, count):
    fs, _ = local_pool(root)
    data, serial = random_bytes(size), itertools.count()
    paths, files = [], []

    def write():
        paths[:] = [f"vault/d/{next(serial)}" for _ in range(count)]
        fs.pipe(dict.fromkeys(paths, data))

    def write_raw():
        files[:] = [root / str(next(serial)) for _ in range(count)]
        with ThreadPoolExecutor(12) as threads:
            list(threads.map(write_synced, files, itertools.repeat(data)))

    peer = "one plain file each"
    yield rate(f"write {name} files, directories", peer, count, compare(write, write_raw, rounds=3))
    read = compare(lambda: fs.cat(paths), lambda: [file.read_bytes() for file in files], rounds=3)
    yield rate(f"read {name} files, directories", peer, count, read)


def start_up(root):
    fs, _ = local_pool(root)
    fs.pipe({f"vault/{index}": b"x" for index in range(10)})
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return lambda: subprocess.run(command, env=environment, check=True, capture_output=True)

    imports = python("-c", "import fsspec.asyn, pydantic.main, numpy")
    ours, theirs, _ = compare(python("-m", "ecstore", "ls", "ecstore://vault"), imports, rounds=15)
    yield cost(
        "`ecstore ls`, whole process", "importing fsspec, pydantic, numpy", ours, theirs, 1.5
    )


def results(scale):
    for measure, *arguments in (
        (large_files, int(GIB * scale)),
        (small_files, 4 * KIB, "4 KiB", 200),
        (small_files, MIB, "1 MiB", 100),
        (start_up,),
    ):
        with scratch() as root:
            yield from measure(root, *arguments)
