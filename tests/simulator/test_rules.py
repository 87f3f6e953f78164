"""Every safety rule is needed: its scenario passes with it, and fails without it."""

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
