"""Every safety rule is needed: its scenario passes with it, and fails without it."""

import re
from pathlib import Path

import pytest

from tests.simulator.clock import Violation
from tests.simulator.rules import RULES, without

SCENARIOS = {rule.scenario.__name__: rule.scenario for rule in RULES.values()}


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario_passes(name):
    SCENARIOS[name]()


@pytest.mark.parametrize("name", RULES)
def test_scenario_fails_without_its_rule(name):
    with without(name), pytest.raises(Violation, match=RULES[name].harm):
        RULES[name].scenario()


def test_the_manual_explains_each_rule_once():
    page = (Path(__file__).parents[2] / "docs/simulator.md").read_text()
    explained = re.findall(r"^\| `([a-z-]+)` \| [^|]+ \| [^|]+ \|$", page, re.MULTILINE)
    assert sorted(explained) == sorted(RULES)
