"""Intel's ISA-L, loaded from the pyeclib wheel: the reference for RS parity and for speed."""

import ctypes
import functools
import importlib.metadata

import numpy as np


@functools.cache
def library():
    wheel = importlib.metadata.distribution("pyeclib")
    found = [file for file in wheel.files if file.name.startswith("libisal")]
    if not found:
        raise RuntimeError("this pyeclib has no ISA-L inside: install its binary wheel")
    isal = ctypes.CDLL(str(wheel.locate_file(found[0])))
    number, pointer = ctypes.c_int, ctypes.c_void_p
    isal.gf_gen_cauchy1_matrix.argtypes = [pointer, number, number]
    isal.gf_invert_matrix.argtypes = [pointer, pointer, number]
    isal.ec_init_tables.argtypes = [number, number, pointer, pointer]
    isal.ec_encode_data.argtypes = [number, number, number, pointer, pointer, pointer]
    return isal


def generator(k, m):
    """The (k + m) x k matrix of RS: the identity above ISA-L's Cauchy rows."""
    matrix = np.zeros((k + m, k), np.uint8)
    library().gf_gen_cauchy1_matrix(matrix.ctypes.data, k + m, k)
    return matrix


def invert(matrix):
    spoiled = np.array(matrix, np.uint8, order="C")
    inverse = np.zeros_like(spoiled)
    if library().gf_invert_matrix(spoiled.ctypes.data, inverse.ctypes.data, len(spoiled)):
        raise ValueError("the matrix is singular")
    return inverse


def multiplier(matrix, sources, targets):
    """A call that sets targets = matrix @ sources, with all its set-up done beforehand."""
    matrix = np.ascontiguousarray(matrix, np.uint8)
    rows = [np.frombuffer(row, np.uint8) for row in (*sources, *targets)]
    if matrix.shape != (len(targets), len(sources)) or len({row.size for row in rows}) != 1:
        raise ValueError("the rows must be of one length and fit the matrix")
    tables = ctypes.create_string_buffer(32 * matrix.size)
    library().ec_init_tables(len(sources), len(targets), matrix.ctypes.data, tables)
    call = functools.partial(
        library().ec_encode_data,
        rows[0].size,
        len(sources),
        len(targets),
        tables,
        _pointers(rows[: len(sources)]),
        _pointers(rows[len(sources) :]),
    )
    call.rows = rows  # the pointers alone would not keep them alive
    return call


def encode(k, m, data_shards):
    """The m parity shards of k data shards."""
    parity = [bytearray(len(data_shards[0])) for _ in range(m)]
    multiplier(generator(k, m)[k:], data_shards, parity)()
    return [bytes(shard) for shard in parity]


def _pointers(rows):
    return (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows))
