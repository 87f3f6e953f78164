import json

from tests.hostile.cage import output_of

ROUNDS = 300


def test_mutated_input_is_taken_or_refused_in_one_plain_line():
    taken = json.loads(output_of("mutate", ROUNDS))
    assert taken.pop("absurd specs") == taken.pop("attempts") == []
    assert taken.pop("shard") == ROUNDS
    assert {name for name, count in taken.items() if count == ROUNDS} == set()
    assert sum(taken.values()) > ROUNDS  # so the mutations reach past the first check
