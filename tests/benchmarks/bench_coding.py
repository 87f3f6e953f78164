"""Coding speed as a ratio to ISA-L's, on one thread and the same buffers."""

import ssl
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import zfec
from pyeclib.ec_iface import ECDriver

from ecstore.coding.registry import get_code
from tests.benchmarks.results import speed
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


def encode_beside_pyeclib(code, data):
    """Bytes in and new buffers out on both sides, as a Python user would call them."""
    driver = ECDriver(k=code.k, m=code.n - code.k, ec_type="isa_l_rs_cauchy")
    whole = data.tobytes()
    return lambda: code.encode(whole), lambda: driver.encode(whole)


def encode_beside_pyeclib_lrc(code, data):
    driver = ECDriver(k=code.k, m=code.n - code.k, local_parity=2, ec_type="isa_l_rs_lrc")
    whole = data.tobytes()
    return lambda: code.encode(whole), lambda: driver.encode(whole)


def encode_beside_zfec(code, data):
    encoder, whole, rows = zfec.Encoder(code.k, code.n), data.tobytes(), list(map(bytes, data))
    return lambda: code.encode(whole), lambda: encoder.encode(rows)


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
    target: float | None


ROWS = [
    *(
        Row(work, spec, size, 1.2 if (work, size) == (encode, 16 * MIB) else 1.0)
        for work in (encode, rebuild)
        for spec in ("rs:k=4,m=2", "rs:k=10,m=4")
        for size in (64 * KIB, MIB, 16 * MIB)
    ),
    Row(encode, "lrc:k=12,l=2,g=2", MIB, 1.1),
    Row(encode_beside_rs, "clay:k=4,m=2", MIB, 0.55),
    Row(encode_beside_rs, "clay:k=10,m=4", MIB, 0.33),
    Row(encode_secretly, "rs:k=4,m=2+secure:nodes=1", MIB, 0.8),
    *(
        Row(work, spec, MIB, None)
        for work in (decode, encode_beside_pyeclib, encode_beside_zfec)
        for spec in ("rs:k=4,m=2", "rs:k=10,m=4")
    ),
    Row(encode_beside_pyeclib_lrc, "lrc:k=12,l=2,g=2", MIB, None),
]
PEERS = {
    encode_beside_rs: "ISA-L's RS",
    encode_secretly: "RAND_bytes, then ISA-L",
    encode_beside_pyeclib: "pyeclib",
    encode_beside_pyeclib_lrc: "pyeclib's LRC",
    encode_beside_zfec: "zfec",
}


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


def results(scale):
    for row in ROWS:
        unit, name = (MIB, "MiB") if row.shard_bytes >= MIB else (KIB, "KiB")
        work = f"{row.work.__name__.split('_')[0]} {row.spec}, {row.shard_bytes // unit} {name}"
        size, comparison = measure(row, rounds=15)
        yield speed(work, PEERS.get(row.work, "ISA-L"), size, comparison, row.target)
