"""A short run of the simulator. docs/simulator.md says how to make a long one."""

import os
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

from tests.simulator.clock import Violation
from tests.simulator.rules import without
from tests.simulator.seeds import run_seed

QUICK_SEEDS = range(100)
EXERCISED = (
    *("write", "write_batch", "transact", "remove_tree", "look_up_many", "replace_node", "upgrade"),
    *("row of kind pack", "row of kind file", "row of kind gone", "secret row", "row handed over"),
    *("index of several packs", "index of several pages", "index of several parts"),
    *("index in an upgraded pool", "merge by write_batch", "merge by collect", "merge of a merge"),
    *("tombstone written again", "pack repacked", "packs collected", "exclusive row"),
    *("add_node", "live node removed", "dead node removed", "move_node", "set_code"),
    *("set_retention", "drain that moved shards", "rebalance that moved shards", "joint epoch"),
    *("pool with non-voters", "change beside a rival", "change run again", "node added again"),
    "change finished as status advises",
)


@cache
def counts_of(seed):
    return run_seed(seed).counts


@pytest.mark.parametrize("seed", QUICK_SEEDS)
def test_seed(seed):
    assert counts_of(seed)["write"] or counts_of(seed)["write_batch"]


def test_the_seeds_exercise_what_they_are_meant_to():
    total = sum(map(counts_of, QUICK_SEEDS), Counter())
    assert [event for event in EXERCISED if not total[event]] == []
    spoiled = {event.split()[0] for event in total if event.endswith((" rot", " cut", " lost"))}
    assert spoiled >= {"names", "data", "index", "pages", "pack"}


def test_a_seed_replays_in_another_process():
    """There it runs with other hashes and addresses, and with no earlier seed's caches."""
    digest = 0
    for seed in range(63, 59, -1):
        digest ^= run_seed(seed).digest
    other = subprocess.run(
        [sys.executable, "-m", "tests.simulator", "--seeds", "60:64"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.endswith(f"digest {digest:08x}\n")


def pytest_generate_tests(metafunc):
    if "rule" in metafunc.fixturenames:
        rare = ["gc-gives-before-taking"] if metafunc.config.getoption("thorough") else []
        metafunc.parametrize("rule", ["shards-first", "tombstone-is-alone", *rare])


def test_random_seeds_notice_a_missing_rule(rule):
    with without(rule), pytest.raises(Violation):
        for seed in range(100):
            run_seed(seed)


def test_random_seeds_notice_a_slow_node_that_is_given_up_on(monkeypatch):
    monkeypatch.setattr("tests.simulator.wire.Wire._trickle", lambda *args: None)
    with pytest.raises(Violation, match="given up on"):
        for seed in range(200):
            run_seed(seed)
