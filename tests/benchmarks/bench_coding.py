"""Coding speed as a ratio to ISA-L's, on one thread and the same buffers.

Run it with `python -m tests.benchmarks.bench_coding`.
"""

import argparse
import ssl
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecstore.coding.kernel import kernel_name
from ecstore.coding.registry import get_code
from tests.benchmarks.timing import compare
from tests.support import isal

KIB, MIB = 1 << 10, 1 << 20


def encode(code, data):
    """Against ISA-L with the same matrix."""
    matrix = _generator(code)[code.k :]
    ours, peer, out = _encoders(code, data, matrix)
    _require_same(ours, peer, out)
    return ours, peer


def encode_beside_rs(code, data):
    """Against ISA-L's Reed-Solomon of the same shape, which is less work."""
    return _encoders(code, data, isal.generator(code.k, code.n - code.k)[code.k :])[:2]


def encode_secretly(code, data):
    """Against drawing a key shard, then ISA-L making the other shards from it and the data."""
    out = np.zeros((code.n - code.secrecy, data.shape[1]), np.uint8)
    keys = _random_rows(code.secrecy, data.shape[1])
    mix = isal.multiplier(isal.generator(code.k, len(out))[code.k :], [*keys, *data], out)
    ours = _encoder(code, data, out)
    return ours, lambda: (ssl.RAND_bytes(keys.size), mix())


def rebuild(code, data):
    """As many data shards as the code can lose, from a plan, as a degraded read does it."""
    shards, matrix = _survivors(code, data)
    lost = frozenset(range(len(matrix)))
    plan = code.plan(lost, lost)
    out = np.zeros((len(lost), data.shape[1]), np.uint8)
    sources, targets = [shards[shard] for shard in plan.inputs], [out.data]
    calls = lambda: plan.run(sources, targets, data.shape[1]), isal.multiplier(matrix, sources, out)
    _require_same(*calls, out)
    return calls


def decode(code, data):
    """The same losses, through `decode`. Both sides join the data in one new buffer."""
    shards, matrix = _survivors(code, data)
    lost, size = len(matrix), data.shape[1]
    multiply = isal.multiplier(matrix, list(shards.values()), np.empty((lost, size), np.uint8))
    target_pointers = multiply.args[-1]

    def peer():
        joined = np.empty_like(data)
        joined[lost:] = data[lost:]
        start = joined.ctypes.data
        target_pointers[:] = range(start, start + lost * size, size)
        multiply()
        return joined

    if not np.array_equal(code.decode(shards, data.size), peer().ravel()):
        raise RuntimeError("the result differs from ISA-L's")
    return lambda: code.decode(shards, data.size), peer


class Row(NamedTuple):
    work: Callable
    spec: str
    shard_bytes: int
    target: float


ROWS = [
    *(
        Row(work, spec, size, 1.2 if (work, size) == (encode, 16 * MIB) else 1.0)
        for work in (encode, rebuild, decode)
        for spec in ("rs:k=4,m=2", "rs:k=10,m=4")
        for size in (64 * KIB, MIB, 16 * MIB)
    ),
    Row(encode, "lrc:k=12,l=2,g=2", MIB, 1.1),
    Row(encode_beside_rs, "clay:k=4,m=2", MIB, 0.55),
    Row(encode_beside_rs, "clay:k=10,m=4", MIB, 0.33),
    Row(encode_secretly, "rs:k=4,m=2+secure:nodes=1", MIB, 0.8),
]


def measure(row, **timing):
    """The bytes of data in one call, and the comparison of its times."""
    code = get_code(row.spec)
    data = _random_rows(len(code.message) // code.alpha, row.shard_bytes)
    return data.size, compare(*row.work(code, data), **timing)


def _random_rows(count, size):
    return np.frombuffer(ssl.RAND_bytes(count * size), np.uint8).reshape(count, size)


def _generator(code):
    shards = code.encode(np.eye(code.k, dtype=np.uint8))
    return np.array([np.frombuffer(shard, np.uint8) for shard in shards])


def _encoder(code, data, out):
    flat_data, flat_out = data.ravel().data, out.ravel().data
    return lambda: code.encode(flat_data, out=flat_out)


def _encoders(code, data, matrix):
    out = np.zeros((len(matrix), data.shape[1]), np.uint8)
    return _encoder(code, data, out), isal.multiplier(matrix, data, out), out


def _survivors(code, data):
    """All shards but the first n - k, and the matrix that gives those from them."""
    lost = code.n - code.k
    shards = dict(list(enumerate(code.encode(data)))[lost:])
    return shards, isal.invert(_generator(code)[lost:])[:lost]


def _require_same(ours, peer, out):
    peer()
    expected = out.copy()
    out[:] = 0
    ours()
    if not np.array_equal(out, expected):
        raise RuntimeError("the result differs from ISA-L's")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="only the rows that contain this")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--cpu-time", action="store_true", help="steadier on a busy machine")
    options = parser.parse_args()
    clock = time.thread_time if options.cpu_time else time.perf_counter
    print(f"Kernel {kernel_name()}; GB/s of data, medians of {options.rounds} rounds")
    print(f"{'work':<17}{'code':<26}{'shard':>9}  ecstore   ISA-L   ratio  target")
    for row in ROWS:
        unit, name = (MIB, "MiB") if row.shard_bytes >= MIB else (KIB, "KiB")
        work = row.work.__name__.replace("_", " ")
        label = f"{work:<17}{row.spec:<26}{row.shard_bytes // unit:>5} {name}"
        if options.match in label:
            size, (ours, peer, ratio) = measure(row, rounds=options.rounds, clock=clock)
            figures = f"{size / ours / 1e9:9.1f}{size / peer / 1e9:8.1f}{ratio:8.2f}"
            print(f"{label}{figures}{row.target:8.2f}{'  missed' * (ratio < row.target)}")


if __name__ == "__main__":
    main()
