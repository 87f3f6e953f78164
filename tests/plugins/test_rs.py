import random
from itertools import combinations

import pytest

from ecstore.coding.registry import get_code
from tests.coding.words import Word
from tests.support import isal


@pytest.mark.parametrize(("k", "m"), [(1, 2), (2, 1), (4, 2), (10, 4), (10, 10), (200, 56)])
def test_parity_equals_isal(k, m):
    shards = get_code(f"rs:k={k},m={m}").encode(random.Random(k).randbytes(k * 1001 - 1))
    assert [bytes(shard) for shard in shards[k:]] == isal.encode(k, m, shards[:k])


def test_any_k_shards_decode():
    word = Word(get_code("rs:k=6,m=4"))
    assert {word.decode_without(lost) for lost in combinations(range(10), 4)} == {word.data}


def test_the_shards_that_a_vandermonde_code_fails_on_decode():
    word = Word(get_code("rs:k=10,m=10"))
    assert word.decode_without(set(range(20)) - {0, 1, 2, 3, 4, 6, 7, 10, 12, 15}) == word.data
