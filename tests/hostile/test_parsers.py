import json

from tests.hostile.cage import output_of
from tests.hostile.costs import REFUSED, TAKEN

ROUNDS = 300


def test_mutated_input_is_taken_or_refused_in_one_plain_line():
    taken = json.loads(output_of("mutate", ROUNDS))
    assert taken.pop("absurd specs") == taken.pop("attempts") == []
    assert taken.pop("shard") == ROUNDS
    assert {name for name, count in taken.items() if count == ROUNDS} == set()
    assert sum(taken.values()) > ROUNDS  # so the mutations reach past the first check


def test_no_record_within_the_limits_takes_200_mib_to_parse():
    lines = (line.partition(": ") for line in output_of("costs").splitlines())
    costs = {name: json.loads(cost) for name, _, cost in lines}
    assert [costs[name]["said"] for name in TAKEN] == [None] * len(TAKEN)
    assert all("malformed" in costs[name]["said"] for name in REFUSED)  # so it was parsed
    assert {name: cost for name, cost in costs.items() if cost["MiB"] >= 200} == {}
