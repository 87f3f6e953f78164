import json
import random
import re
from pathlib import Path

import pytest
from blake3 import blake3

from ecstore.coding.code import Code
from ecstore.coding.registry import get_code
from tests.coding.words import Word


def dumps(fields):
    return json.dumps(fields, separators=(",", ":")).encode()


def test_the_documented_definition_is_the_real_one():
    page = (Path(__file__).parents[2] / "docs/format.md").read_text()
    definition = re.search(r"```json\n(.*)\n", page)[1].encode()
    code = get_code("rs:k=2,m=1")
    assert code.definition == definition
    assert code.fingerprint == blake3(definition).hexdigest()[:32]


@pytest.mark.parametrize(
    "spec", ["clay:k=5,m=3,d=6", "lrc:k=6,l=2,g=2", "clay:k=4,m=2+secure:nodes=1,repairs=1"]
)
def test_a_definition_alone_reads_writes_and_repairs(spec):
    built = get_code(spec)
    loaded = Code.from_definition(built.definition)
    for name in ("spec", "message", "groups", "secrecy", "tolerance", "fingerprint"):
        assert getattr(loaded, name) == getattr(built, name)
    word = Word(loaded)
    assert word.repair(1).inputs == Word(built).repair(1).inputs
    word.code = built
    assert word.decode_without({0, 1}) == word.data


def test_a_stored_tolerance_is_used_if_it_is_possible():
    definition = get_code("rs:k=4,m=2").definition
    assert Code.from_definition(definition, 1).tolerance == 1
    for tolerance in (-1, 3):
        with pytest.raises(ValueError, match="cannot survive"):
            Code.from_definition(definition, tolerance)


@pytest.mark.parametrize(
    "change",
    [
        {"format": 2},
        {"surprise": 1},
        {"n": 257},
        {"n": "7"},
        {"k": 8},
        {"k": True},
        {"alpha": 10**9},
        {"symbols": 6},
        {"symbols": 10**12},
        {"spec": "a\nb"},
        {"message": []},
        {"message": [0, 0, 1, 2]},
        {"message": [0, 1, 2, 7]},
        {"random": [0]},
        {"secrecy": 1},
        {"matrices": []},
        {"matrices": [["0101zz"]]},
        {"matrices": [["010101", "01"]]},
        {"blocks": [[0, [0, 1]]]},
        {"blocks": [[0, [0, 1, 1]]]},
        {"blocks": [[0, [0, 1, -1]]]},
        {"selections": [[1]]},
        {"selections": []},
        {"repairs": [{"shard": 0, "need": 1, "helpers": []}]},
        {"repairs": [{"shard": 0, "need": 1, "helpers": [[0, 0]]}]},
        {"groups": [[0, 7]]},
    ],
    ids=str,
)
def test_a_malformed_definition_is_refused(change):
    fields = json.loads(get_code("lrc:k=4,l=2,g=1").definition)
    with pytest.raises(ValueError, match=r"^not a usable code definition: [^\n]+$"):
        Code.from_definition(dumps(fields | change))


def test_junk_and_other_spellings_are_refused():
    good = get_code("rs:k=2,m=1").definition
    twice = good.replace(b'"n":3', b'"n":3,"n":3')
    for junk in (b"", b"\xff", b"[" * 100_000, good[:-1], good + b"\n", twice, bytes(17 << 20)):
        with pytest.raises(ValueError, match="not a usable code definition"):
            Code.from_definition(junk)


def test_a_changed_byte_is_refused_or_changes_the_fingerprint():
    code, draw = get_code("lrc:k=4,l=2,g=1"), random.Random(1)
    accepted = 0
    for _ in range(1000):
        changed = bytearray(code.definition)
        changed[draw.randrange(len(changed))] ^= 1 << draw.randrange(3)
        try:
            loaded = Code.from_definition(changed)
            loaded.encode(b"data")
        except ValueError:
            continue
        accepted += 1
        assert loaded.fingerprint != code.fingerprint
    assert accepted
