"""The cost of one loose file among many, against that among a tenth as many."""

import time
from functools import partial

from ecstore.store.write.batch import FEWEST_FILES
from tests.benchmarks.results import cost
from tests.benchmarks.scratch import local_pool, scratch
from tests.benchmarks.timing import compare
from tests.support.pools import new_fs

TURNS = 10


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


def results(scale):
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
