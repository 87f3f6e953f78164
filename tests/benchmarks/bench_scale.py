"""The cost of one object in a folder of 100,000, against that in a folder of 10,000."""

import time
from functools import partial

from tests.benchmarks.results import cost
from tests.benchmarks.scratch import local_pool, scratch
from tests.benchmarks.timing import compare
from tests.support.pools import new_fs


def filled(root, count):
    """A client of a pool with that many files, and the seconds that each took to put."""
    _, nodes = local_pool(root)
    fs = new_fs(pools={"vault": list(map(str, nodes))})
    started = time.perf_counter()
    fs.pipe({f"vault/d/{index}": b"x" * 100 for index in range(count)})
    return fs, (time.perf_counter() - started) / count


def results(scale):
    few, many = int(10_000 * scale), int(100_000 * scale)
    peer = f"with {few:,}"
    with scratch() as first:
        small, small_put = filled(first, few)
        with scratch() as second:
            large, large_put = filled(second, many)
            yield cost(f"put, per object, with {many:,}", peer, large_put, small_put, 1.3)
            for name in ("find", "scrub"):
                calls = (partial(getattr(fs, name), "vault") for fs in (large, small))
                ours, theirs, _ = compare(*calls, rounds=1)
                yield cost(
                    f"{name}, per object, with {many:,}", peer, ours / many, theirs / few, 1.3
                )
