import errno
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest

from ecstore.coding.registry import build_code, get_code
from ecstore.errors import DataLossError
from tests.coding.words import Word

SPECS = ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=5,l=2,g=2", "clay:k=4,m=2+secure:nodes=1"]


@pytest.mark.parametrize("spec", SPECS)
def test_every_small_size_round_trips_in_shards_of_the_stated_width(spec):
    code = get_code(spec)
    for size in [*range(3 * len(code.message) + 2), 100_003]:
        data = random.Random(size).randbytes(size)
        shards = code.encode(data)
        assert [len(s) for s in shards] == [-(-size // len(code.message)) * code.alpha] * code.n
        assert code.decode(dict(enumerate(shards)), size) == data
        assert code.decode(dict(enumerate(shards[2:], 2)), size) == data


@pytest.mark.parametrize("spec", SPECS[:3])
@pytest.mark.parametrize("short", [0, 1])
def test_data_shards_are_views_of_the_data_but_for_a_padded_last(spec, short):
    code = get_code(spec)
    data = np.ones(len(code.message) * 100 - short, np.uint8)
    shards = code.encode(data)
    assert b"".join(shards[: code.k]) == data.tobytes() + bytes(short)
    views = [np.shares_memory(np.asarray(shard), data) for shard in shards]
    assert views == [shard < code.k - short for shard in range(code.n)]


@pytest.mark.parametrize("spec", SPECS)
def test_out_takes_the_computed_shards_and_may_be_larger(spec):
    code, data = get_code(spec), random.Random(1).randbytes(1001)
    out = bytearray(b"\xaa" * (code.out_size(len(data)) + 9))
    shards = code.encode(data, out=out)
    assert out.endswith(bytes(shards[-1]) + b"\xaa" * 9)
    assert code.decode(dict(enumerate(shards[2:], 2)), len(data)) == data


@pytest.mark.parametrize(
    ("out", "problem"),
    [(bytearray(49), "50 are needed"), (bytes(50), "writable"), (np.zeros(200)[::2], "contiguous")],
)
def test_an_unusable_out_is_refused(out, problem):
    with pytest.raises(ValueError, match=problem):
        get_code("rs:k=4,m=2").encode(bytes(100), out=out)


def test_out_may_not_be_the_data():
    data = bytearray(100)
    with pytest.raises(ValueError, match="overlaps"):
        get_code("rs:k=4,m=2").encode(data, out=data)


@pytest.mark.parametrize(
    "array",
    [np.arange(60.0).reshape(6, 10), np.arange(60).reshape(6, 10).T, np.zeros((3, 0))],
)
def test_any_buffer_is_encoded_as_its_bytes(array):
    code = get_code("rs:k=4,m=2")
    assert list(map(bytes, code.encode(array))) == list(map(bytes, code.encode(array.tobytes())))


@pytest.mark.parametrize("spec", SPECS)
def test_too_few_shards_are_an_io_error(spec):
    with pytest.raises(DataLossError, match="not enough") as caught:
        Word(get_code(spec)).decode_without({0, 1, 2, 5})
    assert caught.value.errno == errno.EIO


@pytest.mark.parametrize(
    ("shards", "size", "problem"),
    [
        ({0: b"ab", 1: b"a"}, 4, "shard 1 has 1 bytes"),
        ({0: b"ab", 1: b"ab"}, 5, "gives 3"),
        ({0: b"ab", 3: b"ab"}, 4, "shards 0 to 2, not 3"),
        ({0: b"ab", -1: b"ab"}, 4, "not -1"),
        ({0: b"", 1: b""}, -1, "size must be"),
    ],
)
def test_shards_that_do_not_fit_are_refused(shards, size, problem):
    with pytest.raises(ValueError, match=problem):
        get_code("rs:k=2,m=1").decode(shards, size)


@pytest.mark.parametrize("spec", ["lrc:k=4,l=2,g=1", "lrc:k=4,l=2,g=2+secure:nodes=1", SPECS[1]])
def test_survives_agrees_with_trying_every_further_loss(spec):
    code = get_code(spec)
    for size in range(code.n + 1):
        for shards in combinations(range(code.n), size):
            for margin in range(min(3, size + 1)):
                expected = all(map(code.decodes, combinations(shards, size - margin)))
                assert code.survives(shards, margin) == expected
    assert not code.survives([0], 2)


def test_threads_share_a_cold_code():
    word = Word(get_code("clay:k=5,m=3"))
    word.code = build_code(word.code.spec)
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(word.decode_without, list(combinations(range(8), 3))[:12] * 2)
        assert set(results) == {word.data}


def test_a_code_pickles_by_its_definition():
    code = get_code("clay:k=4,m=2")
    assert pickle.loads(pickle.dumps(code)).fingerprint == code.fingerprint
