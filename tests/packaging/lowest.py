"""Only `make test-lowest` names this file, to show that it tests the versions it means to."""

import importlib.metadata
import importlib.util
from pathlib import Path

import pytest
from packaging.version import Version

from tests.packaging.floors import ALL_FLOORS


@pytest.mark.parametrize("name", ALL_FLOORS)
def test_the_version_in_use_is_the_floor(name):
    installed = importlib.metadata.distribution(name)
    assert Version(installed.version) == Version(ALL_FLOORS[name])
    module = importlib.util.find_spec(name.replace("-", "_"))
    assert Path(module.origin).is_relative_to(installed.locate_file(""))
